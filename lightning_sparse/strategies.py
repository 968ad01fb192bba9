"""A strategy that runs the real DeepSpeed engine without a GPU."""

import os
from typing import Any

import torch
from pytorch_lightning.strategies import DDPStrategy, DeepSpeedStrategy, StrategyRegistry
from typing_extensions import override

from lightning_sparse.errors import SparsityError, import_extra


class CPUDeepSpeedStrategy(DeepSpeedStrategy):
    """``DeepSpeedStrategy`` on CPU processes and gloo, in fp32 or bf16, for trying a ZeRO configuration on a laptop.

    It takes the stock strategy's arguments. On GPUs, use the stock strategy.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        os.environ.setdefault("DS_ACCELERATOR", "cpu")
        # DeepSpeed would spend minutes compiling a shared-memory transport that gloo makes unnecessary.
        import_extra("deepspeed.ops", "deepspeed").__compatible_ops__["deepspeed_shm_comm"] = False
        from lightning_sparse.engines.deepspeed.internals import gather_in_turn_on_gloo

        gather_in_turn_on_gloo()
        super().__init__(*args, **kwargs)
        if self.config is not None:
            # Offload works with any torch optimizer; DeepSpeed's own needs a compiler.
            self.config.setdefault("zero_force_ds_cpu_optimizer", False)

    @property
    @override
    def root_device(self) -> torch.device:
        return torch.device("cpu", self.local_rank)  # DeepSpeed takes the local rank from the index.

    @override
    def setup_environment(self) -> None:
        if any(device.type != "cpu" for device in self.parallel_devices or ()):
            raise SparsityError(
                "CPUDeepSpeedStrategy is for accelerator='cpu'. On GPUs, use strategy='deepspeed_stage_2'."
            )
        DDPStrategy.setup_environment(self)

    @override
    def setup_distributed(self) -> None:
        self.set_world_ranks()
        self._init_deepspeed_distributed()


for _stage in (1, 2, 3):
    StrategyRegistry.register(
        f"deepspeed_cpu_stage_{_stage}", CPUDeepSpeedStrategy, f"ZeRO stage {_stage} on CPU", True, stage=_stage
    )
