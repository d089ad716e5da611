"""Rows in bfloat16, for faster Hessian products. Losses and gradients never use them."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.shards import Ranks
from .cpu import has_bfloat16_units
from .features import Block
from .head import Head

# The mean square of the relative error in rounding to bfloat16.
ROUNDING_VARIANCE = 3e-6
# The rounding error may be this share of the diagonal shift, a lower bound on the curvature.
ROUNDING_SHARE = 0.1
# Each new shape of a product takes milliseconds to compile. So blocks are padded to a multiple of
# HEIGHT_STEP rows, and products with under SMALLEST_PRODUCT multiplications stay in float32.
HEIGHT_STEP, SMALLEST_PRODUCT = 512, 2**22
BLOCK_NUMBERS = 2**22


def rounding_budget(like: Tensor, memory_budget: int, ranks: Ranks) -> float:
    """The bytes that each rank may use for bfloat16 rows: 0 unless they are faster on all ranks."""
    gains = like.is_cpu and like.dtype == torch.float32 and has_bfloat16_units()
    return -ranks.max(-memory_budget if gains else 0)


def is_faster_rounded(head: Head, rows: int) -> bool:
    numbers = rows * head.width
    if head.features.sparse or head.outputs == 1 or numbers * head.outputs < SMALLEST_PRODUCT:
        return False
    return numbers * torch.bfloat16.itemsize <= head.rounding_budget


def is_exact_enough(head: Head, traces: Tensor, shift: Tensor) -> bool:
    centre, spread = head.moments
    # Estimate the diagonal by splitting each output's trace among the columns by their variances.
    typical = (spread + centre * centre).sum()
    error = ROUNDING_VARIANCE * torch.outer(traces, spread / typical)
    return bool((error <= ROUNDING_SHARE * head.split(shift)[0]).all())


class RoundedBlock:
    """The rows `matrix + centre`, centred before rounding. Rows past `count` are zero padding."""

    def __init__(self, matrix: Tensor, count: int, centre: Tensor) -> None:
        self.matrix, self.count, self.centre = matrix, count, centre

    def times(self, weights: Tensor) -> Tensor:
        product = (weights.bfloat16() @ self.matrix.T)[:, : self.count].float()
        return product.add_((weights @ self.centre)[:, None])

    def transposed_times(self, slopes: Tensor) -> Tensor:
        padded = self.matrix.new_zeros(len(slopes), len(self.matrix))
        padded[:, : self.count] = slopes
        return (padded @ self.matrix).float().addr_(slopes.sum(1), self.centre)

    def squared(self, centre: Tensor, basis: Tensor | None = None) -> Block:
        assert centre is self.centre
        squares = (
            self.matrix.square() if basis is None else (self.matrix @ basis.bfloat16()).square_()
        )
        return RoundedBlock(squares, self.count, torch.zeros_like(centre))

    def dense(self) -> Tensor:
        return self.matrix[: self.count] + self.centre

    def columns(self, columns: Tensor) -> Tensor:
        return self.dense()[:, columns]


def rounded_blocks(head: Head, rows: Tensor | None) -> list[tuple[slice, RoundedBlock]]:
    count, centre = head.shard.length if rows is None else len(rows), head.moments[0]
    matrix = centre.new_empty(count + -count % HEIGHT_STEP, head.width, dtype=torch.bfloat16)
    matrix[count:] = 0
    for span, block in head.features.blocks(rows):
        matrix[span] = block.dense() - centre
    height = max(BLOCK_NUMBERS // head.width // HEIGHT_STEP, 1) * HEIGHT_STEP
    spans = [slice(start, min(start + height, count)) for start in range(0, count, height)]
    return [
        (s, RoundedBlock(matrix[s.start : s.start + height], s.stop - s.start, centre))
        for s in spans
    ]
