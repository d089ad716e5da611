"""The Hessian of a linear head on a sample of its rows."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.flat import wide_sum
from ..core.protocols import Meter, Sample
from .features import Block, DenseBlock, DenseFeatures, gather
from .head import Head
from .hessians import RowHessians
from .rounded import RoundedBlock, is_exact_enough, is_faster_rounded, rounded_blocks
from .thinned import Thinning, may_thin

# How many times faster a Hessian product is in bfloat16.
ROUNDED_SPEED = 2.5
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
    speed: float = 1.0  # How many times faster a product is than an exact one.
    rounded: list[tuple[slice, RoundedBlock]] | None = None
    thinning: Thinning | None = None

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
    def traces(self) -> Tensor:
        """The trace of each output's diagonal block of the Hessian."""
        norms = self.head.square_norms
        return self.head.ranks.sum(
            self.row_diagonals @ (norms if self.rows is None else norms[self.rows])
        )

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
        return torch.finfo(self.head.like.dtype if self.rounded is None else torch.bfloat16).eps

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        held = self._gathered if self.rounded is None else self.rounded
        return self.head.features.blocks(self.rows) if held is None else iter(held)

    @functools.cached_property
    def _gathered(self) -> list[tuple[slice, DenseBlock]] | None:
        features, like = self.head.features, self.head.like
        if self.rows is None or features.sparse:
            return None
        if len(self.rows) * self.head.width * like.element_size() > GATHERED_BYTES:
            return None
        return list(DenseFeatures(gather(features, self.rows, like), like).blocks(None))

    def __call__(self, vector: Tensor) -> Tensor:
        self.meter.charge(self.size)
        if self.thinning:
            return self.thinning.product(self.blocks(), vector)
        return self.head.pull_back(
            (block, self.hessians.select(span).times(self.head.logits(block, vector)))
            for span, block in self.blocks()
        )

    def weighted_sums(self, span: slice, *blocks: Block) -> list[Tensor]:
        """For each output, the sum of the rows' curvatures, and of those times each block."""
        if self.thinning:
            return self.thinning.weighted_sums(span, *blocks)
        weights = self.row_diagonals[:, span]
        return [weights.sum(1, keepdim=True), *(b.transposed_times(weights) for b in blocks)]

    def approximated(self, shift: Tensor, rough: bool) -> HeadCurvature:
        head, softmax = self.head, self.hessians.softmax
        thinning, speed = None, 0.0
        if rough and softmax and may_thin(head, self.size):
            thinning = Thinning(head, softmax, self.row_diagonals, self.masses)
            speed = thinning.speed(self.size)
        rounds = speed < ROUNDED_SPEED and is_faster_rounded(head, self.size)
        if rounds and is_exact_enough(head, self.traces, shift):
            return self._copy_with(rounded=rounded_blocks(head, self.rows), speed=ROUNDED_SPEED)
        return self._copy_with(thinning=thinning, speed=speed) if speed > 1 else self

    def _copy_with(self, **changes: object) -> HeadCurvature:
        """Like `dataclasses.replace`, but it keeps the cached properties."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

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
