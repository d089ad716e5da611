"""Thinning: a faster softmax Hessian that keeps only a sample of the classes in each row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.flat import wide_sum
from ...kernels.heads import Kind, Pairs, Stage
from ...kernels.native import takes
from ..families.base import unscaled
from ..head import Head
from .rows import RowHessians, SoftmaxHessians

# A (row, class) pair is kept with a probability proportional to its softmax probability. It is
# always kept once it holds this share of its row's or its class's curvature. The second limit keeps
# rare classes in the sample.
ROW_SHARE, CLASS_SHARE = 1 / 24, 1 / 64
# The time for each pair and for each row in a thinned product, in units of one dense pair.
PAIR_COST, ROW_COST = 2.5, 12
# With fewer multiplications than this, the dense product is faster than drawing the pairs.
SMALLEST_PRODUCT = 2**24
# The number of pairs is estimated from about this many rows.
COUNTED_ROWS = 256
# The strides of the R2 low-discrepancy sequence, which is used in place of random numbers.
ROW_STRIDE, CLASS_STRIDE = 0.7548776662466927, 0.5698402909980532


@dataclass(frozen=True)
class ThinnedHessians(RowHessians):
    """Softmax's Hessians, with a p that is zero but for some pairs. They serve only in products."""

    pairs: Pairs
    p: Tensor  # Of each pair.
    first: int = 0  # These are the Hessians of the pairs' rows from this one on.

    def select(self, rows: Tensor | slice | None) -> ThinnedHessians:
        assert isinstance(rows, slice)
        return replace(self, scale=self.scale[rows], first=self.first + rows.start)

    def times(self, vectors: Tensor) -> Tensor:
        p = self.p.new_zeros(self.pairs.shape).index_put_(self.pairs.indices(), self.p)
        return SoftmaxHessians(self.scale, p.narrow(1, self.first, len(self.scale))).times(vectors)

    def stage(self) -> Stage:
        return Stage(Kind.SOFTMAX_HESSIAN, self.scale, self.p, pairs=(self.pairs, self.first))

    @property
    def nbytes(self) -> int:
        return sum(t.nbytes for t in (self.scale, self.p, self.pairs.rows, self.pairs.starts))


def thinned_speed(head: Head, hessians: SoftmaxHessians, masses: Tensor, rows: int) -> float:
    """How many times faster a thinned product is than a dense one. Only the kernels skip zeros."""
    is_large = rows * head.width * head.outputs >= SMALLEST_PRODUCT and head.outputs > 2 * ROW_COST
    if not is_large or head.ranks.max(head.features.sparse or not takes(head.like)):
        return 0.0
    some = hessians.select(slice(None, None, hessians.p.shape[1] // COUNTED_ROWS + 1))
    chances = some.weights() / torch.minimum(ROW_SHARE * some.traces(), CLASS_SHARE * masses)
    pairs, counted = head.ranks.total(
        wide_sum(chances.nan_to_num_().clamp_(max=1)), chances.shape[1]
    )
    return head.outputs / (ROW_COST + PAIR_COST * pairs / counted)


def thinned(hessians: SoftmaxHessians, masses: Tensor) -> ThinnedHessians:
    """A kept pair's weight is divided by its chance. `masses` is each class's whole curvature.

    Each row's Hessian keeps the form of a softmax Hessian, so it is still positive semidefinite,
    and flat along the sum of the classes.
    """
    p, (outputs, rows) = hessians.p, hessians.p.shape
    scale = hessians.scale.expand(rows)
    by_row, by_class = ROW_SHARE * hessians.traces(), CLASS_SHARE * masses
    uniform = _strided(outputs, CLASS_STRIDE, p)[:, None] + _strided(rows, ROW_STRIDE, p)
    certain = torch.minimum(by_row, by_class)  # The weight above which a pair is always kept.
    pairs = Pairs(uniform.frac_().mul_(certain).div_(scale) < p)
    kept = pairs.indices()
    weights = torch.maximum(p[kept] * scale[kept[1]], certain[kept])
    scale = p.new_zeros(rows).index_add_(0, kept[1], weights)
    return ThinnedHessians(scale, pairs, unscaled(weights, scale[kept[1]]))


def _strided(count: int, stride: float, like: Tensor) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu") * stride).frac_().to(like)
