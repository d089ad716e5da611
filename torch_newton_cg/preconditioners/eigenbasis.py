"""One eigenbasis of the features for all outputs of a linear head, and a diagonal for each."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..method.draws import inclusion_probabilities, systematic_draw
from ..method.iterate import Iterate
from ..method.protocols import Curvature
from ..oracles.linear.features import gather
from ..oracles.linear.oracle import HeadCurvature
from .centred import cost_in_rows, curvature_floor, head_curvature
from .diagonal import DiagonalInverse, diagonal_in_basis

ROWS_PER_FEATURE = 8
# An eigendecomposition takes about as long as this many times d^3 operations of a product.
EIGH_FLOPS = 14
TRUST = 0.05


@dataclass(frozen=True)
class Eigenbasis:
    """A build costs about as much as a few Hessian products, however many classes there are."""

    @staticmethod
    def flops(curvature: HeadCurvature) -> float:
        head, rows = curvature.head, curvature.sample.size
        basis = (2 * ROWS_PER_FEATURE + EIGH_FLOPS) * head.width**3
        return basis + 2 * rows * head.width * (head.width + 2 * head.outputs)

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> DiagonalInverse:
        curvature = head_curvature(curvature, "Eigenbasis")
        head = curvature.head
        traces = curvature.hessians.diagonal().mean(0)
        chances = inclusion_probabilities(traces, ROWS_PER_FEATURE * head.width, head.ranks.sum)
        places = systematic_draw(chances, at.rng.random())
        rows = places if curvature.rows is None else curvature.rows[places]
        matrix = gather(head.features, rows, shift).sub_(head.moments[0])
        matrix *= (traces[places] / chances[places]).sqrt()[:, None]
        covariance = head.ranks.sum(matrix.T @ matrix)
        floor = curvature_floor(curvature, shift, torch.finfo(shift.dtype).eps)
        covariance.diagonal().add_(head.split(floor)[0].mean(0))

        # On the correlations, small columns do not drown in the round-off of large ones.
        scale = covariance.diagonal().rsqrt()
        vectors = torch.linalg.eigh((covariance * scale * scale[:, None]).nan_to_num_())[1]
        basis = head.ranks.first(scale[:, None] * vectors)
        cost = cost_in_rows(self.flops(curvature), curvature)
        return diagonal_in_basis(curvature, shift, basis, cost, TRUST)
