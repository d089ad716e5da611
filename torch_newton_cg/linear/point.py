"""Closed-form values, gradients and Hessian products of a linear head."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable

import torch
from numpy.random import Generator
from torch import Tensor

from ..core.flat import wide_sum
from ..core.protocols import Change, Gradient, Line, Meter, Sample
from ..method.abilities import KnownRows, SingleLayer
from ..method.float64 import Estimate
from ..method.numerics.draws import inclusion_probabilities, systematic_draw
from ..method.penalty import Penalty
from ..method.point import Point
from ..method.system import Preconditioner
from .check_triggers import doubt
from .families.base import RowLoss
from .float64 import PreciseHead
from .head import Head
from .hessian.curvature import HeadCurvature
from .intercept import intercept_only
from .logit_cache import Track
from .logits import Expansion, LogitSubspace, expansions
from .preconditioners.choice import for_head
from .small import SmallHead, is_small

# Up to this many logits, the rows' derivatives are kept from the gradient for the line search.
KEPT_NUMBERS = 2**23


class LinearPoint(Point, KnownRows, SingleLayer):
    """The head at x. Once all rows have been read, their logits are kept."""

    def __init__(self, head: Head, x: Tensor, meter: Meter, track: Track | None) -> None:
        self.head, self.x, self.meter, self.track = head, x, meter, track
        self.everything = Sample(head.shard.total)
        self._parts: list[Expansion] = []

    def loss(self) -> float:
        return self._mean_loss(self.all_logits(), self.head.loss, self.everything.size)

    def all_logits(self) -> Tensor:
        return self._logits(self.everything)

    def sound_start(self, sample: Sample, penalty: Penalty) -> tuple[Tensor, float]:
        head, rows = self.head, self.head.shard.own(sample.rows)
        weight, bias = head.layer(x := penalty.clamp(intercept_only(head)))
        if weight.any():
            self.meter.charge(sample.size)
            return x, head.ranks.total(wide_sum(head.row_values(x, rows)))[0] / sample.size
        bias = x.new_zeros(head.outputs, 1) if bias is None else bias
        logits = bias.expand(-1, head.shard.length if rows is None else len(rows))
        return x, self._mean_loss(logits, head.loss.select(rows), sample.size)

    def gradient(self, sample: Sample) -> Gradient:
        self.meter.charge(sample.size)
        head, rows = self.head, self.head.shard.own(sample.rows)
        loss, known = head.loss.select(rows), self.track is not None
        count = head.shard.length if rows is None else len(rows)
        logits = self._logits(sample) if known else self.x.new_empty(head.outputs, count)
        parts: list[Expansion] = []
        gradient, total, squares = head.zeros(), 0.0, 0.0
        layer, sums = None if known else head.layer(self.x), head.split(gradient)
        for span, block in head.blocks(rows):
            found = block.add_gradient(loss.select(span), layer, logits[:, span], sums)
            part = Expansion(span, *found)
            total += part.total
            if rows is not None:
                squares += wide_sum(part.slopes.square() * head.jacobian_squares(rows[span]))
            elif logits.numel() <= KEPT_NUMBERS and count <= head.most_rows:
                parts.append(part)
        if rows is None:
            self.track, self._parts = self.track or Track(logits), parts
        return self.mean_gradient(gradient, total, squares, sample.size)

    def curvature(self, sample: Sample, gauss_newton: bool = False) -> HeadCurvature:
        if self.track is None:
            self.meter.charge(sample.size)
        return HeadCurvature.of(self.head, sample, self._own_logits, self.meter)

    def line(self, direction: Tensor, sample: Sample) -> Line:
        head, rows = self.head, self.head.shard.own(sample.rows)
        loss, logits = head.loss.select(rows), self._logits(sample)
        self.meter.charge(sample.size)
        moves = head.all_logits(direction, rows)
        start = loss.row_values(logits)

        return lambda t: self.mean_change(
            loss.row_values(logits.add(moves, alpha=t)) - start, sample.size
        )

    def subspace(
        self, direction: Tensor, last_step: Tensor | None, rng: Generator
    ) -> LogitSubspace:
        head, logits, size = self.head, self.all_logits(), self.everything.size
        self.meter.charge(size)
        assert self.track is not None
        moves = self.track.aim(head, direction, last_step)
        return LogitSubspace(head, None, size, logits, self._expanded, moves)

    def rows_by_curvature(self, size: int, rng: Generator) -> Sample:
        head, shard = self.head, self.head.shard
        scores = self._traces() * head.leverage
        probabilities = inclusion_probabilities(scores, size, head.ranks.sum)
        rows = systematic_draw(probabilities, rng.random())
        drawn = int(head.ranks.total(len(rows))[0])
        if not drawn:  # No row has any curvature.
            return self.everything
        return Sample(drawn, rows + shard.offset, 1 / (shard.total * probabilities[rows]))

    def preconditioner(self, curvature: HeadCurvature) -> Preconditioner:
        return for_head(curvature)

    def doubt(self, estimate: Estimate) -> str | None:
        return doubt(estimate, self.x, self.track.ahead if self.track else None)

    def precise(self) -> PreciseHead:
        return self._precise

    @functools.cached_property
    def _precise(self) -> PreciseHead:
        head = self.head.in_float64
        is_one_matrix = (
            head.ranks.count == 1
            and head.shard.total <= head.most_rows
            and is_small(head.shard.total, len(self.x))
        )
        return (SmallHead if is_one_matrix else PreciseHead)(head, self.meter)

    def unsampled_curvature(self, size: int) -> Tensor:
        return self.head.peak_metric / size

    def kappa_g(self, tight: bool) -> float:
        if not tight:
            return self._kappa_g_from_norms
        return math.sqrt(self._largest(lambda part: part.slopes.square().sum(0)))

    def kappa_h(self) -> float:
        return self._largest(lambda part: part.hessians.norms())

    @functools.cached_property
    def _kappa_g_from_norms(self) -> float:
        """A bound from the rows' norms alone, by Cauchy-Schwarz."""
        head = self.head
        weight, bias = head.split(self.x)
        bias = head.fixed_bias if bias is None else bias
        logit = float(weight.norm(dim=1).max()) * head.largest_norm
        logit += 0.0 if bias is None else float(bias.abs().max())
        bound, loss = 0.0, head.loss
        if head.shard.length:
            gain = 1.0 if loss.gain is None else float(loss.gain.abs().max())
            offset = 0.0 if loss.offset is None else float(loss.offset.abs().max())
            bound = gain * loss.slope_bound(head.outputs, gain * logit + offset)
        return head.ranks.max(bound) * head.largest_norm

    def _largest(self, of_rows: Callable[[Expansion], Tensor]) -> float:
        """Of a number for each row, times the row's squared norm."""
        head = self.head
        found = (of_rows(part) * head.jacobian_squares(part.span) for part in self._expanded())
        return head.ranks.max(max((float(numbers.max()) for numbers in found), default=0.0))

    def _traces(self) -> Tensor:
        """Of the rows' leaning Hessians."""
        loss, parts = self.head.loss, self._expanded()
        leaning = (loss.select(part.span).leaning(part.slopes, part.hessians) for part in parts)
        return torch.cat([self.head.like, *(hessians.traces() for hessians in leaning)])

    def mean_gradient(self, sums: Tensor, total: float, squares: float, size: int) -> Gradient:
        """From this rank's sums of the rows' gradients, losses and squared norms."""
        gradient = self.head.completed(sums) / size
        total, squares = self.head.ranks.total(total, squares)
        return Gradient(size, total / size, gradient, squares / size)

    def mean_change(self, changes: Tensor, size: int) -> Change:
        ranks = self.head.ranks
        total, squares = ranks.total(wide_sum(changes), wide_sum(changes.square()))
        mean, largest = total / size, ranks.max(float(changes.abs().max()) if len(changes) else 0.0)
        return Change(mean, max(squares / size - mean * mean, 0.0), largest)

    def _mean_loss(self, logits: Tensor, loss: RowLoss, size: int) -> float:
        total = sum(part.total for part in expansions(loss, logits))
        return self.head.ranks.total(total)[0] / size

    def _expanded(self) -> Iterable[Expansion]:
        return self._parts or expansions(self.head.loss, self.all_logits())

    def _logits(self, sample: Sample) -> Tensor:
        if self.track is None:
            self.meter.charge(sample.size)
        return self._own_logits(self.head.shard.own(sample.rows))

    def _own_logits(self, rows: Tensor | None) -> Tensor:
        if self.track is not None:
            logits = self.track.logits
            return logits if rows is None else logits.index_select(1, rows.to(logits.device))
        logits = self.head.all_logits(self.x, rows, offset=True)
        if rows is None and self.head.holds_logits:
            self.track = Track(logits)
        return logits
