"""A head whose logits do not fit in memory. They are computed again, a block of rows at a time."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from numpy.random import Generator
from torch import Tensor

from ..core.flat import wide_sum
from ..core.protocols import Change, Gradient, Line, Meter, Sample
from ..method.float64 import Estimate
from ..method.numerics.draws import rows_of_groups, uniform_sample
from .check_triggers import doubt
from .head import Head
from .logit_cache import Track
from .logits import Expansion, LogitSubspace, expansions
from .memory import holds_one_copy
from .point import LinearPoint

MOST_PLANE_ROWS = 2**13  # So many rows show the curvature in a plane well enough.


def point_of(head: Head, x: Tensor, meter: Meter, track: Track | None = None) -> LinearPoint:
    return LinearPoint(head, x, meter, track) if head.holds_logits else LargePoint(head, x, meter)


@dataclass(frozen=True)
class Pass:
    """What one reading of all rows has found."""

    gradient: Gradient
    traces: Tensor


@dataclass(frozen=True)
class KeptLogits:
    """All rows' logits, block by block, since one wide matrix is slow to index."""

    starts: list[int] = field(default_factory=list)
    blocks: list[Tensor] = field(default_factory=list)

    def add(self, start: int, logits: Tensor) -> None:
        self.starts.append(start)
        self.blocks.append(logits)

    def of(self, rows: Tensor) -> Tensor:
        """For one or more rows, in ascending order."""
        first, stop = (bisect.bisect(self.starts, int(rows[end])) for end in (0, -1))
        starts, blocks = self.starts[first - 1 : stop], self.blocks[first - 1 : stop]
        groups = rows.tensor_split(torch.searchsorted(rows, rows.new_tensor(starts[1:])))
        parts = [
            block if len(own) == block.shape[1] else block[:, own - start]
            for start, block, own in zip(starts, blocks, groups, strict=True)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


class LargePoint(LinearPoint):
    """A step is tested by the gradient at its end, which the next iteration then takes over."""

    def __init__(self, head: Head, x: Tensor, meter: Meter) -> None:
        super().__init__(head, x, meter, None)
        self._tried: LargePoint | None = None
        self._moves: Tensor | None = None  # Of some rows' logits, along the last Newton step.
        self._kept: KeptLogits | None = None  # If one copy fits, until a step is tried.

    def next(self, x: Tensor, meter: Meter) -> LargePoint:
        point = self._tried if self._tried and torch.equal(self._tried.x, x) else None
        point = point or LargePoint(self.head, x, meter)
        point.meter = meter
        return point

    def loss(self) -> float:
        self.meter.charge(self.everything.size)
        return self._pass.gradient.loss

    def gradient(self, sample: Sample) -> Gradient:
        """A pass that is taken over counts again, so that a resumed run counts the same."""
        self.meter.charge(sample.size)
        return self._pass.gradient if sample.rows is None else self._read(sample).gradient

    def line(self, direction: Tensor, sample: Sample) -> Line:
        head, rows = self.head, self.head.shard.own(sample.rows)

        def on_all_rows(t: float) -> Change:
            self._kept, self._tried = None, LargePoint(head, self.x + t * direction, self.meter)
            return Change(self._tried.loss() - self._pass.gradient.loss)

        def values(x: Tensor) -> Tensor:
            self.meter.charge(sample.size)
            return head.row_values(x, rows)

        if sample.rows is None:
            return on_all_rows
        start = values(self.x)
        return lambda t: self.mean_change(values(self.x + t * direction) - start, sample.size)

    def subspace(
        self, direction: Tensor, last_step: Tensor | None, rng: Generator
    ) -> LogitSubspace:
        """On a new sample, since a step fits the Hessian's own rows too well."""
        head, together = self.head, self.head.loss.positions
        size = max(min(head.most_rows, MOST_PLANE_ROWS) // together, 1)
        groups = uniform_sample(size, head.shard.total // together, rng)
        rows = torch.arange(groups.size, device="cpu") if groups.rows is None else groups.rows
        rows = rows_of_groups(rows, together)
        self.meter.charge(len(rows))
        own, directions = head.shard.own(rows), [v for v in (direction, last_step) if v is not None]
        loss, logits = head.loss.select(own), self._own_logits(own)
        moves = [head.all_logits(vector, own) for vector in directions]
        plane = LogitSubspace(head, own, len(rows), logits, lambda: expansions(loss, logits), moves)
        self._moves, gradient = moves[0], self._pass.gradient.value
        plane.correct([float(gradient @ vector) for vector in directions])
        return plane

    def doubt(self, estimate: Estimate) -> str | None:
        return doubt(estimate, self.x, self._moves)

    @functools.cached_property
    def _pass(self) -> Pass:
        return self._read(self.everything)

    def _read(self, sample: Sample) -> Pass:
        head, total, squares = self.head, 0.0, 0.0
        sums, layer = head.split(gradient := head.zeros()), head.layer(self.x)
        rows, kept = head.shard.own(sample.rows), None
        traces = self.x.new_empty(head.shard.length if rows is None else 0)  # See `joined`.
        if rows is None and holds_one_copy(head.outputs, self.x.itemsize, head.shard, head.budget):
            kept = KeptLogits()
        for span, block in head.blocks(rows):
            places = span if rows is None else rows[span]
            loss = head.loss.select(places)
            logits = self.x.new_empty(head.outputs, span.stop - span.start)
            value, slopes, hessians = block.add_gradient(loss, layer, logits, sums)
            total += value
            if kept:
                kept.add(span.start, logits)
            if rows is None:
                traces[span] = loss.leaning(slopes, hessians).traces()
            else:
                squares += wide_sum(slopes.square() * head.jacobian_squares(places))
        self._kept = self._kept if kept is None else kept
        return Pass(self.mean_gradient(gradient, total, squares, sample.size), traces)

    def _own_logits(self, rows: Tensor | None) -> Tensor:
        if self._kept is None or rows is None or not len(rows):
            return super()._own_logits(rows)
        return self._kept.of(rows)

    def _traces(self) -> Tensor:
        return self._pass.traces

    def _expanded(self) -> Iterator[Expansion]:
        head = self.head
        self.meter.charge(self.everything.size)
        for span in head.spans(head.shard.length):
            rows = torch.arange(span.start, span.stop, device="cpu")
            logits = self._own_logits(rows)
            values, slopes, hessians = head.loss.select(span).expand(logits)
            yield Expansion(span, wide_sum(values), slopes, hessians)
