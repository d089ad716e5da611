"""The Hessian on a working set of centred columns: as a matrix if small, or else by products."""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ...core.protocols import Operator
from ...method.cg import conjugate_gradient
from ...method.cholesky import lower_gram, robust_cholesky
from ..curvature import HeadCurvature
from ..features import gather
from ..head import Head
from ..preconditioners.blocks import drawn_rows
from .subproblem import Model

# The whole Hessian is formed and factored if that takes at most this many operations.
EXACT_FLOPS = 2e8
# Otherwise each output gets a block from this many rows per column, if all blocks take at most as
# long as this many products.
ROWS_PER_COLUMN, LEAST_ROWS, AFFORDABLE_PRODUCTS = 4, 1000, 100
MAX_CG_ITERATIONS = 200


@dataclass(frozen=True)
class Columns:
    """The working set. `head` has just these columns if `places` is None, or else has them there."""

    head: Head
    places: Tensor | None
    centre: Tensor  # Of each column, and 0 for the bias.

    def matrix(self, rows: Tensor | None) -> Tensor:
        matrix = gather(self.head.features, rows, self.head.like, self.places)
        return (F.pad(matrix, (0, 1), value=1.0) if self.head.trains_bias else matrix) - self.centre

    def to_head(self, step: Tensor) -> Tensor:
        """A step in centred columns, as the head's flat vector."""
        head, weight = self.head, step[:, : step.shape[1] - self.head.trains_bias]
        if self.places is not None:
            weight = step.new_zeros(head.outputs, head.width).index_copy_(1, self.places, weight)
        if not head.trains_bias:
            return weight.flatten()
        return torch.cat([weight.flatten(), step[:, -1] - step @ self.centre])

    def picked(self, vector: Tensor) -> Tensor:
        weight, bias = self.head.split(vector)
        weight = weight if self.places is None else weight[:, self.places]
        return weight if bias is None else torch.cat([weight, bias], 1)

    def from_head(self, gradient: Tensor) -> Tensor:
        picked = self.picked(gradient)
        return picked.addcmul(picked[:, -1:], self.centre, value=-1)


def model_of(columns: Columns, curvature: HeadCurvature, shift: Tensor, rng: Generator) -> Model:
    count = shift.numel()
    if (curvature.size + count) * count**2 <= EXACT_FLOPS:
        return Factored(columns, curvature, shift)
    return Iterative(columns, curvature, shift, rng)


class Factored:
    forcing = 1e-6

    def __init__(self, columns: Columns, curvature: HeadCurvature, shift: Tensor) -> None:
        curvature.meter.charge(curvature.size)
        matrix = curvature.hessians.in_columns(columns.matrix(curvature.rows))
        self.matrix = columns.head.ranks.sum(matrix)
        self.matrix.diagonal().add_(shift.flatten())
        self.units = self.matrix.diagonal().rsqrt().view_as(shift)

    def times(self, vector: Tensor) -> Tensor:
        return (self.matrix @ vector.flatten()).view_as(vector)

    def solve(self, free: Tensor, right: Tensor, rtol: float) -> Tensor:
        return _inverse(self.matrix, free.flatten())(right.flatten()).view_as(right)


class Iterative:
    forcing = 0.1

    def __init__(
        self, columns: Columns, curvature: HeadCurvature, shift: Tensor, rng: Generator
    ) -> None:
        self.columns, self.curvature, self.shift = columns, curvature, shift
        head, width = columns.head, shift.shape[1]
        rows = min(max(ROWS_PER_COLUMN * width, LEAST_ROWS), curvature.size)
        product = head.ranks.total(head.features.entries)[0] * curvature.size / head.shard.total
        self.blocks = None
        if (rows + width) * width**2 <= AFFORDABLE_PRODUCTS * 4 * product:
            self.blocks = self._blocks(rows, rng)
            self.units = self.blocks.diagonal(dim1=1, dim2=2).rsqrt()
        else:
            self.units = (self._diagonal() + shift).rsqrt()

    def times(self, vector: Tensor) -> Tensor:
        product = self.columns.from_head(self.curvature(self.columns.to_head(vector)))
        return product.addcmul_(self.shift, vector)

    def solve(self, free: Tensor, right: Tensor, rtol: float) -> Tensor:
        solve = conjugate_gradient(
            lambda vector: self.times(vector.view_as(right)).mul_(free).flatten(),
            right.flatten(),
            rtol=rtol,
            max_iterations=MAX_CG_ITERATIONS,
            precondition=self._preconditioner(free),
        )
        return solve.solution.view_as(right)

    def _preconditioner(self, free: Tensor) -> Operator:
        if self.blocks is None:
            return self.units.square().flatten().mul
        inverses = [_inverse(block, own) for block, own in zip(self.blocks, free, strict=True)]
        return lambda residual: torch.cat(
            [inverse(part) for inverse, part in zip(inverses, residual.view_as(free), strict=True)]
        )

    def _blocks(self, size: int, rng: Generator) -> Tensor:
        head = self.columns.head
        count = 1 if head.has_one_hessian else head.outputs
        self.curvature.meter.charge(min(count * size, self.curvature.size))
        blocks = [
            lower_gram(self.columns.matrix(rows).mul_(weights.sqrt()[:, None]))
            for rows, weights in drawn_rows(self.curvature, count, size, rng)
        ]
        return head.ranks.sum(torch.stack(blocks)) + torch.diag_embed(self.shift)

    def _diagonal(self) -> Tensor:
        curvature, head, centre = self.curvature, self.columns.head, self.columns.centre
        curvature.meter.charge(curvature.size)
        weights = curvature.row_diagonals
        sums = head.summed((block, weights[:, span]) for span, block in curvature.blocks())
        first = self.columns.picked(head.ranks.sum(sums))
        second = self.columns.picked(curvature.plain_diagonal())
        centred = second - centre * (2 * first - centre * first[:, -1:])
        return centred.maximum(curvature.eps * second)


def _inverse(matrix: Tensor, free: Tensor) -> Operator:
    """Solves with those rows and columns of the matrix's lower triangle that are in the mask."""
    places = free.nonzero()[:, 0]
    factor = robust_cholesky(matrix.index_select(0, places).index_select(1, places))[0]

    def solve(right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, right[places, None], upper=False)
        solution = torch.linalg.solve_triangular(factor.T, half, upper=True)
        return torch.zeros_like(right).index_copy_(0, places, solution[:, 0])

    return solve if len(places) else torch.zeros_like
