"""What each method's step costs over its base optimizer alone: time, peak memory and operators.

Each optimizer holds only regularized weights: the worst case. Times are CPU time on one thread, taken in turns.
Set LIGHTNING_SPARSE_NATIVE=0 for the plain kernels.

    python benchmarks/step_cost.py [time] [memory] [operators] [scaling] [import]
"""

import functools
import statistics
import subprocess
import sys
import time
import weakref
from collections.abc import Callable
from typing import Any

import torch
from records import print_table
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import lightning_sparse as ls
from lightning_sparse.recipes.images import ResNet18

LAM = 1e-4
TARGET = {"target_sparsity": 0.5, "prune_after": 0, "prune_for": 300, "rounds": 2}
# Name: the base optimizer, and the wrapper's options.
STEPS: dict[str, tuple[str, dict[str, Any]]] = {
    "HSPG, half-space": ("adamw", {"method": ls.HSPG(LAM, prox_for=0)}),
    "AdaHSPG, half-space": ("adamw", {"method": ls.AdaHSPG(LAM)}),
    "Target, pruning": ("adamw", TARGET),
    "Target, long rounds": ("adamw", {**TARGET, "prune_for": 1000}),
    "Target, recovery": ("adamw", {**TARGET, "prune_for": 1}),
    "Proximal, groups": ("sgd", {"method": ls.ProxSG(LAM)}),
    "Proximal, elements": ("sgd", {"method": ls.ProxSG(LAM), "groups": "elements"}),
    "Orthant": ("sgd", {"method": ls.OBProxSG(LAM, prox_for=0), "groups": "elements"}),
    "RDA": ("sgd", {"method": ls.RDA(LAM)}),
}


def bert_base() -> tuple[nn.Module, ls.Structure]:
    from transformers import BertConfig, BertModel

    model = BertModel(BertConfig(), add_pooling_layer=False)
    return model, ls.find_groups(model)


def resnet18() -> tuple[nn.Module, ls.Structure]:
    model = ResNet18()
    return model, ls.find_groups(model, torch.zeros(1, 3, 32, 32, device=next(model.parameters()).device))


def layers(count: int, rows: int, columns: int) -> tuple[nn.Module, ls.Structure]:
    model = nn.ModuleList(nn.Linear(columns, rows, bias=False) for _ in range(count))
    return model, ls.Structure(tuple(ls.GroupFamily(str(i), {f"{i}.weight": 0}) for i in range(count)))


class Subject:
    """A model in which only the members of groups are trained, each with a fixed gradient."""

    def __init__(self, model: nn.Module, structure: ls.Structure) -> None:
        self.model, self.structure = model, structure
        members = {name for family in structure for name in family.members}
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name in members)
            parameter.grad = torch.randn_like(parameter) * 1e-3 if name in members else None
        self.trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self.bytes = sum(parameter.nbytes for parameter in self.trained)
        self._start = [parameter.detach().clone() for parameter in self.trained]

    def steps(
        self, base: str, options: dict[str, Any]
    ) -> tuple[Callable[[], object], Callable[[], Callable[[], object]]]:
        """The base step, warmed up, and a function that builds the sparse step over it."""
        with torch.no_grad():
            torch._foreach_copy_(self.trained, self._start)
        fused = not self.trained[0].is_meta
        optimizer = (
            torch.optim.SGD(self.trained, 1e-5) if base == "sgd" else torch.optim.AdamW(self.trained, 1e-5, fused=fused)
        )
        optimizer.step()

        def build() -> Callable[[], object]:
            sparse = ls.SparseOptimizer(optimizer, self.model, **{"groups": self.structure, **options})
            if isinstance(options.get("method"), ls.AdaHSPG):
                sparse.begin_epoch([torch.zeros(1)], lambda _: sum(p.sum() for p in self.trained) * 1e-3)
                assert sparse.metrics()["sparsity/phase"] == 4
            sparse.step(lambda: None)
            return lambda: sparse.step(lambda: None)

        return optimizer.step, build


def milliseconds_in_turns(*functions: Callable[[], object], turns: int = 9) -> list[float]:
    """The median over turns of five steps' mean, so that work done only on some steps counts."""

    def timed(function: Callable[[], object]) -> float:
        start = time.process_time()
        for _ in range(5):
            function()
        return (time.process_time() - start) * 1e3 / 5

    rounds = [[timed(function) for function in functions] for _ in range(turns)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


class Ledger(TorchDispatchMode):
    """Counts the operators that compute, and the most memory held by the tensors that they made."""

    def __init__(self) -> None:
        super().__init__()
        self.operators = self.held = self.peak = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **(kwargs or {}))
        self.operators += operator.namespace == "aten" and not operator.is_view
        if not any(output.alias_info for output in operator._schema.returns):
            for tensor in tree_leaves(result):
                if isinstance(tensor, torch.Tensor):
                    self._hold(storage_bytes := tensor.untyped_storage().nbytes())
                    weakref.finalize(tensor.untyped_storage(), self._hold, -storage_bytes)
        return result

    def _hold(self, change: int) -> None:
        self.held += change
        self.peak = max(self.peak, self.held)


def time_of(subject: Subject, name: str) -> tuple[float, float]:
    base, build = subject.steps(*STEPS[name])
    alone, sparse = milliseconds_in_turns(base, build())
    return alone, sparse


def copies_held(subject: Subject, name: str) -> float:
    """The peak over steps. AdaHSPG's full gradient, which is gone before the epoch's first step, is not in it."""
    _, build = subject.steps(*STEPS[name])
    with Ledger() as ledger:
        step = build()
        ledger.peak = ledger.held
        step()
    return ledger.peak / subject.bytes


@functools.cache
def subjects() -> dict[str, Subject]:
    return {"BERT-base": Subject(*bert_base()), "ResNet18": Subject(*resnet18())}


def report_time() -> None:
    rows = []
    for name, (base, _) in STEPS.items():
        times = [time_of(subject, name) for subject in subjects().values()]
        rows.append([name, base, *(f"{sparse / alone:.2f}x of {alone:.1f} ms" for alone, sparse in times)])
    print_table(["Step", "Base", *subjects()], rows)


def report_memory() -> None:
    rows = ([name, *(f"{copies_held(subject, name):.2f}" for subject in subjects().values())] for name in STEPS)
    print_table(["Step", *(f"{name}: extra copies" for name in subjects())], rows)


def report_operators() -> None:
    """Tensors on the meta device take the path that a GPU's take."""
    with torch.device("meta"):
        subject = Subject(*bert_base())
    rows = []
    for name in ("HSPG, half-space", "Proximal, groups", "Proximal, elements", "Orthant"):
        base, build = subject.steps(*STEPS[name])
        counts = []
        for step in (base, build()):
            with Ledger() as ledger:
                step()
            counts.append(ledger.operators)
        rows.append([name, counts[1] - counts[0]])
    print_table(["Step", f"Operators added, for {len(subject.trained)} tensors"], rows)


def report_scaling() -> None:
    shapes = {"reference": (4, 1000, 2000), "10x parameters": (4, 1000, 20_000), "10x groups": (4, 10_000, 200)}
    rows = []
    for label, shape in shapes.items():
        subject = Subject(*layers(*shape))
        for name in ("HSPG, half-space", "Target, pruning"):
            milliseconds, megabytes = time_of(subject, name)[1], copies_held(subject, name) * subject.bytes / 1e6
            rows.append([label, name, f"{milliseconds:.1f}", f"{megabytes:.1f}"])
    print_table(["Model", "Step", "ms", "Extra MB"], rows)


def report_import() -> None:
    code = (
        "import time, pytorch_lightning; first = time.process_time(); import lightning_sparse; "
        "print(f'import: Lightning {first:.2f} s, then lightning_sparse {time.process_time() - first:.2f} s')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[1:] or ["time", "memory", "operators", "scaling", "import"]:
        globals()[f"report_{part}"]()
