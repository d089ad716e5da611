"""The default preconditioner for a head: the strongest one that its shape makes affordable."""

from __future__ import annotations

from ...method.system import Preconditioner
from ..hessian.curvature import HeadCurvature
from .blocks import Blocks
from .centred import READING_OUTPUTS
from .diagonal import Diagonal
from .eigenbasis import Eigenbasis

# A build may cost this many Hessian products on all rows, or this many operations in any case.
AFFORDABLE_PRODUCTS, ALWAYS_AFFORDABLE = 10, 4e9
# The fallback, a diagonal, needs many times more CG iterations. So an eigenbasis or a single block
# may cost this many products.
EIGENBASIS_PRODUCTS = 200
# Drawing and gathering a block's rows takes as long as this many operations, however small it is.
BLOCK_OVERHEAD = 1e8
# Products with sparse features are so cheap that only a few columns are worth factoring.
SPARSE_BLOCK_FLOPS = 2e8
MAX_FACTOR_NUMBERS = 2**26  # Limits the factors' memory: 256 MiB in float32.


def for_head(curvature: HeadCurvature) -> Preconditioner:
    head = curvature.head
    is_wide = head.features.sparse and head.outputs * head.width**3 > SPARSE_BLOCK_FLOPS
    if is_wide or head.width**2 > MAX_FACTOR_NUMBERS:
        return Diagonal()
    product = 4 * head.shard.total * head.width * (head.outputs + READING_OUTPUTS)
    count, _, flops = Blocks.plan(curvature)
    flops += (count - 1) * BLOCK_OVERHEAD
    products = EIGENBASIS_PRODUCTS if count == 1 else AFFORDABLE_PRODUCTS
    fits = count * head.width**2 <= MAX_FACTOR_NUMBERS
    if fits and flops <= max(products * product, ALWAYS_AFFORDABLE):
        return Blocks()
    affordable = sum(Eigenbasis.flops(curvature)) <= EIGENBASIS_PRODUCTS * product
    return Eigenbasis() if affordable and not head.features.sparse else Diagonal()
