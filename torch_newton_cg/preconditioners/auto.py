"""The default preconditioner: the strongest one that the problem's shape makes affordable."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..method.iterate import Iterate
from ..method.iteration import Preconditioner
from ..method.protocols import Curvature, Inverse
from ..oracles.autograd.curvature import GraphCurvature
from ..oracles.linear.curvature import HeadCurvature
from .blocks import Blocks
from .centred import MEMORY_BOUND_OUTPUTS
from .dense import Dense
from .diagonal import Diagonal
from .eigenbasis import Eigenbasis
from .kronecker import Kronecker

# A build may cost this many Hessian products on all rows, or this many operations in any case.
AFFORDABLE_PRODUCTS, ALWAYS_AFFORDABLE = 6, 4e9
# A diagonal needs many times more CG iterations, so the eigenbasis is worth more than that.
EIGENBASIS_PRODUCTS = 200
# Drawing and gathering a block's rows takes as long as this many operations, however small it is.
BLOCK_OVERHEAD = 1e8
MAX_FACTOR_NUMBERS = 2**26
# The most parameters for which one product each is worth an exact inverse.
MAX_DENSE = 200


@dataclass(frozen=True)
class NoPreconditioner:
    """Plain CG, as in the paper."""

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> None:
        return None


@dataclass(frozen=True)
class AutoPreconditioner:
    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> Inverse | None:
        return self.choose(curvature).build(curvature, shift, at)

    def choose(self, curvature: Curvature) -> Preconditioner:
        if not isinstance(curvature, HeadCurvature):
            return _for_graphs(curvature)
        head = curvature.head
        if head.features.sparse or head.width**2 > MAX_FACTOR_NUMBERS:
            return Diagonal()
        product = 4 * head.shard.total * head.width * max(head.outputs, MEMORY_BOUND_OUTPUTS)
        count, _, flops = Blocks.plan(curvature)
        flops += (count - 1) * BLOCK_OVERHEAD
        products = EIGENBASIS_PRODUCTS if count == 1 else AFFORDABLE_PRODUCTS
        fits = count * head.width**2 <= MAX_FACTOR_NUMBERS
        if fits and flops <= max(products * product, ALWAYS_AFFORDABLE):
            return Blocks()
        affordable = sum(Eigenbasis.flops(curvature)) <= EIGENBASIS_PRODUCTS * product
        return Eigenbasis() if affordable else Diagonal()


def _for_graphs(curvature: Curvature) -> Preconditioner:
    if not isinstance(curvature, GraphCurvature):
        return NoPreconditioner()
    count = len(curvature.x)
    affordable = curvature.meter.left > 4 * count * curvature.size
    return Dense() if count <= MAX_DENSE and affordable else Kronecker()
