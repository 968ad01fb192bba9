"""The part shared by engines whose optimizer sees the model's own parameters: one process, DDP and FSDP."""

import functools
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_sparse.engines.optimizer_state import WeightCopies
from lightning_sparse.errors import SparsityError
from lightning_sparse.sharding.engine import Engine, Pass, Update, accumulate
from lightning_sparse.sharding.placement import PerShard
from lightning_sparse.support import torch_internals
from lightning_sparse.support.patching import replaced


@dataclass(frozen=True)
class Trained:
    parameter: nn.Parameter
    param_group: int


def trained_parameters(
    parameters: dict[str, nn.Parameter], optimizer: Optimizer | None, earlier: Container[str] = ()
) -> dict[str, Trained]:
    """The parameters that the optimizer updates. Without an optimizer, all of them.

    One that trained ``earlier`` in the run still counts: a step may switch it back on, as it does one of two adapters.
    """
    if optimizer is None:
        return {name: Trained(parameter, 0) for name, parameter in parameters.items()}
    group_of = {id(p): index for index, group in enumerate(optimizer.param_groups) for p in group["params"]}
    return {
        name: Trained(p, group_of[id(p)])
        for name, p in parameters.items()
        if (p.requires_grad or name in earlier) and id(p) in group_of
    }


def frozen_parameters(parameters: dict[str, nn.Parameter], trained: Container[str]) -> dict[str, nn.Parameter]:
    """The others, as far as a zero can be written to them. A quantized weight is packed, or of a class of its own."""
    return {
        name: parameter
        for name, parameter in parameters.items()
        if name not in trained
        and parameter.is_floating_point()
        and parameter.element_size() > 1
        and type(parameter).__module__.startswith("torch.")
        and parameter.layout == torch.strided
        and not parameter.is_meta
    }


class SteppingEngine(Engine):
    """Takes over ``optimizer.step``, and reads gradients from ``parameter.grad``."""

    def _bind(self, model: nn.Module, optimizer: Optimizer, trained: dict[str, Trained], scaler: Any) -> None:
        if torch_internals.steps_in_backward(optimizer):
            raise SparsityError(
                "An optimizer that steps during backward (overlap_with_ddp, or apply_optimizer_in_backward) is not "
                "supported, since a group's step needs all of its members at once. Let it step after backward."
            )
        self.optimizer = optimizer
        self._model = model
        self._trained = trained
        self._trainable = self._trainable_ids() | {id(entry.parameter) for entry in trained.values()}
        self._scaler = scaler if scaler is not None and scaler.is_enabled() else None
        self._loss_scale = 1.0
        self._patches = ExitStack()
        self._copies = WeightCopies(optimizer)

    def attach(self, update: Update) -> None:
        self.intercept(self.optimizer, update)

    def intercept(self, optimizer: Optimizer, update: Update) -> None:
        """Let ``update`` take the steps of this optimizer, which may be one of several, until :meth:`detach`."""
        base_step = optimizer.step

        # Wrapping keeps the mark that LR schedulers look for on the method.
        @functools.wraps(base_step)
        def step(_: Optimizer, closure: Callable[[], Any] | None = None, **kwargs: Any) -> Any:
            return self._step(optimizer, update, base_step, closure, **kwargs)

        self._patches.enter_context(replaced(optimizer, "step", MethodType(step, optimizer)))

    def detach(self) -> None:
        self._patches.close()

    def step(
        self, update: Update, base_step: Callable[..., Any], closure: Callable[[], Any] | None, **kwargs: Any
    ) -> Any:
        return self._step(self.optimizer, update, base_step, closure, **kwargs)

    def _step(
        self,
        optimizer: Optimizer,
        update: Update,
        base_step: Callable[..., Any],
        closure: Callable[[], Any] | None,
        **kwargs: Any,
    ) -> Any:
        """One ``optimizer.step``. The closure runs first, since the methods need its gradients."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
            kwargs["closure"] = _first_call_returns(loss, closure)
        torch_internals.note_step(optimizer)  # RDA never calls the base step.
        if self._is_real_update(optimizer):
            update(lambda: base_step(**kwargs))
        else:
            base_step(**kwargs)
        return loss

    def optimizer_state(self, name: str) -> dict[str, Any]:
        parameter, found = self._trained[name].parameter, {}
        states = self.optimizer.state.get(parameter, {})
        for key, state in states.items():
            if not isinstance(state, Tensor) or not state.ndim:
                found[key] = state
            elif not state.is_sparse and state.shape == parameter.shape:
                if state.stride() != parameter.stride():  # It was loaded from a run in another memory format.
                    alike = torch.empty_like(parameter, dtype=state.dtype, device=state.device)
                    states[key] = state = alike.copy_(state)
                own = (state.to_local() if hasattr(state, "to_local") else state).detach()
                found[key] = own.as_strided((own.numel(),), (1,))
        return found

    def weight_copies(self) -> dict[str, list[Tensor]] | None:
        if not self._copies.may_exist:
            return None
        copies = self._copies.by_weight()
        return {name: copies.get(entry.parameter, []) for name, entry in self._trained.items()}

    def hides_weight_copies(self) -> str | None:
        return self._copies.hidden_in()

    def is_stale(self) -> bool:
        return not self._trainable_ids() <= self._trainable

    def take_gradients(self) -> PerShard:
        gradients = PerShard()
        if self._scaler is not None:
            if getattr(self.optimizer, torch_internals.UNSCALES_ITS_GRADIENTS, False):
                self._scaler.unscale_(self.optimizer)  # Lightning leaves this to a fused optimizer.
            if not self.gradients_are_finite():
                return gradients
        self._harvest(gradients)
        return gradients

    def give_gradients(self, gradients: PerShard) -> None:
        for name, gradient in gradients.items():
            shard, parameter = self.shards[name], self._trained[name].parameter
            if shard.numel == 0 and parameter.numel() == 0:
                continue
            was_sparse = parameter.grad is not None and parameter.grad.is_sparse
            parameter.grad = torch.zeros_like(parameter)
            view = shard.gradient()
            assert view is not None
            view.copy_(gradient)
            if was_sparse:
                parameter.grad = parameter.grad.to_sparse(1)

    @contextmanager
    def _extra_passes(self) -> Iterator[None]:
        # Parameters outside the optimizer get gradients too, so all of the model's are put aside.
        parameters = self._parameters_with_gradients()
        stashed = [parameter.grad for parameter in parameters]
        self._loss_scale = 1.0 if self._scaler is None else self._scaler.get_scale()
        _clear(parameters)
        try:
            yield
        finally:
            for parameter, gradient in zip(parameters, stashed, strict=True):
                parameter.grad = gradient

    @torch.enable_grad()
    def _backward(self, run: Pass) -> None:
        if (loss := run()) is not None:
            _clear(trained.parameter for trained in self._trained.values())  # FSDP's offload brings old ones back.
            (loss * self._loss_scale).backward()

    def _add_gradient(self, total: PerShard, run: Pass) -> bool:
        self._backward(run)
        finite = self._scaler is None or self.gradients_are_finite()
        if finite:
            self._harvest(total, 1 / self._loss_scale)
        else:
            self._loss_scale /= 2
        _clear(trained.parameter for trained in self._trained.values())
        return finite

    def _harvest(self, total: PerShard, factor: float = 1.0) -> None:
        for name, shard in self.shards.items():
            gradient = shard.gradient()
            if gradient is None and self.shard_group is not None:
                gradient = torch.zeros_like(shard.weight())  # Another rank may have one.
            if gradient is not None:
                accumulate(total, name, gradient if factor == 1 else gradient * factor)

    def _parameters_with_gradients(self) -> list[nn.Parameter]:
        return [parameter for parameter in self._model.parameters() if parameter.requires_grad]

    def gradients_are_finite(self) -> bool:
        gradients = [gradient for shard in self.shards.values() if (gradient := shard.gradient()) is not None]
        bad = torch.zeros((), device=self.device)
        for gradient in gradients:
            bad += ~gradient.isfinite().all().to(self.device)
        # Whole replicas share one gradient, or take their extra passes apart, so they need not ask each other.
        return not (bad if self.shard_group is None else self.sum_over_ranks(bad))

    def _is_real_update(self, optimizer: Optimizer) -> bool:
        if torch_internals.step_only_makes_state(optimizer):
            return False
        # A GradScaler calls a fused optimizer even after an overflow, with the gradients still scaled.
        found_inf = getattr(optimizer, "found_inf", None)
        if found_inf is not None and self._overflowed_anywhere(optimizer, found_inf):
            return False
        gradients = [p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
        scale = getattr(optimizer, "grad_scale", None)
        if scale is not None:
            for gradient in gradients:
                gradient.div_(scale)
            vars(optimizer)["grad_scale"] = None
        return bool(gradients) or self.shard_group is not None

    def _overflowed_anywhere(self, optimizer: Optimizer, found_inf: Tensor | int) -> bool:
        """The scaler looks only at this rank's shard for a fused optimizer. All must skip, and lower their scale."""
        if self.shard_group is None:
            return bool(found_inf)
        if not self.sum_over_ranks(torch.as_tensor(found_inf, dtype=torch.float32).reshape(1).clone()):
            return False
        own_flags = [] if self._scaler is None else torch_internals.overflow_flags(self._scaler, optimizer)
        for flag in [found_inf, *own_flags]:
            if isinstance(flag, Tensor):
                flag.fill_(1)
        return True

    def _trainable_ids(self) -> set[int]:
        return {id(p) for group in self.optimizer.param_groups for p in group["params"] if p.requires_grad}


def _clear(parameters: Iterable[nn.Parameter]) -> None:
    for parameter in parameters:
        parameter.grad = None


def _first_call_returns(loss: Tensor | None, closure: Callable[[], Any]) -> Callable[[], Any]:
    """The closure for the base optimizer. Most call it once; L-BFGS calls it again at other points."""
    results = [loss]
    return lambda: results.pop() if results else closure()
