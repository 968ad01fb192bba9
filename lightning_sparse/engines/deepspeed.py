"""DeepSpeed ZeRO, stages 1 to 3, with or without CPU offload. The methods act on the fp32 master shards."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from types import MethodType
from typing import Any

import deepspeed
import torch
import torch.distributed as dist
from deepspeed.runtime.zero.partition_parameters import ZeroParamStatus
from torch import Tensor, nn

from lightning_sparse.engines.base import (
    Engine,
    Pass,
    PerShard,
    Placement,
    Shard,
    Update,
    accumulate,
    non_finite_gradient,
)
from lightning_sparse.engines.patching import replaced
from lightning_sparse.engines.replicated import whole_shard
from lightning_sparse.engines.stepping import Trained
from lightning_sparse.errors import SparsityError
from lightning_sparse.groups.names import named_parameters

SUPPORTED_VERSIONS = "0.20."


class _Stage12:
    """One flat master tensor per parameter group. Every rank holds all of the working weights."""

    def __init__(self, zero: Any) -> None:
        self.zero = zero
        self.is_bf16_optimizer = type(zero).__name__ == "BF16_Optimizer"
        self.flats = zero.fp32_groups_flat_partition if self.is_bf16_optimizer else zero.single_partition_of_fp32_groups
        self.param_groups = list(range(len(self.flats)))
        self.calls_per_step = 1 if self.is_bf16_optimizer else len(self.flats)
        self.shard_group = zero.dp_process_group

    def pieces(self) -> Iterator[tuple[nn.Parameter, int, int, int, int]]:
        """Each parameter, with its flat tensor, its start there, its start in the parameter and its length."""
        for flat, parameters in enumerate(self.zero.bf16_groups if self.is_bf16_optimizer else self.zero.bit16_groups):
            for parameter in parameters:
                if (mapping := parameter._hp_mapping) is None:
                    yield parameter, flat, 0, 0, 0
                else:
                    master, working = mapping.hp_fragment_address, mapping.lp_fragment_address
                    yield parameter, flat, master.start, working.start, working.numel

    def write_back(self, flat: int) -> None:
        rank = dist.get_rank(self.zero.real_dp_process_group[flat])
        self.zero.parallel_partitioned_bit16_groups[flat][rank].data.copy_(self.flats[flat].data)

    def publish(self) -> None:
        self.zero.update_lp_params()

    def after_first_step(self) -> None:
        # DeepSpeed links the optimizer's state at its first call, when we had not let the optimizer step yet.
        self.zero._hp_optimizer_states_linked = False


class _Stage3:
    """One flat master tensor per sub-group. The working weights are partitioned too."""

    def __init__(self, zero: Any) -> None:
        self.zero = zero
        self.flats = zero.fp32_partitioned_groups_flat
        self.param_groups = [zero.sub_group_to_group_id[flat] for flat in range(len(self.flats))]
        self.calls_per_step = len(self.flats)
        self.shard_group = zero.dp_process_group

    def pieces(self) -> Iterator[tuple[nn.Parameter, int, int, int, int]]:
        for parameters in self.zero.fp16_groups:
            for parameter in parameters:
                flat, start, _ = self.zero.grad_position[self.zero.get_param_id(parameter)]
                yield parameter, flat, start, *_partition(parameter)

    def write_back(self, flat: int) -> None:
        self.zero._reassign_or_swap_out_partitioned_parameters(flat)

    def publish(self) -> None:
        self.zero._partition_all_parameters()
        for flat in range(len(self.flats)):
            self.write_back(flat)
        self.zero._post_step(set())

    def after_first_step(self) -> None:
        pass


class ZeroEngine(Engine):
    """DeepSpeed calls the optimizer once per flat tensor, and a group can span several.

    So each call only notes its gradient, and the last one makes the whole update, before DeepSpeed gathers the weights.
    """

    def __init__(self, engine: Any) -> None:
        _check_supported(engine)
        self._engine, self._zero = engine, engine.optimizer
        self.optimizer = self._zero.optimizer
        self._stage = _Stage3(self._zero) if engine.zero_optimization_stage() == 3 else _Stage12(self._zero)
        # Lightning divides the loss by the number of accumulated batches, and so does DeepSpeed.
        self.gradient_scale = 1 / engine.gradient_accumulation_steps()
        self.zero_grad_drops_batches = engine.zero_optimization_stage() != 2
        self._gradients: list[Tensor | None] = [None] * len(self._stage.flats)
        self._given: PerShard | None = None
        self._patches = ExitStack()
        self._base_step, self._zero_step = self.optimizer.step, self._zero.step

        self.name = _name(engine.zero_optimization_stage())
        self._parameters = parameters = named_parameters(engine.module)
        names = {id(parameter): name for name, parameter in parameters.items()}
        self._places: dict[str, tuple[int, slice]] = {}
        shards = []
        for parameter, flat, start, offset, numel in self._stage.pieces():
            name, shape = names[id(parameter)], _full_shape(parameter)
            self._places[name] = flat, slice(start, start + numel)
            views = functools.partial(self._weight, name), functools.partial(self._gradient, name)
            order = tuple(range(len(shape)))
            shards.append(Shard(name, shape, order, offset, numel, self._stage.param_groups[flat], *views))
        shapes = {name: _full_shape(parameter) for name, parameter in parameters.items()}
        super().__init__(shards, shapes, self._stage.shard_group, engine.device)

    def _weight(self, name: str) -> Tensor:
        flat, part = self._places[name]
        return self._stage.flats[flat].detach()[part]

    def _gradient(self, name: str) -> Tensor | None:
        flat, part = self._places[name]
        gradient = self._gradients[flat]
        return None if gradient is None else gradient[part]

    def whole_weights(self, names: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        return ((name, _whole(self._parameters[name])) for name in names)

    def publish(self) -> None:
        self._stage.publish()

    def attach(self, update: Update) -> None:
        def step(_: Any, closure: None = None) -> None:
            if self._given is None:
                self._run_zero_step(lambda: update(self._step_all_flats))
            else:
                self._step_with_given_gradients(update)

        self._patches.enter_context(replaced(self._zero, "step", MethodType(step, self._zero)))
        # Otherwise stage 3 hands DeepSpeedCPUAdam gradients that are still scaled, and skips its own write-back.
        self._patches.enter_context(replaced(self._zero, "_grad_scale_for_cpu_adam", lambda *_: None))

    def detach(self) -> None:
        self._patches.close()

    def batches_since_update(self) -> int:
        return self._engine.micro_steps % self._engine.gradient_accumulation_steps()

    def _run_zero_step(self, action: Callable[[], None]) -> bool:
        """DeepSpeed's step, with ``action`` in place of the optimizer's. ``False`` if an overflow skipped it."""
        stage, all_groups, calls = self._stage, self.optimizer.param_groups, 0

        def note_gradient() -> None:
            nonlocal calls
            calls += 1
            for flat in range(len(stage.flats)) if stage.calls_per_step == 1 else [calls - 1]:
                self._gradients[flat] = stage.flats[flat].grad
            if calls == stage.calls_per_step:
                with self._param_groups(all_groups):
                    action()
                for flat in range(stage.calls_per_step - 1):
                    stage.write_back(flat)

        try:
            with replaced(self.optimizer, "step", note_gradient):
                self._zero_step()
        finally:
            self._gradients = [None] * len(stage.flats)
        if calls not in (0, stage.calls_per_step) or (calls == 0 and not self._zero.overflow):
            raise SparsityError(
                "DeepSpeed stepped in a way that lightning-sparse cannot follow, so no sparsity was applied. "
                "Use plain ZeRO stage 1, 2 or 3."
            )
        return calls > 0

    @contextmanager
    def _param_groups(self, groups: list[dict[str, Any]]) -> Iterator[None]:
        narrowed, self.optimizer.param_groups = self.optimizer.param_groups, groups
        try:
            yield
        finally:
            self.optimizer.param_groups = narrowed

    def _step_all_flats(self) -> None:
        stage, groups = self._stage, self.optimizer.param_groups
        is_first = not any(self.optimizer.state.values())
        listed, held = [group["params"] for group in groups], [flat.grad for flat in stage.flats]
        for index, group in enumerate(groups):
            group["params"] = [
                flat for flat, owner in zip(stage.flats, stage.param_groups, strict=True) if owner == index
            ]
        for flat, gradient in zip(stage.flats, self._gradients, strict=True):
            flat.grad = gradient
        self._base_step()
        for group, parameters in zip(groups, listed, strict=True):
            group["params"] = parameters
        for flat, gradient in zip(stage.flats, held, strict=True):
            flat.grad = gradient
        if is_first:
            stage.after_first_step()

    def take_gradients(self) -> PerShard:
        gradients = PerShard()
        self._collect(gradients)
        self._given = PerShard()  # DeepSpeed has spent its gradients, so its own step must not run again.
        return gradients

    def give_gradients(self, gradients: PerShard) -> None:
        self._given = gradients

    def _step_with_given_gradients(self, update: Update) -> None:
        given, self._given = self._given, None
        self._zero.overflow = not given
        if not given:
            return
        flats = [torch.zeros_like(flat) for flat in self._stage.flats]
        for name, (flat, part) in self._places.items():
            flats[flat][part] = given.pop(name)
        if self._zero.clip_grad > 0:
            norm = self.sum_over_shards(torch.stack([flat.square().sum() for flat in flats]).sum()).sqrt()
            torch._foreach_mul_(flats, (self._zero.clip_grad / (norm + 1e-6)).clamp(max=1))
        self._gradients = list(flats)
        update(self._step_all_flats)
        self._gradients = [None] * len(flats)
        self._stage.publish()

    def _collect(self, total: PerShard) -> bool:
        """Read the reduced gradients, unclipped, through a step that changes nothing."""

        def add() -> None:
            for name in self.shards:
                gradient = self._gradient(name)
                assert gradient is not None
                accumulate(total, name, gradient)

        with replaced(self._zero, "clip_grad", 0.0):
            collected = self._run_zero_step(add)
        self._zero.zero_grad()
        return collected

    @contextmanager
    def _extra_passes(self) -> Iterator[None]:
        with ExitStack() as undo:
            if hasattr(self._zero, "loss_scaler"):
                undo.enter_context(replaced(self._zero, "loss_scaler", copy.copy(self._zero.loss_scaler)))
            undo.enter_context(replaced(self._engine, "losses", None))
            self._engine.set_gradient_accumulation_boundary(True)
            undo.callback(setattr, self._engine, "_is_gradient_accumulation_boundary", None)
            yield

    def _add_gradient(self, total: PerShard, run: Pass) -> bool:
        with torch.enable_grad():
            self._engine.backward(run(), scale_wrt_gas=False)
        if self._collect(total):
            return True
        if not getattr(self._zero, "dynamic_loss_scale", False):
            raise non_finite_gradient()
        return False

    def _load(self, point: PerShard) -> None:
        super()._load(point)
        self._stage.publish()


def is_partitioned(model: nn.Module) -> bool:
    return any(hasattr(parameter, "ds_tensor") for parameter in model.parameters())


class _PartitionedPlacement(Placement):
    def __init__(self, parameters: Mapping[str, nn.Parameter]) -> None:
        self.name, self._parameters = _name(3), parameters
        first: Any = next(parameter for parameter in parameters.values() if hasattr(parameter, "ds_tensor"))
        shards = [_working_shard(name, parameter, first.ds_process_group) for name, parameter in parameters.items()]
        shapes = {shard.name: shard.shape for shard in shards}
        super().__init__(shards, shapes, first.ds_process_group or dist.group.WORLD, first.device)

    def whole_weights(self, names: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
        return ((name, _whole(self._parameters[name])) for name in names)


def partitioned_placement(model: nn.Module) -> Placement:
    """Stage 3's working weights."""
    return _PartitionedPlacement(named_parameters(model))


def _name(stage: int) -> str:
    return f"DeepSpeed {deepspeed.__version__} (ZeRO stage {int(stage)})"


def _whole(parameter: Any) -> Tensor:
    """What forward would read. The parameter stays as it is: partitioned, being prefetched, or persistent."""
    if not hasattr(parameter, "ds_tensor") or parameter.ds_status == ZeroParamStatus.AVAILABLE:
        return parameter.data
    held = parameter.data
    with replaced(parameter, "ds_status", ZeroParamStatus.NOT_AVAILABLE):
        parameter.all_gather()
    whole, parameter.data = parameter.data, held
    return whole


def _working_shard(name: str, parameter: Any, group: Any) -> Shard:
    if not hasattr(parameter, "ds_tensor"):
        whole = whole_shard(name, Trained(parameter, 0))
        numel = whole.numel if dist.get_rank(group) == 0 else 0
        return Shard(name, whole.shape, whole.order, 0, numel, 0, lambda: whole.weight()[:numel], lambda: None)
    shape, (offset, numel) = _full_shape(parameter), _partition(parameter)
    order = tuple(range(len(shape)))
    return Shard(name, shape, order, offset, numel, 0, lambda: parameter.ds_tensor.detach()[:numel], lambda: None)


def _partition(parameter: Any) -> tuple[int, int]:
    """This rank's offset in a stage-3 parameter, and its length without padding."""
    size = parameter.ds_tensor.ds_numel
    offset = min(dist.get_rank(parameter.ds_process_group) * size, parameter.ds_numel)
    return offset, min(size, parameter.ds_numel - offset)


def _full_shape(parameter: nn.Parameter) -> tuple[int, ...]:
    return tuple(getattr(parameter, "ds_shape", parameter.shape))


def _check_supported(engine: Any) -> None:
    if not deepspeed.__version__.startswith(SUPPORTED_VERSIONS):
        raise SparsityError(
            f"DeepSpeed {deepspeed.__version__} is not supported, because its private layout of shards may differ. "
            f"Install deepspeed=={SUPPORTED_VERSIONS}*."
        )
    zero, known = engine.optimizer, ("DeepSpeedZeroOptimizer", "DeepSpeedZeroOptimizer_Stage3", "BF16_Optimizer")
    modes = {
        "ZeRO stage 0": not engine.zero_optimization(),
        "pipeline parallelism": engine.pipeline_parallelism,
        "tensor or sequence parallelism": engine.mpu is not None or engine.autotp_size() > 1,
        "expert parallelism": engine.has_moe_layers,
        "NVMe offload": getattr(zero, "swap_optimizer", False) or getattr(zero, "params_in_nvme_and_cpu", False),
        "partial offload (ratio < 1)": getattr(zero, "offload_optimizer", False) and zero.partial_offload != 1,
        "quantized weights": engine.zero_quantized_weights(),
        "torch_autocast with a GradScaler": getattr(zero, "torch_autocast_gradscaler", None) is not None,
        "Muon": any(getattr(parameter, "use_muon", False) for parameter in engine.module.parameters()),
        "decoupled checkpointing": engine.checkpoint_engine.is_decoupled(),
        "unmanaged gradient accumulation": not engine.managed_gradient_accumulation(),
        f"the optimizer {type(zero).__name__}": type(zero).__name__ not in known,
    }
    for mode, in_use in modes.items():
        if in_use:
            raise SparsityError(
                f"DeepSpeed with {mode} is not supported. Use ZeRO stage 1, 2 or 3, with CPU offload if you need it."
            )
