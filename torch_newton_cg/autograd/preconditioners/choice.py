"""The default preconditioner for a model that goes through autograd."""

from __future__ import annotations

from ...method.system import Preconditioner
from ..float64 import MAX_FACTORED
from ..graphs.curvature import GraphCurvature
from .dense import Dense
from .kronecker import Kronecker

# An exact inverse costs one Hessian product per parameter, which pays off up to this many. It pays
# off for more if layers do not account for most of them.
MAX_DENSE = 200


def for_graphs(curvature: GraphCurvature) -> Preconditioner:
    count = len(curvature.x)
    if count > MAX_FACTORED or curvature.meter.left <= 4 * count * curvature.size:
        return Kronecker()
    if count <= MAX_DENSE:
        return Dense()
    in_layers = max((graph.numbers_in_layers for _, graph in curvature.graphs()), default=0)
    return Kronecker() if curvature.ranks.max(in_layers) > count / 2 else Dense()
