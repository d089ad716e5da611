"""A stack of matrices, with room to rotate them in place."""

from __future__ import annotations

import torch
from torch import Tensor

from .basis import Basis, Side
from .layout import Layout
from .scalars import Number

# Working memory up to this many numbers is kept between steps. On a CPU, fresh memory can cost more
# than the arithmetic that is done in it.
LARGEST_KEPT = 2**22


class Block:
    """`whole` holds the matrices' coordinates. Before a rotation and after it, `matrices` do."""

    def __init__(self, whole: Tensor, layout: Layout, bases: dict[str, Basis]) -> None:
        rows, columns = layout.matrix
        self.whole, self.matrices = whole, whole[:, -rows:, -columns:]
        views = {"right": whole[:, -rows:], "left": whole.mT}
        self.sides = [Side(bases[name], view) for name, view in views.items() if name in bases]

    def rotate(self, weight: Number | None = None) -> None:
        for side in self.sides:
            side.rotate(weight)

    def rotate_back(self) -> None:
        for side in reversed(self.sides):
            side.rotate_back()


class Workspace:
    """Working memory that the buckets use one after another."""

    def __init__(self) -> None:
        self._memory: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def pair_like(self, tensor: Tensor) -> tuple[Tensor, Tensor]:
        """Two tensors of this shape. Asking for the largest shape first saves memory."""
        key, size = (tensor.device, tensor.dtype), 2 * tensor.numel()
        if key not in self._memory or len(self._memory[key]) < size:
            memory = tensor.new_empty(size)
            if self.keeps(tensor):
                self._memory[key] = memory
        else:
            memory = self._memory[key]
        first, second = memory[:size].view(2, *tensor.shape)
        return first, second

    def keeps(self, tensor: Tensor) -> bool:
        return tensor.numel() <= LARGEST_KEPT
