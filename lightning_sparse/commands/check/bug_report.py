"""The table for a bug report. It names no host, and no path but those in an error or a setting."""

import platform
from collections import Counter
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any

import pytorch_lightning
import torch

import lightning_sparse
from lightning_sparse.commands.check.cluster import Cluster
from lightning_sparse.support.lightning_packages import is_a

PASSED, FAILED, NOT_RUN = "ok", "FAILED", "not run"


def describe_machine(device: torch.device) -> dict[str, str]:
    """What may differ from rank to rank."""
    try:
        deepspeed = metadata.version("deepspeed")
    except metadata.PackageNotFoundError:
        deepspeed = "not installed"
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else torch.version.cuda or "none"
    has_nccl = device.type == "cuda" and torch.distributed.is_nccl_available()
    return {
        "lightning-sparse": lightning_sparse.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "torch": str(torch.__version__),
        "CUDA, NCCL": f"{runtime}, {'.'.join(map(str, torch.cuda.nccl.version())) if has_nccl else 'none'}",
        "Lightning": pytorch_lightning.__version__,
        "DeepSpeed": deepspeed,
        "Device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
    }


def describe_machines(machines: list[dict[str, str]]) -> dict[str, str]:
    def summary(counts: Counter[str]) -> str:
        return "; ".join(value if len(counts) == 1 else f"{value} on {n}" for value, n in counts.items())

    return {name: summary(Counter(machine[name] for machine in machines)) for name in machines[0]}


def describe_settings(cluster: Cluster, trainer: Any) -> dict[str, str]:
    strategy = trainer.strategy
    kind = f"{type(strategy).__name__.lstrip('_')}({cluster.describe_arguments()})"
    ranks = f"{trainer.num_nodes} node(s) x {trainer.num_devices} device(s)"
    if not is_a(strategy, "SingleDeviceStrategy"):
        ranks += f", {type(strategy.cluster_environment).__name__}"
    return {
        "Ranks": ranks,
        "Strategy": f"{cluster.name}: {kind}" if cluster.name else kind,
        "Precision": str(trainer.precision),
        **({"Left out": ", ".join(cluster.unused)} if cluster.unused else {}),
    }


def name_ranks(ranks: Iterable[int]) -> str:
    first, *others = ranks
    return f"rank {first}" + (f" and {len(others)} more" if others else "")


def render(facts: Mapping[str, str], rows: Mapping[str, tuple[str, str]], warned: Iterable[str]) -> str:
    """In a fence, so that Markdown keeps the columns and takes nothing in a message for markup."""
    statuses = Counter(status for status, _ in rows.values())
    verdict = ", ".join(f"{statuses[status]} {status}" for status in (FAILED, PASSED, NOT_RUN) if statuses[status])
    entries = [
        *((name, _one_line(fact)) for name, fact in facts.items()),
        ("", ""),
        *((name, f"{status:<9}{_one_line(detail)}") for name, (status, detail) in rows.items()),
        ("", ""),
        *(("Warning", _one_line(message)) for message in warned),
        ("Result", verdict),
    ]
    width = max(len(name) for name, _ in entries) + 2
    return "\n".join(["```text", *(f"{name:<{width}}{text}".rstrip() for name, text in entries), "```"])


def _one_line(text: str) -> str:
    return " ".join("".join(character if character.isprintable() else " " for character in text).split())
