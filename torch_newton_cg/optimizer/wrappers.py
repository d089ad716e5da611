"""What a model's wrappers and a loader's samplers say about the process group."""

from __future__ import annotations

from typing import Any

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..data.samplers import is_distributed

COMPILED = "_orig_mod"  # The name under which `torch.compile` holds its module.


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside DDP and `torch.compile`, neither of which a finite sum uses."""
    if isinstance(model, DistributedDataParallel):
        return unwrapped(model.module)
    inner = dict(model.named_children()).get(COMPILED)
    return model if inner is None else unwrapped(inner)


def implied_group(model: nn.Module, data: Any) -> Any:
    for module in model.modules():
        if isinstance(module, DistributedDataParallel):
            return module.process_group
    is_loader = hasattr(data, "collate_fn")
    if is_loader and dist.is_available() and dist.is_initialized() and is_distributed(data):
        return dist.group.WORLD
    return None
