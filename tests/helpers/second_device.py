"""``sim``: a device that holds real values and, like CUDA, refuses to mix with the CPU.

Its tensors are ordinary ones of torch's spare backend. Their storage has an address that points nowhere, and keeps
the values in a CPU storage on the side. An operator checks where its operands are, then runs the CPU's kernel.

:func:`install` changes the process for good, so call it only in one that ``tests.helpers.launching`` started.
"""

import contextlib
import functools
import itertools
import os
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

NAME = "sim"
IS_POSSIBLE = hasattr(torch._C, "_acc")
WHY_NOT = "this torch, like 2.9, cannot have a backend that is written in Python"

aten = torch.ops.aten
_KEY = "PrivateUse1"
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_ADDRESSES = itertools.count(2**62, 2**32)  # No process can map these.
_VIEWS = ["as_strided", "view", "view.dtype", "_reshape_alias", "unfold", "set_.source_Storage_storage_offset"]
# By default these would go to kernels that a real backend must write, or take a much longer way.
_WHOLE = ["empty.memory_format", "empty_strided", "copy_", "_to_copy", "convolution", "convolution_backward"]
_WHOLE += ["native_layer_norm", "native_group_norm", "add.Tensor", "sub.Tensor", "mul.Tensor", "div.Tensor", "cat"]
_WHOLE += ["sum.dim_IntList", "pow.Tensor_Scalar", "sqrt", "mm", "addmm", "tanh", "tanh_backward", "clone"]
_COPIES = {aten.copy_, aten._to_copy}
_INDEXING = {aten.index, aten.index_put_, aten._index_put_impl_}
_TAKE_A_CPU_SCALAR = {
    aten.fill_,
    aten.masked_fill_,
    aten.index_fill_,
    aten.where,
    aten._fused_adamw_,
    aten._fused_adam_,
}
_IN_LOW_PRECISION = ["linear", "matmul", "mm", "bmm", "addmm", "conv2d", "scaled_dot_product_attention"]
_IN_FP32 = ["layer_norm", "cross_entropy_loss", "mse_loss", "kl_div"]
_WAIT_FOR_VALUES = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount}
_libraries = []


class _Stream(torch.cpu.Stream):
    def synchronize(self):
        pass


class Module:
    """``torch.sim``. Work is done at once, so streams and events do nothing."""

    generator = torch.Generator()
    waits = 0
    """How often the host has needed a value from the device. A GPU's queue would have run dry each time."""
    Stream, Event = _Stream, torch.cpu.Event

    def current_stream(self, device=None):
        return _Stream()

    def stream(self, stream):
        return contextlib.nullcontext()

    def is_available(self):
        return True

    is_initialized = is_available

    def _is_in_bad_fork(self):
        return False

    def device_count(self):
        return 1

    def current_device(self):
        return 0

    def set_device(self, device):
        pass

    def device(self, device):
        return contextlib.nullcontext()

    def synchronize(self, device=None):
        pass

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)


@functools.cache
def install():
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

    _setup_privateuseone_for_python_backend(NAME, Module())
    os.environ["USE_HUB_KERNELS"] = "0"  # Transformers would look for kernels for this device, and knows no such name.
    everything, operators = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _libraries.extend([everything, operators])
    everything.fallback(_run, _KEY)
    for name in _WHOLE:
        operators.impl(name, functools.partial(_run, overload(aten, name)), _KEY)
    for name in _VIEWS:  # Their kernels touch no values.
        operators.impl(name, functools.partial(overload(aten, name).redispatch, _CPU_KERNEL), _KEY)
    operators.impl("set_.source_Storage", _set_to_whole_storage, _KEY)
    with warnings.catch_warnings(action="ignore"):
        # As between the CPU and CUDA, `module.to` keeps each Parameter object, and with it ties and optimizers.
        operators.impl("_has_compatible_shallow_copy_type", _both_dense, "CompositeImplicitAutograd")
    _allocate_storages_in_python()
    # A backend written in Python cannot supply these two.
    torch.accelerator.synchronize, Tensor.record_stream = torch.sim.synchronize, lambda tensor, stream: None
    everything.fallback(torch.library.fallthrough_kernel, f"Autocast{_KEY}")
    for names, dtype in [(_IN_LOW_PRECISION, None), (_IN_FP32, torch.float32)]:
        for name in names:
            operators.impl(name, functools.partial(_autocast, overload(aten, name), dtype), f"Autocast{_KEY}")


def _autocast(operator, dtype, *args, **kwargs):
    dtype = dtype or torch.get_autocast_dtype(NAME)

    def cast(value):
        is_eligible = isinstance(value, Tensor) and value.is_floating_point() and value.dtype != torch.float64
        return value.to(dtype) if is_eligible and not value.is_cpu else value

    with torch.autocast(NAME, enabled=False):
        return operator(*map(cast, args), **kwargs)


def _allocate_storages_in_python():
    """The backend has no allocator, which ``deepcopy``, ``torch.load`` and FSDP would ask for a storage."""
    kind = torch.UntypedStorage
    clone, to, resize = kind.clone, kind.to, kind.resize_

    def cloned(self):
        return _storage_for(clone(self.values)) if self.device.type == NAME else clone(self)

    def moved(self, *, device, non_blocking=False):
        if torch.device(device).type == NAME:
            return _storage_for(clone(self.cpu()))
        return to(self, device=device, non_blocking=non_blocking)

    def resized(self, size):
        if self.device.type != NAME:
            return resize(self, size)
        self._swap_data_ptr_(_storage_for(resize(self.values, size)))
        return self

    kind.clone, kind.to, kind.resize_ = cloned, moved, resized


def overload(namespace, name):
    packet, _, variant = name.partition(".")
    return getattr(getattr(namespace, packet), variant or "default")


def on_host(value):
    """CPU tensors that share the values of those on the device."""
    if isinstance(value, Tensor) and not value.is_cpu:
        memory = getattr(value.untyped_storage(), "values", None)
        host = torch.empty(0, dtype=value.dtype, device="cpu")
        if memory is None:
            return host.view(value.shape)
        return host.set_(memory, value.storage_offset(), value.shape, value.stride())
    if isinstance(value, list | tuple):
        return type(value)(map(on_host, value))
    return torch.device("cpu") if isinstance(value, torch.device) else value


def _on_device(value):
    if isinstance(value, Tensor):
        return _point_at(torch._C._acc.create_empty_tensor((0,), value.dtype), value)
    return type(value)(map(_on_device, value)) if isinstance(value, list | tuple) else value


def _point_at(tensor, host):
    storage, layout = _storage_for(host.untyped_storage()), (host.storage_offset(), host.shape, host.stride())
    aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, tensor, storage, *layout)
    return tensor


def _storage_for(memory):
    storage = torch._C._construct_storage_from_data_pointer(next(_ADDRESSES), torch.device(NAME, 0), memory.nbytes())
    storage.values = memory
    return storage


def _set_to_whole_storage(tensor, storage):
    return tensor.set_(storage, 0, (storage.nbytes() // tensor.element_size(),), (1,))


def _both_dense(left, right):
    kinds = {left.device.type, right.device.type}
    keys = [torch._C._dispatch_keys(tensor) for tensor in (left, right)]
    plain = all(key.has(torch._C.DispatchKey.Dense) for key in keys)
    return (plain and kinds <= {"cpu", NAME}) or (len(kinds) == 1 and left.layout == right.layout)


class _Signature(NamedTuple):
    names: list[str]
    written: list[str]
    only_tensors: list[str]
    returned: list[str | None]
    """For each result, the argument that it is, if any."""
    is_random: bool


@functools.cache
def _signature(operator):
    arguments = operator._schema.arguments
    written = [a for a in arguments if a.alias_info is not None and a.alias_info.is_write]
    returned = [
        next((a.name for a in written if r.alias_info and a.alias_info.before_set == r.alias_info.before_set), None)
        for r in operator._schema.returns
    ]
    is_random = torch.Tag.nondeterministic_seeded in operator.tags
    takes_numbers = torch._C._should_allow_numbers_as_tensors(operator.overloadpacket.__name__)
    tensors = [] if takes_numbers else [a.name for a in arguments if isinstance(a.type, torch.TensorType)]
    return _Signature([a.name for a in arguments], [a.name for a in written], tensors, returned, is_random)


def _run(operator, *args, **kwargs):
    names, written, only_tensors, returned, is_random = _signature(operator)
    given = dict(zip(names, args, strict=False)) | kwargs
    if operator.overloadpacket not in _COPIES:
        _refuse_the_cpu(operator, given, written)
    to_cpu = kwargs.get("device") is not None and kwargs["device"].type != NAME
    is_read = to_cpu or (operator is aten.copy_.default and args[0].is_cpu)
    Module.waits += is_read or operator.overloadpacket in _WAIT_FOR_VALUES
    host = {name: on_host(value) for name, value in given.items()}
    for name in only_tensors:
        if isinstance(host.get(name), int | float):  # The dispatcher has unwrapped it.
            host[name] = torch.from_numpy(np.array(host[name]))
    with _own_random_stream() if is_random else contextlib.nullcontext():
        result = operator(*(host[name] for name in names[: len(args)]), **{name: host[name] for name in kwargs})
    for name in written:
        tensor = given.get(name)
        if isinstance(tensor, Tensor) and (tensor.shape, tensor.stride()) != (host[name].shape, host[name].stride()):
            _point_at(tensor, host[name])
    if not returned or to_cpu:
        return result
    parts = zip(returned, result if len(returned) > 1 else [result], strict=True)
    results = tuple(_on_device(part) if name is None else given[name] for name, part in parts)
    return results if len(returned) > 1 else results[0]


def _refuse_the_cpu(operator, given, written):
    packet = operator.overloadpacket
    for name, value in given.items():
        if name == "generator" and value is not None:
            raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
        for tensor in value if isinstance(value, list | tuple) else [value]:
            if not isinstance(tensor, Tensor) or not tensor.is_cpu:
                continue
            is_index = packet in _INDEXING and name == "indices"
            is_scalar = tensor.ndim == 0 and name not in written and (name == "values" or _takes_cpu_scalars(packet))
            if not is_index and not is_scalar:
                raise RuntimeError(
                    f"Expected all tensors to be on the same device, but {operator} found {NAME}:0 and cpu ({name})"
                )


def _takes_cpu_scalars(packet):
    is_pointwise = any(torch.Tag.pointwise in getattr(packet, name).tags for name in packet.overloads())
    return is_pointwise or packet in _TAKE_A_CPU_SCALAR


@contextlib.contextmanager
def _own_random_stream():
    cpu = torch.get_rng_state()
    torch.set_rng_state(Module.generator.get_state())
    try:
        yield
    finally:
        Module.generator.set_state(torch.get_rng_state())
        torch.set_rng_state(cpu)
