"""The whole matrix, from one product for each parameter: for small models of any kind."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..method.iterate import Iterate
from ..method.protocols import Curvature, Operator
from ..oracles.autograd.curvature import TINY, GraphCurvature

TRUST = 1e-3


def graph_curvature(curvature: Curvature, name: str) -> GraphCurvature:
    if not isinstance(curvature, GraphCurvature):
        raise TypeError(
            f"The {name} preconditioner needs autograd's graphs. Pass tuned=False to FiniteSum, "
            "or leave the preconditioner at its default."
        )
    return curvature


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
    """Negative eigenvalues count by their size, so the result is positive definite."""

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> DenseInverse:
        curvature = graph_curvature(curvature, "Dense")
        matrix = (curvature.matrix.cpu().double() + shift.cpu().diag()).nan_to_num_(0.0, 0.0, 0.0)
        diagonal = matrix.diagonal().abs()
        scale = torch.where(diagonal > 0, diagonal.rsqrt(), 1.0)
        values, vectors = torch.linalg.eigh((matrix * scale * scale[:, None]).clamp_(-1e6, 1e6))
        root = scale[:, None] * vectors * (values.abs() + 16 * at.eps).rsqrt()
        cost = 0.0 if len(shift) <= TINY else len(shift) * curvature.size / 4
        return DenseInverse(cost=cost, trust=TRUST, root=curvature.ranks.first(root))
