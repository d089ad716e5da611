"""The default preconditioner for a model that goes through autograd."""

from __future__ import annotations

from ...method.system import Preconditioner
from ..curvature import GraphCurvature
from .dense import Dense
from .kronecker import Kronecker

# An exact inverse costs one Hessian product per parameter, which pays off up to this many.
MAX_DENSE = 200


def for_graphs(curvature: GraphCurvature) -> Preconditioner:
    count = len(curvature.x)
    affordable = curvature.meter.left > 4 * count * curvature.size
    return Dense() if count <= MAX_DENSE and affordable else Kronecker()
