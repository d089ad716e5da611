"""The Hessian of a linear head on a sample of its rows."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.flat import wide_sum
from ...core.protocols import Meter, Sample
from ...method.numerics.draws import evenly_spaced
from ..features.block import Block
from ..features.dense import DenseFeatures, gather
from ..head import Head
from .pieces import Pieces
from .rows import RowHessians
from .thinned import thinned, thinned_speed

# A sample of up to this many bytes is copied out of the features once, not for each product.
GATHERED_BYTES = 2**24
# Outputs are alike while a typical row's curvatures for them lie within this factor.
ALIKE_FACTOR = 4


@dataclass
class HeadCurvature:
    """`sum_i hessians_i (x) x_i x_i'` over this rank's `rows`. `hessians` include the weights."""

    head: Head
    sample: Sample
    rows: Tensor | None
    hessians: RowHessians
    meter: Meter
    leaning: Callable[[], RowHessians] | None = None  # Makes the `hessians` for a rough matrix.
    speed: float = 1.0  # How many times faster a product is than an exact one.
    thinned: RowHessians | None = None  # It stands in for `hessians` in products.
    # If the sample is too large to hold, products read these, and `rows` are only some of it.
    pieces: Pieces | None = None

    @classmethod
    def of(
        cls, head: Head, sample: Sample, logits: Callable[[Tensor | None], Tensor], meter: Meter
    ) -> HeadCurvature:
        """`logits(rows)` gives those of some of this rank's rows, or of all."""
        rows, pieces = head.shard.own(sample.rows), None
        weights = 1 / sample.size if sample.weights is None else sample.weights
        if min(sample.size, head.shard.longest) > head.most_rows:
            every = torch.arange(head.shard.length, device="cpu") if rows is None else rows
            each = head.like.new_ones(len(every)) * weights

            def piece(span: slice, leans: bool) -> RowHessians:
                loss = head.loss.select(every[span])
                _, slopes, hessians = loss.expand(logits(every[span]))
                return (loss.leaning(slopes, hessians) if leans else hessians).weighted(each[span])

            places = evenly_spaced(len(every), head.most_rows, head.loss.positions)
            rows, weights = every[places], each[places] * (len(every) / max(len(places), 1))
            pieces = Pieces(head, every, piece)
        loss = head.loss.select(rows)
        _, slopes, hessians = loss.expand(logits(rows))

        def leaning() -> RowHessians:
            return loss.leaning(slopes, hessians).weighted(weights)

        return cls(head, sample, rows, hessians.weighted(weights), meter, leaning, pieces=pieces)

    @property
    def size(self) -> int:
        return self.sample.size

    @functools.cached_property
    def row_diagonals(self) -> Tensor:
        return self.hessians.diagonal()

    @functools.cached_property
    def masses(self) -> Tensor:
        """Each output's curvature, (K, 1), summed over this rank's rows."""
        return self.row_diagonals.sum(1, keepdim=True)

    @functools.cached_property
    def leverage(self) -> Tensor:
        leverage = self.head.leverage
        return leverage if self.rows is None else leverage[self.rows]

    @functools.cached_property
    def outputs_alike(self) -> bool:
        """Whether all outputs can share one block, as they can at the start of a fit."""
        head = self.head
        if head.has_one_hessian:
            return True
        least, most = head.ranks.total(
            *(wide_sum(part) for part in (self.row_diagonals.amin(0), self.row_diagonals.amax(0)))
        )
        return most <= ALIKE_FACTOR * least

    @property
    def eps(self) -> float:
        return torch.finfo(self.head.like.dtype).eps

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        held = self._gathered
        return self.head.features.blocks(self.rows) if held is None else iter(held)

    @functools.cached_property
    def _gathered(self) -> list[tuple[slice, Block]] | None:
        features, like = self.head.features, self.head.like
        if self.rows is None or features.sparse or features.is_fused:
            return None
        if len(self.rows) * self.head.width * like.element_size() > GATHERED_BYTES:
            return None
        return list(DenseFeatures(gather(features, self.rows, like), like).blocks(None))

    def __call__(self, vector: Tensor) -> Tensor:
        self.meter.charge(self.size)
        is_kept = self.head.features.is_fused and not self.pieces
        direction, sums = self.head.split(vector), self.head.split(total := self.head.zeros())
        for block, hessians in self._parts if is_kept else self._read():
            block.add_product(hessians, direction, sums)
        return self.head.completed(total)

    def _read(self) -> Iterator[tuple[Block, RowHessians]]:
        if self.pieces is None:
            hessians = self.thinned or self.hessians
            yield from ((block, hessians.select(span)) for span, block in self.blocks())
            return
        for rows, hessians in self.pieces:
            for span, block in self.head.features.blocks(rows):
                yield block, hessians.select(span).to(self.head.like)

    @functools.cached_property
    def _parts(self) -> list[tuple[Block, RowHessians]]:
        return list(self._read())

    def approximated(self, shift: Tensor, rough: bool) -> HeadCurvature:
        """A sample that is too large to hold is thinned even for the stop test."""
        if not ((rough or self.pieces) and self.leaning and self.hessians.softmax):
            return self
        # While the outputs are alike no row is badly wrong, and they can share a preconditioner.
        leans = rough and not self.outputs_alike
        near = replace(self, hessians=self.leaning()) if leans else copy.copy(self)
        softmax = near.hessians.softmax
        assert softmax is not None
        near.speed = max(thinned_speed(self.head, softmax, near.masses, self.size), 1.0)
        if self.pieces:
            near.pieces = replace(
                self.pieces, leans=leans, masses=near.masses if near.speed > 1 else None
            )
        elif near.speed > 1:
            near.thinned = thinned(softmax, near.masses)
        return near

    def diagonal(self) -> Tensor:
        """The diagonal on centred features, since the preconditioners handle the centre exactly."""
        self.meter.charge(self.size)
        head, weights = self.head, self.row_diagonals
        total = head.like.new_zeros(head.outputs, head.width)
        for span, block in head.features.blocks(self.rows):
            total += block.squared(head.moments[0]).transposed_times(weights[:, span])
        total, masses = head.ranks.sum(total), head.ranks.sum(self.masses[:, 0])
        total = total.addr_(masses, head.constant_squares)
        # Equal for all classes, to preserve softmax's flat direction.
        if head.loss.shift_invariant:
            total, masses = (part.amin(0).expand_as(part) for part in (total, masses))
        return torch.cat([total.flatten(), masses]) if head.trains_bias else total.flatten()

    def plain_diagonal(self) -> Tensor:
        """The diagonal on the features as they are."""
        origin = self.head.like.new_zeros(self.head.width)
        blocks = self.head.features.blocks(self.rows)
        squares = ((block.squared(origin), self.row_diagonals[:, span]) for span, block in blocks)
        return self.head.ranks.sum(self.head.summed(squares))

    def round_off_diagonal(self, among: Tensor) -> Tensor:
        among = among.clone()
        among[self.head.outputs * self.head.width :] = False  # The bias is eliminated exactly.
        return torch.where(among, self.diagonal() if among.any() else self.metric(), 0)

    def metric(self) -> Tensor:
        return self.head.metric
