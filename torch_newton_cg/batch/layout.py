"""How a parameter is seen as a matrix, and which tensors its state holds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .basis import extra_coordinates, first_vectors
from .displacement import folded, signs_for
from .scalars import TINY, Number, larger

# A matrix with this many rows, and this many times more rows than columns, is taken for an
# embedding table. A batch uses few of its rows, and a rotation would mix their very uneven scales.
TABLE_ROWS, TABLE_RATIO = 1024, 8
# Rates are in units of the weights, and those of most layers are about this large.
USUAL_WEIGHT = 0.05
SHORT_VECTOR = 2**13
# A tensor of three or more axes, with this many times more columns than rows, is taken for an image
# or a prompt. Its gradient has too low a rank to give a basis.
IMAGE_RATIO = 512


def table_scale(size: Number) -> Number:
    """How much longer the steps of a table are, if its entries have this root mean square."""
    return larger(size / USUAL_WEIGHT, 1.0) ** 0.5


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
        is_short = tensor.ndim == 1 and len(tensor) <= SHORT_VECTOR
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
    def is_image(self) -> bool:
        rows, columns = self.matrix
        return len(self.shape) > 2 and columns > IMAGE_RATIO * rows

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

    def new_state(self, tensor: Tensor) -> dict[str, Tensor]:
        """Each of these is stacked along its first axis."""
        count = 1 if self.shape else len(tensor)
        zeros = torch.zeros(count, *self.coordinates, dtype=self.state_dtype, device=self.device)
        state = {
            "momentum": zeros,
            "mean_square": zeros + TINY,
            "origin": folded([tensor], signs_for(self.shape, like=zeros)),
        }
        for side, size in self.rotated_sides.items():
            state[side] = first_vectors(size, like=zeros)
            state[f"{side}_sketch"] = torch.zeros_like(state[side])
        if self.is_table:
            state["scale"] = table_scale(tensor.to(zeros).square().mean().sqrt()).view(1, 1, 1)
        if self.rotated_sides:
            state["used"] = zeros.new_zeros(count, *self.matrix, dtype=torch.bool)
            state["norm"], state["edited"] = zeros.new_zeros(1), zeros.new_zeros(1)
        if self.dtype != self.state_dtype:
            state["remainder"] = zeros.new_zeros(count, *self.matrix)
        return state
