"""Loading encoders and tokenizers from the hub, a folder or an earlier export."""

from pathlib import Path
from typing import Any

from lightning_sparse.errors import SparsityError, import_extra
from lightning_sparse.export import load_compact
from lightning_sparse.export.folder import RECORD


def load_tokenizer(name: str) -> Any:
    return _load("AutoTokenizer", name)


def load_encoder(name: str, attention: str | None = None) -> tuple[Any, list[str]]:
    """The encoder with a span head, in fp32, and the names of the weights that had to be drawn at random."""
    if (Path(name) / RECORD).is_file():
        model, untrained = load_compact(name).float().requires_grad_(True), []
    else:
        # Left to itself, transformers downloads and runs kernels from the hub wherever `kernels` is installed.
        options = {"dtype": "float32", "use_kernels": False, "output_loading_info": True}
        model, report = _load("AutoModelForQuestionAnswering", name, **options)
        untrained = sorted(report["missing_keys"])
    if attention is not None:
        try:
            model.set_attn_implementation(attention)
        except ValueError as error:
            raise SparsityError(f"{name!r} has no {attention} attention. Leave attention unset.") from error
    return model, untrained


def _load(auto_class: str, name: str, **options: Any) -> Any:
    transformers = import_extra("transformers", "transformers")
    try:
        return getattr(transformers, auto_class).from_pretrained(name, trust_remote_code=False, **options)
    except (OSError, ValueError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise SparsityError(f"Cannot load {name!r}. Give a model's hub name or folder. ({reason})") from error
