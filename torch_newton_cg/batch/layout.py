"""How a parameter is seen as a matrix, and which tensors its state holds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .basis import extra_coordinates, first_vectors
from .scalars import TINY

# A matrix with this many rows, and this many times more rows than columns, is taken for an
# embedding table. A batch uses few of its rows, and a rotation would mix their very uneven scales.
TABLE_ROWS, TABLE_RATIO = 1024, 8
# The displacement is kept for evenly spaced rows: at least this many numbers, and at least every
# 16th row. It serves only to estimate one inner product.
SAMPLED_NUMBERS, LONGEST_STRIDE = 2**13, 16
# Rates are in units of the weights, and those of most networks are about this large. Larger ones
# get longer steps, up to this many times.
USUAL_WEIGHT, LARGEST_SCALE = 0.05, 10.0


def weight_scale(tensor: Tensor) -> Tensor:
    size = torch.linalg.vector_norm(tensor.detach().float()) / math.sqrt(tensor.numel())
    return (size / USUAL_WEIGHT).clamp(1.0, LARGEST_SCALE)


@dataclass(frozen=True)
class Layout:
    """Parameters of equal layout can be stacked, and then share their kernels.

    A short vector counts as that many 1 x 1 matrices, so vectors of any length can be stacked.
    """

    shape: tuple[int, ...]  # () for a short vector.
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, tensor: Tensor) -> Layout:
        is_short = tensor.ndim == 1 and len(tensor) <= SAMPLED_NUMBERS
        return cls(() if is_short else tuple(tensor.shape), tensor.dtype, tensor.device)

    @property
    def state_dtype(self) -> torch.dtype:
        return torch.promote_types(self.dtype, torch.float32)

    @property
    def matrix(self) -> tuple[int, int]:
        return math.prod(self.shape[:1]), math.prod(self.shape[1:])

    @property
    def is_table(self) -> bool:
        rows, columns = self.matrix
        return len(self.shape) > 1 and rows > max(TABLE_ROWS, TABLE_RATIO * columns)

    @property
    def rotated_sides(self) -> dict[str, int]:
        """The length of each side that has a basis."""
        rows, columns = self.matrix
        if self.is_table or len(self.shape) < 2:
            return {}
        return {side: size for side, size in (("left", rows), ("right", columns)) if size > 1}

    @property
    def coordinates(self) -> tuple[int, int]:
        """The matrix's shape once it is rotated."""
        (rows, columns), sides = self.matrix, self.rotated_sides
        left, right = (extra_coordinates(sides.get(side, 0)) for side in ("left", "right"))
        return rows + left, columns + right

    @property
    def stride(self) -> int:
        """Every `stride`-th row is in the displacement."""
        longest = min(LONGEST_STRIDE, self.matrix[0])
        return min(max(math.prod(self.shape) // SAMPLED_NUMBERS, 1), longest)

    def new_state(self, tensor: Tensor) -> dict[str, Tensor]:
        """Each of these is stacked along its first axis."""
        count = 1 if self.shape else len(tensor)
        zeros = torch.zeros(count, *self.coordinates, dtype=self.state_dtype, device=self.device)
        state = {
            "momentum": zeros,
            "mean_square": zeros + TINY,
            "displacement": zeros.new_zeros(tensor[:: self.stride].shape),
        }
        for side, size in self.rotated_sides.items():
            state[side] = first_vectors(size, like=zeros)
            state[f"{side}_sketch"] = torch.zeros_like(state[side])
        if self.is_table:
            state["scale"] = weight_scale(tensor).view(1, 1, 1)
        if self.rotated_sides:
            state["used"] = zeros.new_zeros(count, *self.matrix, dtype=torch.bool)
        if self.dtype != self.state_dtype:
            state["remainder"] = zeros.new_zeros(count, *self.matrix)
        return state
