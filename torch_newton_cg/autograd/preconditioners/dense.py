"""The whole matrix, from one product for each parameter: for small models of any kind."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.protocols import Curvature, Operator
from ...core.records import saved_as
from ...method.iterate import Iterate
from ..curvature import TINY, GraphCurvature

TRUST = 1e-3  # See `Inverse.trust`.
# With the matrix scaled to a unit diagonal, an eigenvalue below this many ulps is round-off. Along
# its eigenvector, CG may miss a decrease in the penalty.
UNRESOLVED_ULPS = 64
# Entries of such an eigenvector below this size are treated as round-off too.
NEGLIGIBLE_ENTRY = 1e-2


def graph_curvature(curvature: Curvature, name: str) -> GraphCurvature:
    if not isinstance(curvature, GraphCurvature):
        raise TypeError(
            f"The {name} preconditioner needs autograd's graphs. Pass tuned=False to FiniteSum, "
            "or leave the preconditioner at its default."
        )
    return curvature


@saved_as("dense")
@dataclass(frozen=True, kw_only=True)
class DenseInverse:
    cost: float
    trust: float
    root: Tensor  # M^-1 = root @ root', in float64 on the CPU.

    def operator(self, shift: Tensor) -> Operator:
        root = self.root.cpu()
        return lambda residual: (root @ (residual.cpu().double() @ root)).to(residual)


@dataclass(frozen=True)
class Dense:
    """Inverts the whole matrix, with absolute eigenvalues so that it is positive definite."""

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> DenseInverse:
        curvature = graph_curvature(curvature, "Dense")
        matrix = (curvature.matrix.cpu().double() + shift.cpu().diag()).nan_to_num_(0.0, 0.0, 0.0)
        diagonal = matrix.diagonal().abs()
        scale = torch.where(diagonal > 0, diagonal.rsqrt(), 1.0)
        values, vectors = torch.linalg.eigh((matrix * scale * scale[:, None]).clamp_(-1e6, 1e6))
        root = scale[:, None] * vectors * (values.abs() + 16 * at.eps).rsqrt()
        unresolved = vectors[:, values.abs() < UNRESOLVED_ULPS * at.eps]
        unresolved = scale[:, None] * torch.where(
            unresolved.abs() > NEGLIGIBLE_ENTRY, unresolved, 0
        )
        unreliable = curvature.ranks.max(
            _penalty_along(unresolved, at) > at.tol * abs(at.progress.best_loss)
        )
        cost = 0.0 if unreliable or len(shift) <= TINY else len(shift) * curvature.size / 4
        return DenseInverse(
            cost=cost, trust=0.0 if unreliable else TRUST, root=curvature.ranks.first(root)
        )


def _penalty_along(directions: Tensor, at: Iterate) -> float:
    """The most that moving along these columns could take off the penalty."""
    pulls = directions.T * at.decay.cpu().double()
    slope = pulls @ at.x.cpu().double()
    return float(slope @ torch.linalg.pinv(pulls @ directions, hermitian=True) @ slope) / 2
