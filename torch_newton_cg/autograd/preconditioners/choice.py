"""The default preconditioner for a model that goes through autograd."""

from __future__ import annotations

from ...method.system import Preconditioner
from ..curvature import GraphCurvature
from .dense import Dense
from .kronecker import Kronecker

# The most parameters for which one product each is worth an exact inverse.
MAX_DENSE = 200


def for_graphs(curvature: GraphCurvature) -> Preconditioner:
    count = len(curvature.x)
    affordable = curvature.meter.left > 4 * count * curvature.size
    return Dense() if count <= MAX_DENSE and affordable else Kronecker()
