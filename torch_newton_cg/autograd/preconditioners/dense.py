"""The whole matrix, from one product for each parameter: for small models of any kind."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.protocols import Curvature, Operator
from ...core.records import saved_as
from ...method.float64 import HIDDEN_ULPS
from ...method.iterate import Iterate
from ..graphs.curvature import TINY, GraphCurvature

TRUST = 1e-3  # See `Inverse.trust`.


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
    is_resolved: bool = False
    made_by = "Dense"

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
        damping = (shift - at.decay).cpu() * scale.square()
        cost = 0.0 if len(shift) <= TINY else len(shift) * curvature.size
        root, is_weak = (
            curvature.ranks.first(root),
            bool(values.min() < HIDDEN_ULPS * at.eps + 2 * damping.max()),
        )
        is_resolved = not curvature.ranks.max(is_weak)
        return DenseInverse(cost=cost, trust=TRUST, root=root, is_resolved=is_resolved)
