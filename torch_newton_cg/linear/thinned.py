"""Thinning: a faster softmax Hessian that keeps only a sample of the classes in each row."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.flat import wide_sum
from .head import Head
from .hessians import SoftmaxHessians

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


def thinned_speed(head: Head, hessians: SoftmaxHessians, diagonals: Tensor, rows: int) -> float:
    """How many times faster a thinned product is than a dense one. Only the kernels skip zeros."""
    is_large = rows * head.width * head.outputs >= SMALLEST_PRODUCT and head.outputs > 2 * ROW_COST
    if not is_large or head.ranks.max(head.features.sparse or not head.features.is_fused):
        return 0.0
    span = slice(None, None, rows // COUNTED_ROWS + 1)
    chances = hessians.select(span).weights() / _certain(diagonals, span)
    pairs, counted = head.ranks.total(
        wide_sum(chances.nan_to_num_().clamp_(max=1)), chances.shape[1]
    )
    return head.outputs / (ROW_COST + PAIR_COST * pairs / counted)


def thinned(hessians: SoftmaxHessians, diagonals: Tensor) -> SoftmaxHessians:
    """A kept pair's weight is divided by its chance.

    Each row's Hessian keeps the form of a softmax Hessian, so it is still positive semidefinite,
    and flat along the sum of the classes.
    """
    weights, certain = hessians.weights(), _certain(diagonals, slice(None))
    outputs, rows = weights.shape
    by_class = _strided(outputs, CLASS_STRIDE, weights)[:, None]
    uniform = by_class + _strided(rows, ROW_STRIDE, weights)
    is_kept = uniform.frac_().mul_(certain).lt_(weights)
    weights = torch.maximum(weights, certain, out=certain).mul_(is_kept)
    scale = weights.sum(0)
    return SoftmaxHessians(
        scale, weights.div_(scale.clamp(min=torch.finfo(scale.dtype).tiny)), True
    )


def _certain(diagonals: Tensor, span: slice) -> Tensor:
    """The weight above which a pair is always kept."""
    masses = diagonals.sum(1, keepdim=True)
    return torch.minimum(ROW_SHARE * diagonals[:, span].sum(0), CLASS_SHARE * masses)


def _strided(count: int, stride: float, like: Tensor) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu") * stride).frac_().to(like)
