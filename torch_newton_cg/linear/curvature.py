"""The Hessian of a linear head on a sample of its rows."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.flat import wide_sum
from ..core.protocols import Meter, Sample
from .features.block import Block
from .features.dense import DenseFeatures, gather
from .head import Head
from .hessians import RowHessians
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
        direction, sums = self.head.split(vector), self.head.split(total := self.head.zeros())
        for block, hessians in self._parts if self.head.features.is_fused else self._read():
            block.add_product(hessians, direction, sums)
        return self.head.completed(total)

    def _read(self) -> Iterator[tuple[Block, RowHessians]]:
        hessians = self.thinned or self.hessians
        return ((block, hessians.select(span)) for span, block in self.blocks())

    @functools.cached_property
    def _parts(self) -> list[tuple[Block, RowHessians]]:
        return list(self._read())

    def approximated(self, shift: Tensor, rough: bool) -> HeadCurvature:
        if not (rough and self.leaning and self.hessians.softmax):
            return self
        # While the outputs are alike no row is badly wrong, and they can share a preconditioner.
        near = copy.copy(self) if self.outputs_alike else replace(self, hessians=self.leaning())
        softmax = near.hessians.softmax
        assert softmax is not None
        if (speed := thinned_speed(self.head, softmax, near.row_diagonals, self.size)) > 1:
            near.thinned, near.speed = thinned(softmax, near.row_diagonals), speed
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
