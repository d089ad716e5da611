"""Set-ups in which a step would go wrong in silence, and is refused."""

from __future__ import annotations

from typing import Any

import torch

from ..batch.sharding import has_other_ranks


def check_set_up(groups: list[dict[str, Any]]) -> None:
    if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "NewtonCG.step() cannot be captured in a CUDA graph: a replay would keep this step's "
            "lr and skip the work that is done only now and then. Capture the forward and backward "
            "passes, and call step() after graph.replay()."
        )
    if has_other_ranks() and any(
        hasattr(p, "_fsdp_flattened") for g in groups for p in g["params"]
    ):
        raise TypeError(
            "The model is wrapped in FullyShardedDataParallel, which hides the weights' shapes and "
            "their other shards, so each rank would step at a rate of its own. Use "
            "torch.distributed.fsdp.fully_shard or DistributedDataParallel."
        )
