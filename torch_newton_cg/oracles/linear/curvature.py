"""The Hessian of a linear head on a sample of its rows."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...method.protocols import Meter, Sample
from ..flat import wide_sum
from .features import Block
from .head import Head
from .hessians import RowHessians
from .rounded import ROUNDING_VARIANCE, RoundedBlock, is_faster_rounded, rounded_blocks

# Rounding may add this share of the shift, which is the least that any direction is curved.
ROUNDING_SHARE = 0.1
# How many times faster a rounded product is.
ROUNDED_SPEED = 2.5
# Outputs are alike while a typical row's curvatures for them lie within this factor.
ALIKE = 4


@dataclass
class HeadCurvature:
    """`sum_i hessians_i (x) x_i x_i'` over this rank's `rows`, with the sample's weights inside."""

    head: Head
    sample: Sample
    rows: Tensor | None
    hessians: RowHessians
    meter: Meter
    held: list[tuple[slice, RoundedBlock]] | None = None  # The rows, once they are rounded.

    @property
    def size(self) -> int:
        return self.sample.size

    @functools.cached_property
    def row_diagonals(self) -> Tensor:
        return self.hessians.diagonal()

    @functools.cached_property
    def leverage(self) -> Tensor:
        leverage = self.head.leverage
        return leverage if self.rows is None else leverage[self.rows]

    @functools.cached_property
    def traces(self) -> Tensor:
        """Of each output's block."""
        norms = self.head.square_norms
        return self.head.ranks.sum(
            self.row_diagonals @ (norms if self.rows is None else norms[self.rows])
        )

    @functools.cached_property
    def outputs_alike(self) -> bool:
        """Whether one matrix can stand for all outputs, as it can before anything is fitted."""
        head = self.head
        if head.has_one_hessian:
            return True
        least, most = head.ranks.total(
            *(wide_sum(part) for part in (self.row_diagonals.amin(0), self.row_diagonals.amax(0)))
        )
        return most <= ALIKE * least

    @property
    def speed(self) -> float:
        """Of a product, against one in full precision."""
        return ROUNDED_SPEED if self.held is not None else 1.0

    @property
    def eps(self) -> float:
        return torch.finfo(self.head.like.dtype if self.held is None else torch.bfloat16).eps

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        return self.head.features.blocks(self.rows) if self.held is None else iter(self.held)

    def __call__(self, vector: Tensor) -> Tensor:
        self.meter.charge(self.size)
        return self.head.pull_back(
            (block, self.hessians.select(span).times(self.head.logits(block, vector)))
            for span, block in self.blocks()
        )

    def rounded(self, shift: Tensor) -> HeadCurvature:
        head = self.head
        if not is_faster_rounded(head, self.size):
            return self
        centre, spread = head.moments
        # The diagonal, if each output's trace is spread over the columns as a typical row is.
        typical = (spread + centre * centre).sum()
        error = ROUNDING_VARIANCE * torch.outer(self.traces, spread / typical)
        if not (error <= ROUNDING_SHARE * head.split(shift)[0]).all():
            return self
        rounded = copy.copy(self)  # With all that is cached.
        rounded.held = rounded_blocks(head, self.rows)
        return rounded

    def diagonal(self) -> Tensor:
        """On centred features, since the preconditioners remove the centre exactly."""
        self.meter.charge(self.size)
        head, weights = self.head, self.row_diagonals
        total = head.like.new_zeros(head.outputs, head.width)
        for span, block in head.features.blocks(self.rows):
            total += block.squared(head.moments[0]).transposed_times(weights[:, span])
        total, masses = head.ranks.sum(total), head.ranks.sum(weights.sum(1))
        total = total.addr_(masses, head.constant_squares)
        if head.loss.shift_invariant:  # The same for all classes, to keep the flat direction apart.
            total, masses = (part.amin(0).expand_as(part) for part in (total, masses))
        return torch.cat([total.flatten(), masses]) if head.trains_bias else total.flatten()

    def blurred(self, among: Tensor) -> Tensor:
        among = among.clone()
        among[self.head.outputs * self.head.width :] = False  # The bias is eliminated exactly.
        return torch.where(among, self.diagonal() if among.any() else self.metric(), 0)

    def metric(self) -> Tensor:
        return self.head.metric
