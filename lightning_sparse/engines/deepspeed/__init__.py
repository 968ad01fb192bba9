"""DeepSpeed ZeRO, stages 1 to 3, with or without CPU offload. All private attributes are in ``internals``."""

from lightning_sparse.engines.deepspeed.engine import ZeroEngine, adopt_full_weights
from lightning_sparse.engines.deepspeed.partitioned import is_partitioned, partitioned_placement
from lightning_sparse.engines.deepspeed.settings import check_strategy

__all__ = ["ZeroEngine", "adopt_full_weights", "check_strategy", "is_partitioned", "partitioned_placement"]
