"""One eigenbasis of the features for all outputs of a linear head, with a diagonal for each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from numpy.random import Generator
from torch import Tensor

from ...core.protocols import Curvature, Sample
from ...method.iterate import Iterate
from ...method.numerics.cholesky import lower_gram
from ...method.numerics.draws import inclusion_probabilities, systematic_draw
from ...method.system import InverseState
from ..features.dense import gather
from ..hessian.curvature import HeadCurvature
from ..hessian.rows import RowHessians
from .centred import cost_in_rows, curvature_floor, head_curvature, inflated
from .diagonal import DiagonalInverse, diagonal_in_basis
from .leading import leading_count, leading_flops, whiteners

ROWS_PER_FEATURE = 4
# Rotating a row is costly, so the diagonals come from this many rows for each output.
ROWS_PER_OUTPUT, LEAST_ROWS = 20, 800
# An eigendecomposition takes about as long as this many times d^3 operations of a product.
EIGH_FLOPS = 14
# The basis goes stale more slowly than the diagonals in it, so it is reused until CG has spent this
# many times its cost.
BASIS_LIFE = 4


@dataclass(frozen=True)
class Eigenbasis:
    """A shared eigenbasis, with a diagonal and a small dense block for each output.

    The block covers the leading directions. The cost is linear in the outputs, like a product's.
    """

    @staticmethod
    def flops(curvature: HeadCurvature) -> tuple[float, float]:
        """The operations for the basis, and for the outputs' curvatures in it."""
        head = curvature.head
        rows = min(curvature.size, _enough_rows(curvature))
        rotation = 2 * rows * head.width * (head.width + 2 * head.outputs)
        basis = (1.3 * ROWS_PER_FEATURE + EIGH_FLOPS) * head.width**3
        return basis, rotation + leading_flops(head.outputs, head.width)

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> DiagonalInverse:
        curvature = head_curvature(curvature, "Eigenbasis")
        head, shift, state = curvature.head, inflated(shift, curvature, at), at.state[InverseState]
        floor = head.split(curvature_floor(curvature, shift))[0].mean(0)
        basis_cost, cost = (cost_in_rows(flops, curvature) for flops in self.flops(curvature))
        basis, age = None, 0.0
        if last := state.inverse_of_class(DiagonalInverse):
            basis, age = last.basis, last.age + state.rows_spent
        if basis is None or age >= BASIS_LIFE * basis_cost:
            basis, age = _eigenvectors(curvature, floor, at.rng), 0.0
        inverse = diagonal_in_basis(_fewer_rows(curvature, at.rng), shift, basis, cost)
        inverse = replace(inverse, age=age)
        if curvature.outputs_alike:
            return inverse
        directions = basis[:, : leading_count(head.outputs, head.width)].T.contiguous()
        return replace(
            inverse, whiteners=whiteners(curvature, directions, inverse.centres, floor, at.rng)
        )


def _enough_rows(curvature: HeadCurvature) -> int:
    return max(ROWS_PER_OUTPUT * curvature.head.outputs, LEAST_ROWS)


def _fewer_rows(curvature: HeadCurvature, rng: Generator) -> HeadCurvature:
    head, size = curvature.head, _enough_rows(curvature)
    if size >= curvature.size:
        return curvature
    scores = curvature.row_diagonals.sum(0) * curvature.leverage
    chances = inclusion_probabilities(scores, size, head.ranks.sum)
    places = systematic_draw(chances, rng.random())
    hessians = curvature.hessians.softmax or RowHessians(curvature.row_diagonals)
    hessians = hessians.select(places).weighted(1 / chances[places])
    rows = places if curvature.rows is None else curvature.rows[places]
    return HeadCurvature(head, Sample(size), rows, hessians, curvature.meter)


def _eigenvectors(curvature: HeadCurvature, floor: Tensor, rng: Generator) -> Tensor:
    """Eigenvectors of the features' curvature-weighted correlations, largest eigenvalue first."""
    head, traces = curvature.head, curvature.row_diagonals.mean(0)
    chances = inclusion_probabilities(traces, ROWS_PER_FEATURE * head.width, head.ranks.sum)
    places = systematic_draw(chances, rng.random())
    rows = places if curvature.rows is None else curvature.rows[places]
    matrix = gather(head.features, rows, floor).sub_(head.moments[0])
    matrix *= (traces[places] / chances[places]).sqrt()[:, None]
    covariance = head.ranks.sum(lower_gram(matrix))
    covariance.diagonal().add_(floor)
    # Scale to a unit diagonal, so that round-off in large columns does not swamp small ones.
    scale = covariance.diagonal().rsqrt()
    vectors = torch.linalg.eigh((covariance * scale * scale[:, None]).nan_to_num_())[1]
    return head.ranks.first((scale[:, None] * vectors.flip(1)).contiguous())
