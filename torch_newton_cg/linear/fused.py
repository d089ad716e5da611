"""Blocks whose products run in the kernels, which read each row once and in place."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from torch import Tensor

from .block import Block, Layer
from .families.base import RowLoss
from .hessians import RowHessians
from .kernels.native import Matrix, Rows, sweep

# Limits on a block. They bound the memory of its logits or of a copy, and the wait after Ctrl-C.
MOST_ROWS, MOST_ENTRIES = 2**17, 2**24

Reference = Callable[[Tensor | range], Block]
"""The same rows as a block of torch's operations, for whatever the kernels do not do."""


def fused_blocks(
    matrix: Matrix, rows: Tensor | range, per_row: int, like: Tensor, reference: Reference
) -> Iterator[tuple[slice, Block]]:
    height = min(max(MOST_ENTRIES // max(per_row, 1), 1), MOST_ROWS)
    for start in range(0, len(rows), height):
        span = slice(start, min(start + height, len(rows)))
        yield span, FusedBlock(Rows(matrix, rows[span]), rows[span], like, reference)


class FusedBlock(Block):
    def __init__(
        self, rows: Rows, places: Tensor | range, like: Tensor, reference: Reference
    ) -> None:
        self.rows, self.places, self.like, self.reference = rows, places, like, reference

    def times(self, weights: Tensor) -> Tensor:
        logits = self.like.new_empty(len(weights), self.rows.count)
        self.write_logits((weights, None), logits)
        return logits

    def transposed_times(self, slopes: Tensor) -> Tensor:
        total = self.like.new_zeros(len(slopes), self.rows.matrix.width)
        self.add_pullback(slopes, (total, None))
        return total

    def squared(self, centre: Tensor, basis: Tensor | None = None) -> Block:
        if basis is not None:
            return self.reference(self.places).squared(centre, basis)
        matrix = self.rows.matrix
        rows = Rows(matrix, self.places, True, None if matrix.is_sparse else centre.contiguous())
        return FusedBlock(rows, self.places, self.like, lambda r: self.reference(r).squared(centre))

    def dense(self) -> Tensor:
        return self.reference(self.places).dense()

    def columns(self, columns: Tensor) -> Tensor:
        return self.reference(self.places).columns(columns)

    def write_logits(self, layer: Layer, logits: Tensor) -> None:
        sweep(self.rows, weight=layer[0].contiguous(), bias=layer[1], logits=logits)

    def add_pullback(self, slopes: Tensor, sums: Layer) -> None:
        sweep(self.rows, logits=slopes, total=sums[0], bias_total=sums[1])

    def add_product(self, hessians: RowHessians, direction: Layer, sums: Layer) -> None:
        if stage := hessians.stage():
            weight, bias = direction
            sweep(self.rows, stage, weight=weight, bias=bias, total=sums[0], bias_total=sums[1])
        else:
            super().add_product(hessians, direction, sums)

    def add_gradient(
        self, loss: RowLoss, layer: Layer | None, logits: Tensor, sums: Layer
    ) -> tuple[float, Tensor, RowHessians]:
        if not (stage := loss.stage()):
            return super().add_gradient(loss, layer, logits, sums)
        stage, (_, slopes, hessians) = loss.with_results(stage, logits)
        weight, bias = layer or (None, None)
        (total,) = sweep(
            self.rows,
            stage,
            weight=weight,
            bias=bias,
            logits=logits,
            total=sums[0],
            bias_total=sums[1],
        )
        return total, slopes, hessians
