"""The Hessian on a working set of centred columns: as a matrix if small, or else by products."""

from __future__ import annotations

from numpy.random import Generator
from torch import Tensor

from ...core.vectors import norm
from ...linear.hessian.curvature import HeadCurvature
from ...method.numerics.cg import conjugate_gradient
from .columns import Columns
from .preconditioners import AllClasses, Preconditioner, by_output, centred_diagonal, inverse_on

# Unless the problem is small, each output gets a block from this many rows per column, if all
# blocks take at most as long as this many products.
ROWS_PER_COLUMN, LEAST_ROWS, AFFORDABLE_PRODUCTS = 4, 1000, 100
MOST_COUPLED_ENTRIES, MOST_COUPLED_CLASSES = 6000, 32
MAX_CG_ITERATIONS = 200


class Factored:
    is_factored = True

    def __init__(self, columns: Columns, curvature: HeadCurvature, shift: Tensor) -> None:
        curvature.meter.charge(curvature.size)
        matrix = curvature.hessians.in_columns(columns.matrix(curvature.rows), len(shift))
        self.matrix = columns.head.ranks.sum(matrix)
        self.matrix.diagonal().add_(shift.flatten())
        self.units = self.matrix.diagonal().rsqrt().view_as(shift)

    def times(self, vector: Tensor) -> Tensor:
        return (self.matrix @ vector.flatten()).view_as(vector)

    def size(self, slope: Tensor) -> float:
        return norm(slope * self.units)

    def solve(self, free: Tensor, right: Tensor, rtol: float) -> Tensor:
        return inverse_on(self.matrix, free.flatten())(right.flatten()).view_as(right)


class Iterative:
    """Its products are in the dtype of the columns' head.

    `coupled` masks the entries, if CG has been so slow that a matrix for all of them is worth it.
    """

    is_factored = False

    def __init__(
        self,
        columns: Columns,
        curvature: HeadCurvature,
        shift: Tensor,
        coupled: Tensor | None,
        rng: Generator,
    ) -> None:
        self.columns, self.curvature, self.shift = columns, curvature, shift
        self.units = (centred_diagonal(columns, curvature) + shift).rsqrt()
        self.preconditioner = self._preconditioner(coupled, rng)

    def times(self, vector: Tensor) -> Tensor:
        step = self.columns.to_head(vector).to(self.columns.head.like)
        return self.columns.from_head(self.curvature(step)).addcmul_(self.shift, vector)

    def size(self, slope: Tensor) -> float:
        return norm(slope * self.units)

    def solve(self, free: Tensor, right: Tensor, rtol: float) -> Tensor:
        solve = conjugate_gradient(
            lambda vector: self.times(vector.view_as(right)).mul_(free).flatten(),
            right.flatten(),
            rtol=rtol,
            max_iterations=MAX_CG_ITERATIONS,
            precondition=self.preconditioner(free),
        )
        return solve.solution.view_as(right)

    def _preconditioner(self, coupled: Tensor | None, rng: Generator) -> Preconditioner:
        columns, curvature, shift = self.columns, self.curvature, self.shift
        head, width, inverse = columns.head, shift.shape[1], self.units.square().flatten()
        rows = min(max(ROWS_PER_COLUMN * width, LEAST_ROWS), curvature.size)
        product = head.ranks.total(head.features.entries)[0] * curvature.size / head.shard.total
        if (rows + width) * width**2 > AFFORDABLE_PRODUCTS * 4 * product:
            return lambda _: inverse.mul
        is_softmax = curvature.hessians.softmax and head.outputs <= MOST_COUPLED_CLASSES
        if is_softmax and coupled is not None and coupled.sum() <= MOST_COUPLED_ENTRIES:
            return AllClasses(columns, curvature, shift, coupled, rng)
        return by_output(columns, curvature, shift, rows, rng)
