"""The optimizer wrapper, for plain loops and for ``configure_optimizers``."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import replace
from typing import Any, Literal

from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_sparse.callback import SparsityCallback
from lightning_sparse.drivers.handover import DropGuard, install_callback, install_logging, install_watcher
from lightning_sparse.engines import engine_for, is_whole
from lightning_sparse.engines.optimizer_state import is_optimizer
from lightning_sparse.engines.several import OptimizerChain
from lightning_sparse.engines.stepping import SteppingEngine
from lightning_sparse.errors import SparsityError, SparsityWarning
from lightning_sparse.groups.family import GroupFamily
from lightning_sparse.groups.names import unwrap
from lightning_sparse.groups.structure import Structure
from lightning_sparse.methods.base import Method
from lightning_sparse.passes.isolation import RandomState
from lightning_sparse.passes.loaders import coming_pass, snapshot_pass
from lightning_sparse.passes.objective import TrainingData
from lightning_sparse.passes.repeats import Epochs
from lightning_sparse.run import stored_state
from lightning_sparse.run.grouping import structure_for
from lightning_sparse.run.settings import DEFAULT_MEMORY_BUDGET, DEFAULT_REFIT_BATCHES, Settings
from lightning_sparse.run.sparsifier import Sparsifier
from lightning_sparse.support.durations import Duration, RunLength
from lightning_sparse.support.patching import replaced
from lightning_sparse.support.torch_internals import UNSCALES_ITS_GRADIENTS, step_only_makes_state


class SparseOptimizer(Optimizer):
    """Any torch optimizer, with a sparse method or a target on top. The options are :class:`SparsityCallback`'s.

    ``param_groups``, ``state`` and ``defaults`` are the base optimizer's own, so a scheduler may be built on either.
    In ``configure_optimizers``, pass the LightningModule as ``model``: the wrapper then does all a callback would.

    Args:
        optimizer: The base optimizer, or a list of several, such as Muon and AdamW, which each step takes in turn.
        model: The model whose parameters it trains. It may be wrapped in DDP or FSDP.
        example_input: What ``groups="auto"`` runs the model on: a tensor, a tuple of arguments, or keyword arguments.
        total_steps: The length of the run, for durations that are shares of it.
        steps_per_epoch: The length of an epoch, for durations in epochs. By default, that of ``begin_epoch``'s batches.
    """

    def __init__(
        self,
        optimizer: Optimizer | Sequence[Optimizer],
        model: nn.Module,
        method: Method | None = None,
        *,
        groups: Literal["auto", "rows", "elements"] | list[GroupFamily] | Structure = "auto",
        target_sparsity: float | None = None,
        target_unit: Literal["groups", "parameters", "flops"] = "groups",
        exclude: Sequence[str] = (),
        prune_after: Duration = 0.1,
        prune_for: Duration = 0.5,
        rounds: int = 10,
        max_layer_sparsity: float | None = None,
        round_to: int = 1,
        uniform: bool = False,
        refit: bool = False,
        refit_batches: int = DEFAULT_REFIT_BATCHES,
        memory_budget: float = DEFAULT_MEMORY_BUDGET,
        snapshot_batches: int | float | None = None,
        score: str | None = None,
        dense_score: bool | float | None = None,
        example_input: Any = None,
        total_steps: int | None = None,
        steps_per_epoch: int | None = None,
    ) -> None:
        several = list(optimizer) if isinstance(optimizer, Sequence) else [optimizer]
        if not (several and all(map(is_optimizer, several)) and isinstance(model, nn.Module)):
            raise SparsityError("SparseOptimizer takes a torch optimizer first, and then the model that it trains.")
        self.optimizer, self._model = several[0] if len(several) == 1 else OptimizerChain(several), model
        options: dict[str, Any] = {
            "method": method,
            "groups": groups,
            "target_sparsity": target_sparsity,
            "target_unit": target_unit,
            "exclude": exclude,
            "prune_after": prune_after,
            "prune_for": prune_for,
            "rounds": rounds,
            "max_layer_sparsity": max_layer_sparsity,
            "round_to": round_to,
            "uniform": uniform,
            "refit": refit,
            "refit_batches": refit_batches,
            "memory_budget": memory_budget,
            "snapshot_batches": snapshot_batches,
            "score": score,
            "dense_score": dense_score,
        }
        self._settings = Settings.from_options(**options)
        self._length = RunLength(total_steps, steps_per_epoch)
        self._example_input = getattr(model, "example_input_array", None) if example_input is None else example_input
        self._started: Sparsifier | None = None
        self._state_to_load: dict[str, Any] | None = None
        self._loss_fn_on_a_batch: Callable[[], Any] | None = None
        self._skipped_steps, self._awaits_step = 0, True
        self._callback = install_callback(model, lambda: SparsityCallback(**options))
        if self._callback is None and (self._settings.groups != "auto" or self._example_input is not None):
            self._found  # noqa: B018  (bad groups are refused now, not at the first step)
        if self._callback is None:
            install_logging(model, functools.partial(getattr, self, "_started"))
            self._drop_guard = DropGuard(model)

    def __getattr__(self, name: str) -> Any:
        if hasattr(type(self), name):
            # One of our properties raised, and Python has dropped its error. Running it again brings that back.
            return object.__getattribute__(self, name)
        # Hooks, and the attributes that a GradScaler looks for, are the base optimizer's.
        if name in ("optimizer", UNSCALES_ITS_GRADIENTS):
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("param_groups", "state", "defaults"):
            setattr(self.optimizer, name, value)
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "step"}
        return {**state, "_started": None, "_loss_fn_on_a_batch": None, "_state_to_load": self._sparsity_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_skipped_steps": 0, "_awaits_step": True, **state})

    @property
    def structure(self) -> Structure | None:
        """The groups in use."""
        if self._callback is not None:
            return self._callback.structure
        return self._found if self._started is None else self._started.structure

    def begin_epoch(self, batches: Iterable[Any], loss_fn: Callable[[Any], Tensor]) -> None:
        """Start an epoch in a plain loop. Variance-reduced methods and a refit read this data.

        Args:
            batches: This rank's training data. It must start again each time it is iterated.
            loss_fn: Gives the mean loss of a batch.
        """
        if self._callback is not None:
            raise SparsityError("The Trainer begins this optimizer's epochs. Remove the call to begin_epoch.")
        if self._length.per_epoch is None and isinstance(batches, Sized):
            self._length = replace(self._length, per_epoch=len(batches))
        fresh = functools.partial(snapshot_pass, batches, self._settings.snapshot_batches)
        self._loss_fn_on_a_batch = lambda: loss_fn(next(fresh()))
        sparsifier = self._sparsifier()
        if self._length.per_epoch is not None:
            sparsifier.run.length = self._length  # It may have started before any epoch did.
        sparsifier.run.data = TrainingData(fresh, lambda batch, _: loss_fn(batch))
        sparsifier.run.epochs = Epochs(functools.partial(coming_pass, batches), lambda: [batches])
        if sparsifier.refitter is not None:
            first = functools.partial(snapshot_pass, batches, self._settings.refit_batches)
            sparsifier.refitter.data = replace(sparsifier.run.data, batches=first)
        sparsifier.begin_epoch(sparsifier.epoch + 1)
        sparsifier.refit_if_due()
        sparsifier.prepare()

    def step(self, closure: Callable[[], Any] | None = None, **kwargs: Any) -> Any:
        """One update. Variance reduction needs a ``closure`` that clears gradients, and runs forward and backward."""
        if self._callback is not None or step_only_makes_state(self.optimizer):
            return self.optimizer.step(**kwargs) if closure is None else self.optimizer.step(closure, **kwargs)
        sparsifier = self._sparsifier()
        install_watcher(sparsifier)
        if guard := vars(self).pop("_drop_guard", None):
            guard.remove()  # A loop may never call the model itself, and a copy must not carry the hook.
        if self._settings.takes_snapshots:
            if sparsifier.epoch < 0:
                sparsifier.begin_epoch(0)  # Raises, with the fix.
            if closure is None:
                raise SparsityError(
                    f"{self._settings.method_name} corrects each batch's gradient. Call step(closure), "
                    "with a closure that clears the gradients, computes the loss, calls backward and returns the loss."
                )
        if sparsifier.refitter is not None and not sparsifier.target_is_met:
            sparsifier.refitter.require_data()
        sparsifier.refit_if_due()  # Only if a checkpoint has been loaded since the last step.
        sparsifier.prepare()
        engine = sparsifier.run.engine
        assert isinstance(engine, SteppingEngine)
        closure = closure and functools.partial(_evaluate, sparsifier, closure)
        with replaced(self, "zero_grad", self.optimizer.zero_grad):  # A closure's calls are no skipped steps.
            loss = engine.step(sparsifier.update, self.optimizer.step, closure, **kwargs)
        self._awaits_step = False
        self._after_step(sparsifier)
        sparsifier.refit_if_due()  # Now, since the next gradient is computed before we are called again.
        return loss

    def _after_step(self, sparsifier: Sparsifier) -> None:
        if self._length.total is None:
            return
        left = self._length.total - sparsifier.run.updates - self._skipped_steps
        if self._skipped_steps:
            sparsifier.keep_time(max(left, 0))
        if left == 0:
            sparsifier.recount()
            if advice := sparsifier.shortfall(sparsifier.read()):
                warnings.warn(advice, SparsityWarning, stacklevel=3)

    def metrics(self) -> dict[str, float]:
        """The figures that the callback would log, under the same keys. Call it on every rank."""
        if self._callback is not None:
            raise SparsityError("Under a Trainer these figures are logged: read trainer.callback_metrics.")
        return dict(self._sparsifier().read(for_curve=True).scalars)

    def zero_grad(self, set_to_none: bool = True) -> None:
        if self._awaits_step and self._has_overflowed():
            self._skipped_steps += 1
            self._after_step(self._sparsifier())
        self._awaits_step = True
        self.optimizer.zero_grad(set_to_none)

    def _has_overflowed(self) -> bool:
        """A GradScaler does not call ``step`` then, and a target needs to know that the run has a step less."""
        if self._callback is not None or self._settings.target is None or self._length.total is None:
            return False
        if all(p.grad is None for group in self.param_groups for p in group["params"]) and is_whole(self._model):
            return False
        return not self._engine().gradients_are_finite()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's state, with the method's under one more key. Under FSDP, call it on every rank."""
        state = self._sparsity_state()
        return self.optimizer.state_dict() | ({} if state is None else {stored_state.KEY: state})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = state_dict.get(stored_state.KEY)
        self._skipped_steps = 0 if state is None else state.get("skipped_steps", 0)
        if state is not None and self._started is not None:
            self._started.load_state_dict(state)
        elif state is not None and self._callback is None:
            stored_state.check_settings(state, self._settings)
            self._state_to_load = state
        elif self._callback is None and state_dict.get("state"):
            warnings.warn(
                f"This optimizer state has no {stored_state.KEY!r} key, so the sparsity schedule starts from its "
                "beginning. That is right for a dense run's state. Otherwise, save that key of state_dict() too.",
                SparsityWarning,
                stacklevel=2,
            )
        self.optimizer.load_state_dict({key: value for key, value in state_dict.items() if key != stored_state.KEY})

    def _sparsity_state(self) -> dict[str, Any] | None:
        if self._started is None:
            return self._state_to_load
        own = {"skipped_steps": self._skipped_steps, "steps_per_epoch": self._started.run.length.per_epoch}
        return self._started.state_dict() | own

    @functools.cached_property
    def _found(self) -> Structure:
        model, shapes = unwrap(self._model), self._engine().shapes
        if not is_whole(model):
            return structure_for(model, self._settings, shapes=shapes)
        run = self._loss_fn_on_a_batch if self._example_input is None else None
        return structure_for(model, self._settings, shapes=shapes, example_input=self._example_input, run=run)

    def _engine(self) -> SteppingEngine:
        engine = engine_for(
            self._model, self.optimizer, earlier=self._started.run.engine.shards if self._started else ()
        )
        if not isinstance(engine, SteppingEngine) or not engine.shards:
            raise SparsityError(
                "The optimizer trains none of this model's parameters. Build it from model.parameters(). Under "
                "DeepSpeed, use SparsityCallback, or give SparseOptimizer the LightningModule itself as its model."
            )
        return engine

    def _sparsifier(self) -> Sparsifier:
        """Made at first use, when the model is on its device and an epoch's length is known."""
        if self._started is None:
            length = self._length
            if length.per_epoch is None and self._state_to_load is not None:  # Resumed in mid-epoch.
                length = replace(length, per_epoch=self._state_to_load.get("steps_per_epoch"))
            started = Sparsifier(self._settings, self._model, self._found, self._engine(), length)
            if self._state_to_load is not None:
                started.load_state_dict(self._state_to_load)
            self._started, self._state_to_load = started, None
        elif self._started.run.engine.is_stale():
            self._started.change_engine(self._engine())
        return self._started


def _evaluate(sparsifier: Sparsifier, closure: Callable[[], Any]) -> Any:
    """Run the user's closure and, in a variance-reduced epoch, run it again at the snapshot with the same dropout."""
    random_state = RandomState(sparsifier.run.engine.device) if sparsifier.reduces_variance else None
    loss = closure()
    if isinstance(loss, Tensor) and loss.numel() == 1:
        sparsifier.observe_loss(loss.reshape(()))
    if random_state is not None:

        def replay() -> None:
            random_state.restore()
            closure()

        sparsifier.reduce_variance([replay])
    return loss
