"""Parameters that are DTensors, as under FSDP2. A rank treats its shard as a matrix of its own."""

from __future__ import annotations

import sys
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor


def has_other_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # Importing it would take a second.
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This rank's part, with at least one axis. Writing to it changes the tensor."""
    tensor = tensor.to_local() if is_sharded(tensor) else tensor
    return tensor if tensor.ndim else tensor[None]


def whole(tensor: Any) -> Tensor:
    """All ranks must call it."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def gradient_of(parameter: Any) -> Tensor:
    """Dense, and placed as the parameter is. Sequence parallelism leaves each rank a summand."""
    gradient = parameter.grad
    if is_sharded(gradient) and gradient.placements != parameter.placements:
        return gradient.redistribute(placements=parameter.placements)
    return gradient.to_dense() if gradient.is_sparse else gradient


def padded(tensor: Any) -> Tensor:
    """This rank's part, with zeros added to give it the same shape on all ranks."""
    part = local(tensor)
    if not is_sharded(tensor):
        return part
    shape = list(tensor.shape or (1,))
    for ranks, placement in zip(tensor.device_mesh.shape, tensor.placements, strict=True):
        if placement.is_shard():
            shape[placement.dim] = -(-shape[placement.dim] // ranks)
    missing = [full - own for full, own in zip(shape, part.shape, strict=True)]
    return F.pad(part, [n for count in missing[::-1] for n in (0, count)]) if any(missing) else part


def cut(piece: Tensor, part: Tensor) -> Tensor:
    """`piece` without the padding that `part` was given."""
    return piece[tuple(map(slice, part.shape))]


def like_parameter(state: Tensor, parameter: Any) -> Tensor:
    """A rank's state as a part of one DTensor, which `torch.distributed.checkpoint` saves whole."""
    if not is_sharded(parameter):
        return state
    from torch.distributed.tensor import DTensor, Shard

    placements = [p if p.is_replicate() else Shard(0) for p in parameter.placements]
    shared: Any = DTensor.from_local(state, parameter.device_mesh, placements, run_check=False)
    shared._local_tensor = state  # Under CPU offload, `from_local` has copied it to the GPU.
    return shared


def shard_groups(parameters: list[Any]) -> list[Any]:
    """The process groups over which the most widely sharded parameter is spread."""
    spreads = (
        [p.device_mesh.get_group(i) for i, how in enumerate(p.placements) if not how.is_replicate()]
        for p in filter(is_sharded, parameters)
    )
    return max(spreads, key=len, default=[])


def total(numbers: list[Tensor], groups: list[Any]) -> list[Tensor]:
    """Each number, summed over the shards."""
    if not groups:
        return numbers
    stacked = torch.stack(numbers)
    for group in groups:
        dist.all_reduce(stacked, group=group)
    return list(stacked)
