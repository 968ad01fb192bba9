"""Saves a compact model as safetensors and JSON, and loads it into a dense one."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, overload

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from lightning_sparse.errors import SparsityError
from lightning_sparse.export.cutting import named_tensors, require_whole
from lightning_sparse.export.folder import RECORD, WEIGHTS, local_folder, read_folder, write_folder
from lightning_sparse.export.hugging_face_record import build_pretrained, describe_pretrained
from lightning_sparse.export.size_attributes import set_size_attributes, size_attributes
from lightning_sparse.groups.names import plain_name, unwrap

Model = TypeVar("Model", bound=nn.Module)

_FIELDS = {"class": str, "shapes": dict, "sizes": dict, "tied": dict, "frozen": list, "transformers": dict | None}


def save_compact(model: nn.Module, directory: str | PathLike[str], *, tokenizer: Any = None) -> None:
    """Save a model from ``compact``. An earlier export in the folder is replaced, all at once or not at all.

    Args:
        model: The model.
        directory: The folder, which is made if need be.
        tokenizer: A Hugging Face tokenizer or processor to save with it.
    """
    model = unwrap(model)
    require_whole(model)
    state = _state(model)
    first_names: dict[int, str] = {}
    tied = {
        name: first for name, tensor in state.items() if (first := first_names.setdefault(id(tensor), name)) != name
    }
    weights = {name: state[name].detach().cpu().contiguous() for name in first_names.values()}
    inner = getattr(model, "_orig_mod", model)
    content = {
        "class": type(inner).__name__,
        "transformers": describe_pretrained(inner),
        "shapes": {name: list(tensor.shape) for name, tensor in weights.items()},
        "sizes": {plain_name(path): size for path, size in size_attributes(model).items()},
        "tied": tied,
        "frozen": [plain_name(name) for name, parameter in model.named_parameters() if not parameter.requires_grad],
    }

    def write_files(scratch: Path) -> None:
        save_file(_unshared(weights), scratch / WEIGHTS)
        if tokenizer is not None:
            tokenizer.save_pretrained(scratch)

    write_folder(local_folder(directory), content, write_files)


@overload
def load_compact(directory: str | PathLike[str], model: None = None) -> Any: ...
@overload
def load_compact(directory: str | PathLike[str], model: Model) -> Model: ...
def load_compact(directory: str | PathLike[str], model: nn.Module | None = None) -> Any:
    """Load what ``save_compact`` saved, in evaluation mode. Nothing in the folder is run as code.

    Args:
        directory: The folder.
        model: A dense model built as the original was. It is shrunk in place, on its own device. A Hugging Face model
            needs none.

    Raises:
        SparsityError: If a part of the folder is missing or was edited, or the model is not the one that was saved.
    """
    directory = local_folder(directory)
    record = read_folder(directory)
    weights = _read_weights(directory, record)
    if model is None:
        if record["transformers"] is None:
            raise SparsityError(
                f"{directory} holds a {record['class']}, and an export holds no code. "
                f"Pass a fresh dense one: load_compact(directory, {record['class']}(...))."
            )
        model = build_pretrained(record["transformers"], set(weights))
    sizes = size_attributes(model)
    _require_fit(directory, model, weights | {name: weights[first] for name, first in record["tied"].items()})
    saved_sizes = _norm_sizes(sizes, weights) | record["sizes"]
    if differing := sorted({plain_name(path) for path in sizes} ^ saved_sizes.keys()):
        raise SparsityError(
            f"Only one of {directory} and this {type(model).__name__} has the size {differing[0]!r}. "
            "Build the model as the original was, and call register_block as was done before saving."
        )
    _assign(model, weights, record["tied"], set(record["frozen"]))
    set_size_attributes(model, {path: int(saved_sizes[plain_name(path)]) for path in sizes})
    return model.eval()


def _norm_sizes(sizes: Mapping[str, int], weights: Mapping[str, Tensor]) -> dict[str, int]:
    """The norms' widths as their tensors have them. Early exports recorded those of torch's own classes only."""
    found = {}
    for path, dense in sizes.items():
        if (name := plain_name(path)).rpartition(".")[2] == "num_features":
            layer = name.removesuffix("num_features")
            tensor = weights.get(f"{layer}weight", weights.get(f"{layer}running_mean"))
            found[name] = dense if tensor is None else len(tensor)
    return found


def _state(model: nn.Module) -> dict[str, Tensor]:
    """Parameters and persistent buffers, by names that do not depend on ``torch.compile``."""
    state = model.state_dict(keep_vars=True)
    if extra := next((name for name in state if name.endswith("_extra_state")), None):
        raise SparsityError(f"An export cannot hold {extra!r}. Keep that state in a buffer instead.")
    persistent = {id(tensor) for tensor in state.values()}
    return {name: tensor for name, tensor in named_tensors(model).items() if id(tensor) in persistent}


def _unshared(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Copy tensors that share memory, as they do after DeepSpeed's flattening: safetensors refuses them."""
    owners: dict[int, str] = {}
    return {
        name: tensor if owners.setdefault(tensor.untyped_storage().data_ptr(), name) == name else tensor.clone()
        for name, tensor in weights.items()
    }


def _read_weights(directory: Path, record: Mapping[str, Any]) -> dict[str, Tensor]:
    try:
        weights = load_file(directory / record["weights"])
    except SafetensorError as error:
        raise SparsityError(f"{directory / record['weights']} is not a safetensors file ({error}).") from error
    if (
        not all(isinstance(record.get(field, ...), kind) for field, kind in _FIELDS.items())
        or record["shapes"] != {name: list(tensor.shape) for name, tensor in weights.items()}
        or not all(first in weights for first in record["tied"].values())
    ):
        raise SparsityError(f"{directory / RECORD} does not describe its weights. Export the model again.")
    return weights


def _require_fit(directory: Path, model: nn.Module, saved: Mapping[str, Tensor]) -> None:
    state = _state(model)
    problems = [f"it has no {name!r}" for name in saved if name not in state]
    problems += [f"its {name!r} was not saved" for name in state if name not in saved]
    for name in (name for name in state if name in saved and not nn.parameter.is_lazy(state[name])):
        dense, small = tuple(state[name].shape), tuple(saved[name].shape)
        if len(dense) != len(small) or any(kept > size for kept, size in zip(small, dense, strict=True)):
            problems.append(f"its {name!r} has shape {dense}, and the saved one {small}")
    if problems:
        raise SparsityError(
            f"{directory} does not fit this {type(model).__name__}: {problems[0]}. Build the model as the original was."
        )


def _assign(model: nn.Module, weights: Mapping[str, Tensor], tied: Mapping[str, str], frozen: set[str]) -> None:
    loaded: dict[str, Tensor] = {}
    for path, dense in named_tensors(model).items():
        name = tied.get(path, path)
        if name not in weights:  # A buffer that is not persistent.
            continue
        if name not in loaded:
            tensor = weights[name].to("cpu" if dense.is_meta else dense.device, copy=True)  # Not a map of the file.
            loaded[name] = nn.Parameter(tensor, name not in frozen) if isinstance(dense, nn.Parameter) else tensor
        owner, _, attribute = path.rpartition(".")
        setattr(model.get_submodule(owner), attribute, loaded[name])
