"""One run of sparse training: the core that the callback and the optimizer wrapper both drive."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import nn

from lightning_sparse.errors import SparsityError, SparsityWarning
from lightning_sparse.groups.resolve import is_elementwise, leave_out
from lightning_sparse.groups.structure import Structure
from lightning_sparse.methods.base import Run
from lightning_sparse.methods.plain import PlainPolicy
from lightning_sparse.passes.isolation import undisturbed
from lightning_sparse.projection.base import Projector
from lightning_sparse.projection.census import count_zero_groups
from lightning_sparse.projection.element_projector import ElementProjector
from lightning_sparse.projection.group_projector import GroupProjector
from lightning_sparse.projection.rules import Unchanged
from lightning_sparse.run import stored_state
from lightning_sparse.run.mean_loss import MeanLoss
from lightning_sparse.run.readings import Reading, reading_of
from lightning_sparse.run.recount import recount
from lightning_sparse.run.refitting import Refitter
from lightning_sparse.run.settings import Settings
from lightning_sparse.sharding.audit import audit
from lightning_sparse.sharding.engine import BaseStep, Engine, Pass, accumulate
from lightning_sparse.support.durations import RunLength
from lightning_sparse.target.element_target import ElementTarget
from lightning_sparse.target.group_target import GroupTarget
from lightning_sparse.target.schedule import Schedule


class Sparsifier:
    """For each update, a driver calls :meth:`refit_if_due` and :meth:`prepare`, computes gradients, then calls
    :meth:`reduce_variance` and :meth:`update`.

    ``found`` is every family that was asked for. ``structure`` is those that can be trained now.
    """

    def __init__(
        self, settings: Settings, model: nn.Module, found: Structure, engine: Engine, length: RunLength
    ) -> None:
        self.settings, self.found = settings, found
        self.epoch = -1
        self.schedule = None if settings.target is None else settings.target.schedule(length)
        self._epoch_loss, self._recent_loss = MeanLoss(), MeanLoss()
        self.refitter = Refitter(settings.memory_budget) if settings.refit else None
        self.run = Run(model, engine, self._build_projector(engine), length)
        self.policy = settings.method.policy(self.run) if settings.method else PlainPolicy(None, self.run)

    def _build_projector(self, engine: Engine) -> Projector:
        self.structure = leave_out(self.found, lambda name: name not in engine.shards, "frozen, or in no optimizer")
        if not self.structure.families:
            raise SparsityError(
                "Every group has a parameter that is frozen or in no optimizer, so nothing could become sparse. "
                "Train the layers that should shrink from the start, and build the optimizer from this model."
            )
        audit(engine)
        target, schedule = self.settings.target, self.schedule
        self._target: GroupTarget | ElementTarget | None = None
        if is_elementwise(self.structure):
            elements = ElementProjector(engine, self.structure)
            if target and schedule:
                self._target = elements.target = ElementTarget(target, schedule, self.structure, engine)
            return elements
        groups = GroupProjector(engine, self.structure)
        if target and schedule:
            self._target = GroupTarget(
                target, schedule, self.structure, engine, groups.dtype, groups.device, chooses=self.refitter is None
            )
            groups.target = self._target
        return groups

    def change_engine(self, engine: Engine) -> None:
        """Go on with more trainable parameters than before, or with another optimizer."""
        families, target_state = len(self.structure), self._target and self._target.state_dict()
        self.run.engine, self.run.projector = engine, self._build_projector(engine)
        if self._target and self.schedule and target_state:
            self._target.load_state_dict(target_state)
            if len(self.structure) > families and self.run.updates > self.schedule.last_choice:
                warnings.warn(
                    "Layers were unfrozen after the last round of pruning, so they stay dense and the target is "
                    "missed. Unfreeze them earlier, or raise prune_after.",
                    SparsityWarning,
                    stacklevel=2,
                )

    @property
    def target_is_met(self) -> bool:
        return self.schedule is not None and self.run.updates >= self.schedule.end

    @property
    def reduces_variance(self) -> bool:
        return self.policy.snapshot() is not None

    @torch.no_grad()
    def begin_epoch(self, epoch: int) -> None:
        self.epoch = epoch
        self.policy.end_epoch()
        losses, self._epoch_loss = self._epoch_loss, MeanLoss()
        self.policy.begin_epoch(lambda: losses.over_ranks(self.run.engine))

    def end_epoch(self) -> None:
        """Optional. It keeps the snapshot out of the epoch's checkpoint, and puts all ranks' mean loss in."""
        self.policy.end_epoch()
        if (loss := self._epoch_loss.over_ranks(self.run.engine)) is not None:
            self._epoch_loss = MeanLoss(loss, 1)

    @torch.no_grad()
    def refit_if_due(self) -> bool:
        """Call it between updates, when extra passes are safe."""
        if self.refitter is None or not isinstance(self._target, GroupTarget):
            return False
        if has_refitted := self.refitter.refit_if_due(self.run, self._target, self.structure):
            self.policy.end_epoch()  # A snapshot from before is far from the weights now.
        return has_refitted

    @torch.no_grad()
    def prepare(self) -> None:
        self.policy.prepare()

    def observe_loss(self, loss: torch.Tensor) -> None:
        self._epoch_loss.add(loss)
        self._recent_loss.add(loss)

    @torch.no_grad()
    def reduce_variance(self, replays: Sequence[Pass]) -> None:
        """Turn the gradient ``g(x)`` into ``g(x) - g(s) + full(s)``. ``replays`` repeat the passes that made it."""
        snapshot, engine = self.policy.snapshot(), self.run.engine
        if snapshot is None or not (gradients := engine.take_gradients()):
            return
        point, full_gradient = snapshot
        with undisturbed(self.run.model, engine.device), engine.weights_at(point):
            stale = engine.gradient(replays)
        for name, gradient in stale.items():
            accumulate(gradients, name, gradient.neg_())
        for name, gradient in full_gradient.items():
            accumulate(gradients, name, gradient)
        engine.give_gradients(gradients)

    @torch.no_grad()
    def update(self, base_step: BaseStep) -> None:
        self.policy.update(base_step)
        self.run.updates += 1

    @torch.no_grad()
    def keep_time(self, updates_left: int) -> None:
        """Make up for steps that made no update, as after an fp16 overflow, if the target would otherwise be missed."""
        run, schedule = self.run, self.schedule
        if self._target is None or schedule is None or self.target_is_met:
            return
        if run.updates <= schedule.start and updates_left > 0:
            self._target.schedule = self.schedule = schedule.ending_by(run.updates, run.updates + updates_left)
            return
        while schedule.end > run.updates + updates_left:
            # The target takes its turn on the weights as they are, and its timetable moves up by one.
            self.refit_if_due()
            with run.engine.between_updates():
                run.projector.step(Unchanged(), 0.0, lambda _: 0.0, lambda: None, run.updates)
            self._target.schedule = self.schedule = schedule = replace(schedule, start=schedule.start - 1)

    def zero_groups(self) -> int:
        return count_zero_groups(self.run.projector.census().layers)

    def copy_zeros(self, flats: Mapping[str, torch.Tensor]) -> None:
        """Give another set of flat weights, such as an average, the groups that are zero here."""
        moved = {name: flat.to(self.run.engine.device) for name, flat in flats.items()}
        self.run.projector.copy_zeros(moved)
        for name, flat in flats.items():
            flat.copy_(moved[name])

    def recount(self) -> None:
        """Raise unless the weights that would be saved have the zeros that are logged."""
        recount(self.run.engine, self.structure, self.run.projector.census())

    @torch.no_grad()
    def read(self, *, for_curve: bool = False) -> Reading:
        """Count and measure. The loss and the changes in groups are those since the last reading for the curves."""
        census = self.run.projector.census(remember=for_curve)
        scalars = self.policy.scalars()
        if self.schedule is not None:
            scalars["target"] = self.schedule.due(self.run.updates)
        if self.refitter is not None:
            scalars |= self.refitter.scalars()
        lam = None if self.settings.method is None else self.settings.method.lam
        loss = self._recent_loss.over_ranks(self.run.engine)
        if for_curve:
            self._recent_loss = MeanLoss()
        return reading_of(census, self.structure, self.run.engine.shapes, scalars, loss, lam)

    def shortfall(self, reading: Reading) -> str | None:
        """What to tell a user whose run ends here without the sparsity that was asked for."""
        zeros, updates = reading.scalars["sparsity/group_sparsity"], self.run.updates
        if self.schedule is not None and not self.target_is_met:
            return (
                f"The run ended after {updates} steps, before the sparsity target was met at step {self.schedule.end}: "
                f"{zeros:.1%} of the groups are zero. Resume it, shorten prune_after or prune_for, or hold off early "
                "stopping with the Trainer's min_steps."
            )
        zero_groups = count_zero_groups(reading.layers)
        if self._target is not None and zero_groups < (marked := self._target.marked_count()):
            return (
                f"The target removed {marked} groups, but only {zero_groups} are zero now. Something wrote to the "
                "weights after the optimizer's step, such as a callback that loads or averages them. Remove it."
            )
        if self.schedule is None and zeros == 0:
            return (
                f"The run ended with no zero group after {updates} steps of {self.settings.method}. "
                "Raise lam or epsilon, train for longer, or set target_sparsity, which is always met."
            )
        return None

    def state_dict(self) -> dict[str, Any]:
        """Collective only if the model is sharded. The first rank's is whole, and loads on any number of ranks."""
        settings = self.settings
        state = {
            "version": stored_state.VERSION,
            "method": settings.method_name,
            "target": settings.target and [settings.target.sparsity, settings.target.unit],
            "structure": self.found.to_dict(),
            "updates": self.run.updates,
            "epoch": self.epoch,
            "epoch_loss": self._epoch_loss.local(),
            "policy": self.policy.state_dict(),
            "schedule": self.schedule and asdict(self.schedule),
            "pruning": self._target and self._target.state_dict(),
        }
        if self.refitter is not None:
            state["refit"] = self.refitter.state_dict()
        return stored_state.gather(state, self.run.engine)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        stored_state.check_settings(state, self.settings)
        stored_state.check_groups(state, self.found, self.run.engine.shapes)
        state = stored_state.scatter(state, self.run.engine)
        self.run.updates, self.epoch = state["updates"], state["epoch"]
        self._epoch_loss = MeanLoss(*state["epoch_loss"])
        self.policy.load_state_dict(state["policy"])
        if self.refitter is not None and "refit" in state:
            self.refitter.load_state_dict(state["refit"])
        if self._target is not None and self.schedule is not None:
            # Once pruning has begun its timetable stands, even if the run has been made longer.
            if state["updates"] > min(state["schedule"]["start"], self.schedule.start):
                stored = Schedule(**state["schedule"])
                self._target.schedule = self.schedule = stored.resumed(state["updates"], self.run.length.total)
            self._target.load_state_dict(state["pruning"])
