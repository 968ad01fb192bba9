"""``log_model=True``: the compact model as a W&B artifact."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from lightning_sparse.engines import is_whole
from lightning_sparse.errors import SparsityError, import_extra
from lightning_sparse.export import compact, save_compact
from lightning_sparse.export.examples import has_example
from lightning_sparse.groups.structure import Structure


class ModelArtifact:
    """Checks at the start of a fit that its model can be exported at the end."""

    def __init__(self, module: nn.Module, structure: Structure, wandb_loggers: Sequence[Any]) -> None:
        if not wandb_loggers:
            raise SparsityError(
                "log_model=True logs a W&B artifact, but the Trainer has no WandbLogger. "
                "Add one, or drop log_model and call save_compact(compact(module), folder) after the fit."
            )
        if not is_whole(module):
            raise SparsityError(
                "log_model=True needs the whole model on one rank, and this strategy shards its parameters. "
                "Drop log_model, then run `lightning-sparse export CHECKPOINT FOLDER` and `wandb artifact put FOLDER`."
            )
        if not has_example(module):
            raise SparsityError(
                "log_model=True checks the compact model on an input, and there is none. "
                f"Set example_input_array on {type(module).__name__}."
            )
        self._module, self._structure = module, structure
        self._logger = wandb_loggers[0]

    def log(self, metadata: Mapping[str, Any]) -> None:
        run = self._logger.experiment
        artifact = import_extra("wandb", "wandb").Artifact(f"compact-{run.id}", type="model", metadata=dict(metadata))
        small = compact(self._module, groups=self._structure)
        with tempfile.TemporaryDirectory() as folder:
            getattr(small, "save_export", save_compact)(small, Path(folder))
            # W&B copies the files of a "mutable" artifact at once, so the folder can go.
            artifact.add_dir(folder, policy="mutable")
        run.log_artifact(artifact)
