"""Parameters that are DTensors, as under FSDP2 and tensor parallelism."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..data.shards import needs_gpu


def has_other_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def is_sharded(tensor: Any) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # Importing it would take a second.
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This rank's part. Writing to it changes the tensor."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def sum_over(groups: list[Any], tensor: Tensor) -> Tensor:
    """In place, over each of these process groups in turn."""
    for group in groups:
        if needs_gpu(group, tensor):  # As under CPU offload.
            tensor.copy_(sum_over([group], tensor.cuda()))
        else:
            dist.all_reduce(tensor, group=group)
    return tensor


class Cut(NamedTuple):
    """An axis is cut into `count` chunks, one for each rank along one dimension of the mesh."""

    axis: int
    count: int  # type: ignore[assignment]
    own: int
    mesh_dim: int


class Sharding(NamedTuple):
    """How a tensor is spread over the ranks. Without a mesh it is a plain tensor."""

    cuts: tuple[Cut, ...] = ()
    mesh: Any = None
    placements: tuple[Any, ...] = ()

    @classmethod
    def of(cls, tensor: Any) -> Sharding:
        if not is_sharded(tensor):
            return UNSHARDED
        mesh, placements = tensor.device_mesh, tensor.placements
        cuts = [
            Cut(how.dim, mesh.size(i), mesh.get_coordinate()[i], i)
            for i, how in enumerate(placements)
            if hasattr(how, "dim")
        ]
        # A strided shard is cut from what the plain ones leave.
        cuts.sort(key=lambda cut: hasattr(placements[cut.mesh_dim], "split_factor"))
        return cls(tuple(cuts), mesh, placements)

    @property
    def shards(self) -> int:
        return math.prod(cut.count for cut in self.cuts)

    @property
    def groups(self) -> list[Any]:
        return [self.mesh.get_group(cut.mesh_dim) for cut in self.cuts if cut.count > 1]

    def along(self, axes: Collection[int]) -> Sharding:
        """The sharding of a tensor that has only these of the axes in common with ours."""
        cuts = tuple(cut for cut in self.cuts if cut.axis in axes)
        return self if cuts == self.cuts else Sharding(cuts, self.mesh, self.placements)

    def stacked(self) -> Sharding:
        """The sharding of a stack of such tensors."""
        return Sharding(tuple(cut._replace(axis=cut.axis + 1) for cut in self.cuts), self.mesh)

    def total(self, summand: Tensor) -> Tensor:
        """The sum over the shards, in place."""
        return sum_over(self.groups, summand)

    def part(self, whole: Tensor) -> Tensor:
        """A view of this rank's part."""
        for axis, count, own, _ in self.cuts:
            size = whole.shape[axis]
            chunk = -(-size // count)
            start = min(own * chunk, size)
            whole = whole.narrow(axis, start, min(chunk, size - start))
        return whole

    def among_zeros(self, part: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The whole tensor, with zeros in place of the other ranks' parts."""
        if not self.cuts:
            return part.reshape(shape)
        whole = part.new_zeros(shape)
        own = self.part(whole)
        own.copy_(part.reshape(own.shape))
        return whole

    def whole(self, part: Tensor, shape: tuple[int, ...]) -> Tensor:
        return self.total(self.among_zeros(part, shape))

    def wrapped(self, part: Tensor, shape: tuple[int, ...]) -> Tensor:
        """A DTensor, which `torch.distributed.checkpoint` can load on any number of ranks."""
        if self.mesh is None:
            return part
        from torch.distributed.tensor import DTensor, Replicate

        kept = {cut.mesh_dim for cut in self.cuts}
        placements = [how if i in kept else Replicate() for i, how in enumerate(self.placements)]
        like = torch.empty(shape, device="meta")
        options: Any = {"run_check": False, "shape": like.shape, "stride": like.stride()}
        tensor: Any = DTensor.from_local(part, self.mesh, placements, **options)
        tensor._local_tensor = part  # Under CPU offload, `from_local` has copied it to the GPU.
        return tensor


UNSHARDED = Sharding()
