"""``lightning-sparse export``: from a checkpoint of any strategy to a smaller model in a folder."""

import argparse
import sys
import warnings
from inspect import signature
from itertools import islice
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningDataModule, LightningModule, Trainer

from lightning_sparse.commands.modules import loader_owner, save_export, set_up, training_batches
from lightning_sparse.errors import SparsityError, SparsityWarning, import_extra
from lightning_sparse.export import compact, compare
from lightning_sparse.export.checkpoints import fill_model, read_checkpoint
from lightning_sparse.export.examples import has_example
from lightning_sparse.export.folder import local_folder
from lightning_sparse.files.locations import Location
from lightning_sparse.files.text import open_text
from lightning_sparse.groups.structure import Structure

_CONFIG = "config.yaml"
_CONFIG_DEPTH = 4  # W&B runs keep checkpoints in PROJECT/ID/checkpoints, under the folder with the config.


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="lightning-sparse export", description="Remove a checkpoint's zero groups, and save the smaller model."
    )
    parser.add_argument("checkpoint", help="a .ckpt file, or the folder that DeepSpeed or FSDP wrote: a path or a URL")
    parser.add_argument("output", help="the folder to write")
    parser.add_argument("-c", "--config", help=f"the run's {_CONFIG} (default: the nearest one above)")
    arguments = parser.parse_args(argv)
    # As with ``python train.py``, a class_path may name a module in the working folder.
    sys.path.append(str(Path.cwd()))

    output = local_folder(arguments.output)
    checkpoint = read_checkpoint(arguments.checkpoint)
    config = Location.of(arguments.config) if arguments.config else _find_config(Location.of(arguments.checkpoint))
    model, example = _rebuild(config, checkpoint)
    structure = checkpoint.get("lightning_sparse", {}).get("structure")
    with warnings.catch_warnings():
        warnings.simplefilter("error", SparsityWarning)
        try:
            small = compact(model, example, groups=structure and Structure.from_dict(structure))
        except SparsityWarning as nothing_removed:
            raise SparsityError(f"{arguments.checkpoint}: {nothing_removed}") from None
        save_export(small, output)
        print(compare(model, small, example))
    print(f"Saved to {arguments.output}")


def _find_config(checkpoint: Location) -> Location:
    for folder in islice(checkpoint.parents(), _CONFIG_DEPTH):
        if (folder / _CONFIG).is_file():
            print(f"Building the model from {folder / _CONFIG}")
            return folder / _CONFIG
    raise SparsityError(
        f"There is no {_CONFIG} above {checkpoint}. Give the run's config with --config. Without one, use Python: "
        "save_compact(compact(load_weights(checkpoint, MyModule())), folder)."
    )


def _rebuild(config: Location, checkpoint: dict[str, Any]) -> tuple[Any, Any]:
    """The trained model, and an example if it has none. The data is read only if the model cannot do without it."""
    sections = _read_config(config)
    model = _instantiate(config, sections, "model")
    model.configure_model()
    data = None
    if next(model.parameters(), None) is None or not has_example(model):
        data = _instantiate(config, sections, "data") if sections.get("data") else None
        set_up(model, data, Trainer(accelerator="cpu", devices=1, barebones=True))
        model.trainer = None
    model.on_load_checkpoint(checkpoint)
    fill_model(model, checkpoint["state_dict"])
    return model, None if has_example(model) else _first_step(loader_owner(model, data, "train_dataloader"))


def _read_config(config: Location) -> dict[str, Any]:
    yaml = import_extra("yaml", "recipes")
    with config.on_disk() as path, open_text(path) as text:
        try:
            sections = yaml.safe_load(text.read())
        except yaml.YAMLError as error:
            raise SparsityError(f"{config} is not YAML: {' '.join(str(error).split())}") from error
    if not isinstance(sections, dict) or not isinstance(sections.get("model"), dict):
        raise SparsityError(f"{config} has no model section. Give the {_CONFIG} that the run saved.")
    return sections


def _instantiate(config: Location, sections: dict[str, Any], key: str) -> Any:
    jsonargparse = import_extra("jsonargparse", "recipes")
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(LightningModule if key == "model" else LightningDataModule, key)
    try:
        return parser.instantiate(parser.parse_object({key: sections[key]}))[key]
    except argparse.ArgumentError as error:
        problem = " ".join(str(error).split())
        raise SparsityError(f"{config} does not describe the {key} by class_path and init_args: {problem}") from error


def _first_step(source: Any) -> Any:
    """An example that is the training step on the first batch."""
    if source is None:
        raise SparsityError("The model needs an input. Set its example_input_array, or add the data to the config.")
    batch = source.on_after_batch_transfer(source.on_before_batch_transfer(next(training_batches(source)), 0), 0)
    return lambda model: model.training_step(*(batch, 0)[: len(signature(model.training_step).parameters)])
