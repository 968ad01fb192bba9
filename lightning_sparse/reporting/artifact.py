"""``log_model=True``: the compact model as a W&B artifact."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from lightning_sparse.engines import is_whole
from lightning_sparse.errors import SparsityError, import_extra
from lightning_sparse.export import compact, save_compact
from lightning_sparse.export.examples import has_example
from lightning_sparse.export.gathering import gather_weights, whole_copy
from lightning_sparse.groups.structure import Structure


class ModelArtifact:
    """Checks at the start of a fit that its model can be exported at the end."""

    def __init__(self, module: nn.Module, structure: Structure, wandb_loggers: Sequence[Any]) -> None:
        if not wandb_loggers:
            raise SparsityError(
                "log_model=True logs a W&B artifact, but the Trainer has no WandbLogger. "
                "Add one, or drop log_model and call save_compact(compact(module), folder) after the fit."
            )
        if not has_example(module):
            raise SparsityError(
                "log_model=True checks the compact model on an input, and there is none. "
                f"Set example_input_array on {type(module).__name__}."
            )
        self._module, self._structure = module, structure
        self._logger = wandb_loggers[0]

    def gather(self, model: nn.Module) -> dict[str, Tensor] | None:
        """Every rank calls this, with the model as its strategy has wrapped it."""
        return None if is_whole(self._module) else gather_weights(model)

    def log(self, metadata: Mapping[str, Any], weights: Mapping[str, Tensor] | None) -> None:
        """``weights`` are what ``gather`` returned."""
        run = self._logger.experiment
        artifact = import_extra("wandb", "wandb").Artifact(f"compact-{run.id}", type="model", metadata=dict(metadata))
        whole = self._module if weights is None else whole_copy(self._module, weights)
        small = compact(whole, groups=self._structure)
        with tempfile.TemporaryDirectory() as folder:
            getattr(small, "save_export", save_compact)(small, Path(folder))
            # W&B copies the files of a "mutable" artifact at once, so the folder can go.
            artifact.add_dir(folder, policy="mutable")
        run.log_artifact(artifact)
