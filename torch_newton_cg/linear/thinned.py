"""Softmax's Hessian with a sample of the classes for each row, where that is faster."""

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

# A pair of a row and a class is kept by a chance in proportion to its probability. That reaches 1
# at this share of the row's curvature, or of the class's, so that a rare class is not left out.
ROW_SHARE, CLASS_SHARE = 1 / 24, 1 / 64
# In a thinned product a pair takes as long as this many in a dense one, and a row as this many.
PAIR_COST, ROW_COST = 3, 12
# A product of fewer multiplications than this is quicker than drawing its pairs.
SMALLEST_PRODUCT = 2**24
# The number of pairs is estimated from about this many rows.
COUNTED_ROWS = 256


def may_thin(head: Head, rows: int) -> bool:
    large = rows * head.width * head.outputs >= SMALLEST_PRODUCT and head.outputs > ROW_COST
    return large and head.like.is_cpu and not head.features.sparse


@dataclass
class Thinning:
    """The pairs of each block are drawn when it is first met, and then kept."""

    head: Head
    hessians: SoftmaxHessians
    diagonals: Tensor  # (K, m): of the rows' Hessians.
    masses: Tensor  # (K, 1): their sums.
    drawn: dict[tuple[int, int], Pairs] = field(default_factory=dict)

    def speed(self, rows: int) -> float:
        """Of a product on that many rows, against a dense one."""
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
        """Each pair's weight, and the weight from which it would be kept for certain."""
        traces = self.diagonals[:, span].sum(0)
        certain = torch.minimum(ROW_SHARE * traces, CLASS_SHARE * self.masses)
        return self.hessians.select(span).weights(), certain
