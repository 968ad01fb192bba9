"""What a cluster adds to the device: collectives that take only its tensors, accelerators and strategies."""

import functools
import os
import warnings

import torch
import torch.distributed as dist
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import DDPStrategy, FSDPStrategy, ModelParallelStrategy, SingleDeviceStrategy
from torch.utils._pytree import tree_leaves

import lightning_sparse as ls
from tests.helpers.engines import TIMEOUT
from tests.helpers.second_device import NAME, on_host, overload

BACKEND = "simccl"

_COLLECTIVES = ["allreduce_", "allreduce_coalesced_", "reduce_", "broadcast_", "gather_", "scatter_", "send", "recv_"]
_COLLECTIVES += ["allgather_", "_allgather_base_", "allgather_into_tensor_coalesced_", "alltoall_base_"]
_COLLECTIVES += ["reduce_scatter_", "_reduce_scatter_base_", "reduce_scatter_tensor_coalesced_"]
_libraries = []


class SimAccelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device.type == NAME

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device(NAME, 0)] * devices

    @staticmethod
    def name():
        return NAME


class SimDDPStrategy(DDPStrategy):
    def determine_ddp_device_ids(self):
        return None  # With ids, Lightning opens a CUDA stream.


class SimFSDPStrategy(FSDPStrategy):
    """Lightning lets only a subclass run without a GPU."""


class SimDeepSpeedStrategy(ls.CPUDeepSpeedStrategy):
    """Lightning's own refuses every accelerator but CUDA."""

    root_device = DDPStrategy.root_device
    setup_environment = DDPStrategy.setup_environment


def placed(device, engine=None):
    """The Trainer's options for ``"cpu"`` or ``"sim"``: in one process, or under an engine on all ranks."""
    if engine is None and device == "cpu":
        return {"accelerator": "cpu"}
    if engine is None:
        return {"accelerator": SimAccelerator(), "strategy": SingleDeviceStrategy(torch.device(NAME, 0))}
    assert device == NAME
    nodes = int(os.environ["WORLD_SIZE"])
    return {"accelerator": SimAccelerator(), "strategy": _strategy(engine, nodes), "devices": 1, "num_nodes": nodes}


def _strategy(engine, ranks):
    options = {"process_group_backend": BACKEND, "timeout": TIMEOUT}
    if engine == "ddp":
        return SimDDPStrategy(**options)
    if engine == "fsdp1":
        return SimFSDPStrategy(auto_wrap_policy={torch.nn.Linear}, **options)
    if engine == "fsdp2":
        return ModelParallelStrategy(data_parallel_size=ranks, tensor_parallel_size=1, **options)
    offload = engine.endswith("offload")
    sizes = {"sub_group_size": 2000, "reduce_bucket_size": 5000, "allgather_bucket_size": 5000}
    made = SimDeepSpeedStrategy(
        stage=int(engine[4]),
        offload_optimizer=offload,
        offload_parameters=offload and engine[4] == "3",
        **sizes,
        **options,
    )
    made.config["zero_optimization"] |= {"stage3_param_persistence_threshold": 10}
    return made


def join():
    """Make this rank a node with one device, in a process group that has no backend for the CPU, as under NCCL."""
    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1", GROUP_RANK=os.environ["RANK"])
    dist.Backend.register_backend(BACKEND, dist.ProcessGroupGloo, devices=[NAME])
    _libraries.append(library := torch.library.Library("c10d", "IMPL"))
    with warnings.catch_warnings(action="ignore"):
        for name in [*_COLLECTIVES, "barrier"]:
            library.impl(name, functools.partial(_through_gloo, overload(torch.ops.c10d, name)), "PrivateUse1")
    dist.init_process_group(BACKEND, timeout=TIMEOUT)
    _give_deepspeed_the_device()


def _through_gloo(collective, *args, **kwargs):
    """Run a collective on the values themselves, in a twin of its group whose gloo backend serves the CPU."""
    if any(isinstance(leaf, torch.Tensor) and leaf.is_cpu for leaf in tree_leaves(args)):
        raise RuntimeError(f"Tensors must be on {NAME}")
    host = list(on_host(args))
    position = [argument.name for argument in collective._schema.arguments].index("process_group")
    host[position] = _twin(dist.ProcessGroup.unbox(args[position])).boxed()
    result = collective(*host, **kwargs)
    return (args[0], result[1]) if isinstance(result, tuple) else result


@functools.cache
def _twin(group):
    twin = dist.ProcessGroup(dist.HashStore(), group.rank(), group.size())
    twin._register_backend(torch.device("cpu"), twin.BackendType.GLOO, group._get_backend(torch.device(NAME)))
    return twin


def _give_deepspeed_the_device():
    import deepspeed
    from deepspeed.accelerator.cpu_accelerator import CPU_Accelerator

    class Accelerator(CPU_Accelerator):
        def device_name(self, device_index=None):
            return NAME if device_index is None else f"{NAME}:0"

        def current_device_name(self):
            return f"{NAME}:0"

        def current_device(self):
            return 0

        def communication_backend_name(self):
            return BACKEND

        def on_accelerator(self, tensor):
            return tensor.device.type == NAME

    def typed(dtype):
        return staticmethod(lambda values: torch.tensor(values, dtype=dtype, device=NAME))

    for kind, dtype in {"Float": torch.float32, "Byte": torch.uint8, "Int": torch.int32, "Long": torch.int64}.items():
        setattr(Accelerator, f"{kind}Tensor", typed(dtype))
    deepspeed.accelerator.set_accelerator(Accelerator())
