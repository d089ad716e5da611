"""Thinning: a faster softmax Hessian that keeps only a sample of the classes in each row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..core.flat import wide_sum
from .features import Block
from .head import Head
from .hessians import SoftmaxHessians
from .pairs import Pairs

# A (row, class) pair is kept with a probability proportional to its softmax probability. It is
# always kept once it holds this share of its row's or its class's curvature. The second limit keeps
# rare classes in the sample.
ROW_SHARE, CLASS_SHARE = 1 / 24, 1 / 64
# The time for each pair and for each row in a thinned product, in units of one dense pair.
PAIR_COST, ROW_COST = 3, 12
# With fewer multiplications than this, the dense product is faster than drawing the pairs.
SMALLEST_PRODUCT = 2**24
# The number of pairs is estimated from about this many rows.
COUNTED_ROWS = 256


def may_thin(head: Head, rows: int) -> bool:
    large = rows * head.width * head.outputs >= SMALLEST_PRODUCT and head.outputs > ROW_COST
    return large and head.like.is_cpu and not head.features.sparse


@dataclass
class Thinning:
    """A thinned Hessian. Each block's pairs are drawn on first use, and then cached."""

    head: Head
    hessians: SoftmaxHessians
    diagonals: Tensor  # (K, m): the diagonals of the rows' Hessians.
    masses: Tensor  # (K, 1): their sums over the rows.
    drawn: dict[tuple[int, int], Pairs] = field(default_factory=dict)

    def speed(self, rows: int) -> float:
        """How many times faster a thinned product on that many rows is than a dense one."""
        weights, certain = self._weights(slice(None, None, rows // COUNTED_ROWS + 1))
        chances = (weights / certain).nan_to_num_().clamp_(max=1)
        pairs, counted = self.head.ranks.total(wide_sum(chances), chances.shape[1])
        return self.head.outputs / (ROW_COST + PAIR_COST * pairs / counted)

    def product(self, blocks: Iterator[tuple[slice, Block]], vector: Tensor) -> Tensor:
        total = torch.zeros_like(vector)
        weight, bias = self.head.split(total)
        for span, block in blocks:
            pairs = self._pairs(span)
            slopes = pairs.slopes(block.dense(), *self.head.split(vector))
            weight += pairs.class_sums(slopes, block.dense())
            if bias is not None:
                bias += pairs.class_sums(slopes)
        return self.head.completed(total)

    def weighted_sums(self, span: slice, *blocks: Block) -> list[Tensor]:
        pairs = self._pairs(span)
        matrices = (None, *(block.dense() for block in blocks))
        return [pairs.class_sums(pairs.diagonal, matrix) for matrix in matrices]

    def _pairs(self, span: slice) -> Pairs:
        if (key := (span.start, span.stop)) not in self.drawn:
            self.drawn[key] = Pairs(*self._weights(span))
        return self.drawn[key]

    def _weights(self, span: slice) -> tuple[Tensor, Tensor]:
        """Each pair's weight, and the threshold above which a pair is always kept."""
        traces = self.diagonals[:, span].sum(0)
        certain = torch.minimum(ROW_SHARE * traces, CLASS_SHARE * self.masses)
        return self.hessians.select(span).weights(), certain
