"""Closed-form values, gradients and Hessian products of a linear head."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

import torch
from numpy.random import Generator
from torch import Tensor

from ..core.flat import wide_sum
from ..core.protocols import Change, Gradient, Line, Meter, Sample
from ..method.abilities import KnownRows, SingleLayer
from ..method.float64 import Estimate
from ..method.numerics.draws import inclusion_probabilities, systematic_draw
from ..method.point import Point
from ..method.system import Preconditioner
from .check_triggers import doubt
from .curvature import HeadCurvature
from .families.base import RowLoss
from .float64 import PreciseHead
from .head import Head
from .hessians import RowHessians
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

    def loss_at_origin(self, sample: Sample) -> float:
        head, rows = self.head, self.head.shard.own(sample.rows)
        bias = self.x.new_zeros(head.outputs, 1) if head.fixed_bias is None else head.fixed_bias
        logits = bias.expand(-1, head.shard.length if rows is None else len(rows))
        return self._mean_loss(logits, head.loss.select(rows), sample.size)

    def sound_start(self) -> tuple[Tensor, float]:
        x = intercept_only(self.head)
        return x, LinearPoint(self.head, x, self.meter, None).loss()

    def gradient(self, sample: Sample) -> Gradient:
        self.meter.charge(sample.size)
        head, rows = self.head, self.head.shard.own(sample.rows)
        loss, known = head.loss.select(rows), self.track is not None
        count = head.shard.length if rows is None else len(rows)
        logits = self._logits(sample) if known else self.x.new_empty(head.outputs, count)
        parts: list[Expansion] = []
        gradient, total, squares = head.zeros(), 0.0, 0.0
        layer, sums = None if known else head.layer(self.x), head.split(gradient)
        for span, block in head.features.blocks(rows):
            found = block.add_gradient(loss.select(span), layer, logits[:, span], sums)
            part = Expansion(span, *found)
            total += part.total
            if rows is not None:
                squares += wide_sum(part.slopes.square() * head.jacobian_squares(rows[span]))
            elif logits.numel() <= KEPT_NUMBERS:
                parts.append(part)
        gradient = head.completed(gradient) / sample.size
        if rows is None:
            self.track, self._parts = self.track or Track(logits), parts
        total, squares = head.ranks.total(total, squares)
        return Gradient(sample.size, total / sample.size, gradient, squares / sample.size)

    def curvature(self, sample: Sample, gauss_newton: bool = False) -> HeadCurvature:
        rows = self.head.shard.own(sample.rows)
        loss = self.head.loss.select(rows)
        _, slopes, hessians = loss.expand(self._logits(sample))
        weights = 1 / sample.size if sample.weights is None else sample.weights

        def leaning() -> RowHessians:
            return loss.leaning(slopes, hessians).weighted(weights)

        exact = hessians.weighted(weights)
        return HeadCurvature(self.head, sample, rows, exact, self.meter, leaning)

    def line(self, direction: Tensor, sample: Sample) -> Line:
        head, rows = self.head, self.head.shard.own(sample.rows)
        loss, logits = head.loss.select(rows), self._logits(sample)
        self.meter.charge(sample.size)
        moves = head.all_logits(direction, rows)
        start = loss.row_values(logits)

        def change(t: float) -> Change:
            changes = loss.row_values(logits.add(moves, alpha=t)) - start
            total, squares = head.ranks.total(wide_sum(changes), wide_sum(changes.square()))
            mean = total / sample.size
            largest = head.ranks.max(float(changes.abs().max()) if len(changes) else 0.0)
            return Change(mean, max(squares / sample.size - mean * mean, 0.0), largest)

        return change

    def subspace(self, direction: Tensor, last_step: Tensor | None) -> LogitSubspace:
        logits = self.all_logits()
        self.meter.charge(self.everything.size)
        assert self.track is not None
        moves = self.track.aim(self.head, direction, last_step)
        return LogitSubspace(self.head, logits, self._expanded, moves)

    def rows_by_curvature(self, size: int, rng: Generator) -> Sample:
        head, shard = self.head, self.head.shard
        leaning = (head.loss.select(e.span).leaning(e.slopes, e.hessians) for e in self._expanded())
        scores = torch.cat([head.like, *(hessians.traces() for hessians in leaning)])
        scores *= head.leverage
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
        is_one_matrix = head.ranks.count == 1 and is_small(head.shard.total, len(self.x))
        return (SmallHead if is_one_matrix else PreciseHead)(head, self.meter)

    def unsampled_curvature(self, size: int) -> Tensor:
        return self.head.peak_metric / size

    def kappa_g(self, tight: bool) -> float:
        if not tight:
            return self._kappa_g_from_norms
        slopes = self.head.loss.expand(self.all_logits())[1]
        return math.sqrt(self._largest(slopes.square().sum(0) * self.head.jacobian_squares()))

    def kappa_h(self) -> float:
        head = self.head
        norms = head.loss.hessians(self.all_logits()).norms()
        return self._largest(norms * head.jacobian_squares())

    @functools.cached_property
    def _kappa_g_from_norms(self) -> float:
        """A bound from the rows' norms alone, by Cauchy-Schwarz."""
        head = self.head
        weight, bias = head.split(self.x)
        bias = head.fixed_bias if bias is None else bias
        logit = float(weight.norm(dim=1).max()) * head.largest_norm
        logit += 0.0 if bias is None else float(bias.abs().max())
        if head.loss.offset is not None and head.shard.length:
            logit += float(head.loss.offset.abs().max())
        bound = head.loss.slope_bound(head.outputs, logit) if head.shard.length else 0.0
        return head.ranks.max(bound) * head.largest_norm

    def _largest(self, numbers: Tensor) -> float:
        return self.head.ranks.max(float(numbers.max()) if len(numbers) else 0.0)

    def _mean_loss(self, logits: Tensor, loss: RowLoss, size: int) -> float:
        total = sum(part.total for part in expansions(loss, logits))
        return self.head.ranks.total(total)[0] / size

    def _expanded(self) -> Iterable[Expansion]:
        return self._parts or expansions(self.head.loss, self.all_logits())

    def _logits(self, sample: Sample) -> Tensor:
        rows = self.head.shard.own(sample.rows)
        if self.track is not None:
            return self.track.logits if rows is None else self.track.logits[:, rows]
        self.meter.charge(sample.size)
        logits = self.head.all_logits(self.x, rows, offset=True)
        if rows is None:
            self.track = Track(logits)
        return logits
