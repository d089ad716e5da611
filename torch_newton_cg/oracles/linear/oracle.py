"""Closed-form values, gradients and Hessian products of a linear head."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor

from ...method.draws import inclusion_probabilities, systematic_draw
from ...method.protocols import Change, Gradient, Line, Meter, Sample
from ..flat import FlatParameters, wide_sum
from .features import Block
from .head import Head
from .losses import RowHessians, RowLoss

# Elementwise work on logits runs over spans of this many numbers, which stay in the cache.
SPAN_NUMBERS = 2**18
# This share of a draw ignores curvature: a row that is fitted well now may not be after the step.
UNIFORM_SHARE = 0.005
# A row's curvature changes by at most exp(2 r) when its logits move by r. Below this r that bound
# is good enough.
SHORT_REACH = 0.2


@dataclass(frozen=True)
class LinearOracle:
    head: Head
    parameters: FlatParameters
    fingerprint: str

    @property
    def size(self) -> int:
        return self.head.shard.total

    def at(self, x: Tensor, meter: Meter, rng: Generator) -> LinearPoint:
        return LinearPoint(self.head, x, meter)


def _spans(logits: Tensor) -> Iterator[slice]:
    length = max(SPAN_NUMBERS // len(logits), 1)
    return (slice(start, start + length) for start in range(0, logits.shape[1], length))


class LinearPoint:
    """The head at x. Once all rows have been read, their logits are kept."""

    def __init__(self, head: Head, x: Tensor, meter: Meter) -> None:
        self.head, self.x, self.meter = head, x, meter
        self.everything = Sample(head.shard.total)
        self._kept: Tensor | None = None
        self._traces: Tensor | None = None

    def loss(self) -> float:
        return self._mean_loss(self._logits(self.everything), self.head.loss, self.everything.size)

    def loss_at_origin(self, sample: Sample) -> float:
        head, rows = self.head, self.head.shard.own(sample.rows)
        bias = self.x.new_zeros(head.outputs, 1) if head.fixed_bias is None else head.fixed_bias
        logits = bias.expand(-1, head.shard.length if rows is None else len(rows))
        return self._mean_loss(logits, head.loss.select(rows), sample.size)

    def gradient(self, sample: Sample) -> Gradient:
        self.meter.charge(sample.size)
        head, rows = self.head, self.head.shard.own(sample.rows)
        loss = head.loss.select(rows)
        kept = self.x.new_empty(head.outputs, head.shard.length) if rows is None else None
        traces = self.x.new_empty(head.shard.length if rows is None else 0)
        sums = [0.0, 0.0]

        def slopes() -> Iterator[tuple[Block, Tensor]]:
            for span, block in head.features.blocks(rows):
                logits = head.logits(block, self.x, offset=True)
                values, block_slopes, hessians = loss.select(span).expand(logits)
                sums[0] += wide_sum(values)
                if kept is not None:
                    kept[:, span], traces[span] = logits, hessians.traces()
                elif rows is not None:
                    sums[1] += wide_sum(block_slopes.square() * head.square_norms[rows[span]])
                yield block, block_slopes

        gradient = head.pull_back(slopes()) / sample.size
        if kept is not None:
            self._kept, self._traces = kept, traces
        value, mean_square = (total / sample.size for total in head.ranks.total(*sums))
        return Gradient(sample.size, value, gradient, mean_square)

    def curvature(self, sample: Sample, gauss_newton: bool = False) -> HeadCurvature:
        rows = self.head.shard.own(sample.rows)
        hessians = self.head.loss.select(rows).hessians(self._logits(sample))
        weights = 1 / sample.size if sample.weights is None else sample.weights
        return HeadCurvature(self.head, sample, rows, hessians.weighted(weights), self.meter)

    def line(self, direction: Tensor, sample: Sample) -> Line:
        head = self.head
        loss = head.loss.select(head.shard.own(sample.rows))
        logits, moves = self._logits(sample), self._moves([direction], sample)[0]
        start = loss.expand(logits)[0]

        def change(t: float) -> Change:
            changes = loss.expand(logits.add(moves, alpha=t))[0] - start
            total, squares = head.ranks.total(wide_sum(changes), wide_sum(changes.square()))
            mean = total / sample.size
            largest = head.ranks.max(float(changes.abs().max()) if len(changes) else 0.0)
            return Change(mean, max(squares / sample.size - mean * mean, 0.0), largest)

        return change

    def subspace(self, directions: Sequence[Tensor]) -> LogitSubspace:
        moves = self._moves(directions, self.everything)
        return LogitSubspace(self.head, self._logits(self.everything), moves)

    def rows_by_curvature(self, size: int, rng: Generator) -> Sample:
        head, shard = self.head, self.head.shard
        traces = self._traces
        if traces is None:
            traces = row_traces(head.loss, self._logits(self.everything))
        scores = traces + UNIFORM_SHARE * head.ranks.sum(traces.sum()) / shard.total
        probabilities = inclusion_probabilities(scores.mul_(head.leverage), size, head.ranks.sum)
        rows = systematic_draw(probabilities, rng.random())
        drawn = int(head.ranks.total(len(rows))[0])
        if not drawn:  # No row has any curvature.
            return self.everything
        return Sample(drawn, rows + shard.offset, 1 / (shard.total * probabilities[rows]))

    def bias_lever(self) -> float:
        head = self.head
        return float(head.metric[-head.outputs :].max() * head.moments[0].square().sum())

    def blind_spot(self, size: int) -> Tensor:
        return self.head.peak_metric / size

    def kappa_g(self, tight: bool) -> float:
        if not tight:
            return self._kappa_g_unseen
        slopes = self.head.loss.expand(self._logits(self.everything))[1]
        return math.sqrt(self._largest(slopes.square().sum(0) * self.head.square_norms))

    def kappa_h(self) -> float:
        head = self.head
        diagonal = head.loss.hessians(self._logits(self.everything)).diagonal()
        # Gershgorin: in a softmax Hessian each row's other entries sum to its diagonal one.
        norms = diagonal.amax(0) * (2 if head.loss.shift_invariant else 1)
        return self._largest(norms * head.square_norms)

    @functools.cached_property
    def _kappa_g_unseen(self) -> float:
        """A bound from the rows' norms alone, by Cauchy-Schwarz."""
        head = self.head
        weight, bias = head.split(self.x)
        bias = head.fixed_bias if bias is None else bias
        logit = float(weight.norm(dim=1).max()) * head.largest_norm
        logit += 0.0 if bias is None else float(bias.abs().max())
        bound = head.loss.slope_bound(head.outputs, logit) if head.shard.length else 0.0
        return head.ranks.max(bound) * head.largest_norm

    def _largest(self, numbers: Tensor) -> float:
        return self.head.ranks.max(float(numbers.max()) if len(numbers) else 0.0)

    def _mean_loss(self, logits: Tensor, loss: RowLoss, size: int) -> float:
        total = sum(wide_sum(loss.select(s).expand(logits[:, s])[0]) for s in _spans(logits))
        return self.head.ranks.total(total)[0] / size

    def _logits(self, sample: Sample) -> Tensor:
        if self._kept is not None:
            rows = self.head.shard.own(sample.rows)
            return self._kept if rows is None else self._kept[:, rows]
        logits = self._moves([self.x], sample)[0]
        if self.head.fixed_bias is not None:
            logits += self.head.fixed_bias
        if sample.rows is None:
            self._kept = logits
        return logits

    def _moves(self, directions: Sequence[Tensor], sample: Sample) -> Tensor:
        """How each of J directions moves the logits, (J, K, m), in one reading of the rows."""
        self.meter.charge(sample.size)
        head, rows = self.head, self.head.shard.own(sample.rows)
        weights, biases = zip(*map(head.split, directions), strict=True)
        stacked = torch.cat(weights)
        moves = self.x.new_empty(len(stacked), head.shard.length if rows is None else len(rows))
        for span, block in head.features.blocks(rows):
            moves[:, span] = block.times(stacked)
        if head.trains_bias:
            moves += torch.cat(biases)
        return moves.unflatten(0, (len(directions), head.outputs))


def row_traces(loss: RowLoss, logits: Tensor) -> Tensor:
    traces = logits.new_empty(logits.shape[1])
    for span in _spans(logits):
        traces[span] = loss.select(span).hessians(logits[:, span]).traces()
    return traces


@dataclass(frozen=True)
class HeadCurvature:
    """`sum_i hessians_i (x) x_i x_i'` over this rank's `rows`, with the sample's weights inside."""

    head: Head
    sample: Sample
    rows: Tensor | None
    hessians: RowHessians
    meter: Meter

    def __call__(self, vector: Tensor) -> Tensor:
        self.meter.charge(self.sample.size)
        return self.head.pull_back(
            (block, self.hessians.select(span).times(self.head.logits(block, vector)))
            for span, block in self.head.features.blocks(self.rows)
        )

    def diagonal(self) -> Tensor:
        """On centred features, since the preconditioners remove the centre exactly."""
        self.meter.charge(self.sample.size)
        head, weights = self.head, self.hessians.diagonal()
        total = head.like.new_zeros(head.outputs, head.width)
        for span, block in head.features.blocks(self.rows):
            total += block.squared(head.moments[0]).transposed_times(weights[:, span])
        total, masses = head.ranks.sum(total), head.ranks.sum(weights.sum(1))
        total = total.addr_(masses, head.constant_squares)
        if head.loss.shift_invariant:  # The same for all classes, to keep the flat direction apart.
            total, masses = (part.amin(0).expand_as(part) for part in (total, masses))
        return torch.cat([total.flatten(), masses]) if head.trains_bias else total.flatten()

    def blurred(self) -> Tensor:
        diagonal = self.diagonal()
        diagonal[self.head.outputs * self.head.width :] = 0  # The bias is eliminated exactly.
        return diagonal

    def metric(self) -> Tensor:
        return self.head.metric


class LogitSubspace:
    """The loss on `logits + coefficients @ moves`."""

    def __init__(self, head: Head, logits: Tensor, moves: Tensor) -> None:
        self.head, self.logits, self.moves = head, logits, moves
        self._start: float | None = None

    def expand(self, coefficients: Tensor) -> tuple[float, Tensor, Tensor]:
        count = len(coefficients)
        if self._start is None and coefficients.any():
            self.expand(torch.zeros_like(coefficients))
        sums = torch.zeros(1 + count + count * count, dtype=torch.float64)
        for span in _spans(self.logits):
            moves = self.moves[:, :, span].contiguous()
            loss = self.head.loss.select(span)
            values, slopes, hessians = loss.expand(self._moved(coefficients, span))
            along = torch.stack([torch.dot(move.flatten(), slopes.flatten()) for move in moves])
            sums[0] += wide_sum(values)
            sums[1:] += torch.cat([along, hessians.gram(moves).flatten()]).cpu()
        sums = self.head.ranks.sum(sums) / self.head.shard.total
        if self._start is None:
            self._start = float(sums[0])
        return float(sums[0]) - self._start, sums[1 : 1 + count], sums[1 + count :].view(count, -1)

    def curvature_left(self, coefficients: Tensor) -> float:
        head = self.head
        extremes = (map(abs, move.aminmax()) if move.numel() else [0] for move in self.moves)
        reach = sum(
            abs(c) * float(max(e)) for c, e in zip(coefficients.tolist(), extremes, strict=True)
        )
        reach = head.ranks.max(reach)
        if reach < SHORT_REACH:
            return math.exp(-2 * reach)
        ends = self.logits, self._moved(coefficients, slice(None))
        traces = [row_traces(head.loss, logits) for logits in ends]
        before, after = (trace * head.square_norms for trace in traces)
        total_before, total_after = head.ranks.total(wide_sum(before), wide_sum(after))
        left = total_after / total_before if total_before else 1.0
        if len(before):  # One row that outweighs all ordinary ones may block a direction alone.
            heavy = before > head.square_norms.median() * traces[0].sum()
            left = min([left, *(after[heavy] / before[heavy]).tolist()])
        return -head.ranks.max(-left)

    def _moved(self, coefficients: Tensor, span: slice) -> Tensor:
        logits = self.logits[:, span].clone(memory_format=torch.contiguous_format)
        for coefficient, move in zip(coefficients.tolist(), self.moves, strict=True):
            if coefficient:
                logits.add_(move[:, span], alpha=coefficient)
        return logits
