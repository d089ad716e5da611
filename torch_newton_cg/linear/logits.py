"""The loss as a function of the logits, which can be searched without reading a feature."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.flat import wide_sum
from ..kernels.heads import sweep
from ..kernels.native import takes
from .families.base import RowLoss
from .features.block import whole_groups
from .head import Head
from .hessian.rows import RowHessians, inner

# Elementwise work on logits is done this many elements at a time, to stay in the CPU cache.
SPAN_NUMBERS = 2**18


@dataclass(frozen=True)
class Expansion:
    """The sum of the losses over a span of rows, and each row's derivatives in its logits."""

    span: slice
    total: float
    slopes: Tensor
    hessians: RowHessians

    @classmethod
    def of(cls, loss: RowLoss, span: slice, logits: Tensor) -> Expansion:
        values, slopes, hessians = loss.select(span).expand(logits)
        return cls(span, wide_sum(values), slopes, hessians)


def expansions(
    loss: RowLoss, logits: Tensor, moves: Iterable[tuple[float, Tensor]] = ()
) -> Iterator[Expansion]:
    """Expand the loss, span by span, at `logits` plus each move times its coefficient."""
    moves, length = list(moves), whole_groups(SPAN_NUMBERS // len(logits), loss.positions)
    for start in range(0, logits.shape[1], length):
        span = slice(start, start + length)
        moved = logits[:, span]
        for coefficient, move in moves:
            moved = moved.add(move[:, span], alpha=coefficient)
        yield Expansion.of(loss, span, moved)


class LogitSubspace:
    """The loss of `size` rows on `logits + coefficients @ moves`.

    This rank's part of them is `rows`, or all that it has. `start()` expands them at the logits.
    """

    def __init__(
        self,
        head: Head,
        rows: Tensor | None,
        size: int,
        logits: Tensor,
        start: Callable[[], Iterable[Expansion]],
        moves: list[Tensor],
    ) -> None:
        self.head, self.logits, self.start, self.moves = head, logits, start, moves
        self.rows, self.size, self.is_exact, count = rows, size, True, len(moves)
        self.loss = head.loss.select(rows)
        self._constant = self.loss.summed_constant(logits.shape[1])
        sums = [0.0] * (1 + count + count * count)
        for part in start():
            own = [move[:, part.span] for move in moves]
            terms = part.total, *_along(part.slopes, own), *part.hessians.gram(own)
            sums = [a + b for a, b in zip(sums, terms, strict=True)]
        means = self._means(sums)
        self.value, self.slope = float(means[0]), means[1 : 1 + count]
        self.hessian = means[1 + count :].view(count, count)
        self._missed = torch.zeros_like(self.slope)

    def correct(self, slope: list[float]) -> None:
        """Take the slope of all rows, so that only the curvature comes from a sample."""
        self._missed = self.slope.new_tensor(slope) - self.slope
        self.slope, self.is_exact = self.slope + self._missed, False

    def at(self, coefficients: Tensor) -> tuple[float, Tensor]:
        if stage := takes(self.logits) and self.loss.whole_stage():
            steps = coefficients.tolist()
            sums = sweep(None, stage, logits=self.logits, moves=self.moves, steps=steps)
            sums = sums[0] + self._constant, *sums[1:]
        else:
            sums = (0.0,) * (1 + len(self.moves))
            for part in self._expansions(coefficients):
                along = _along(part.slopes, [move[:, part.span] for move in self.moves])
                sums = tuple(a + b for a, b in zip(sums, (part.total, *along), strict=True))
        means = self._means(sums)
        return float(means[0] + self._missed @ coefficients) - self.value, means[1:] + self._missed

    def curvature_left(self, coefficients: Tensor, penalty: float) -> float:
        before = self._curvatures(self.start(), penalty)
        after = self._curvatures(self._expansions(coefficients), penalty)
        shares = [new / old for old, new in zip(before, after, strict=True) if old > 0]
        return min(shares, default=1.0)

    def _curvatures(self, parts: Iterable[Expansion], penalty: float) -> tuple[float, float]:
        """The curvature along the first direction, and the Hessian's trace."""
        head, along, trace = self.head, 0.0, 0.0
        for part in parts:
            along += part.hessians.gram([self.moves[0][:, part.span]])[0]
            rows = part.span if self.rows is None else self.rows[part.span]
            trace += wide_sum(part.hessians.traces() * head.jacobian_squares(rows))
        along, trace = head.ranks.total(along, trace)
        return along / self.size + penalty, trace

    def _expansions(self, coefficients: Tensor) -> Iterator[Expansion]:
        moves = zip(coefficients.tolist(), self.moves, strict=True)
        return expansions(self.loss, self.logits, moves)

    def _means(self, sums: Sequence[float]) -> Tensor:
        own = torch.tensor(sums, dtype=torch.float64, device="cpu")
        return self.head.ranks.sum(own) / self.size


def _along(slopes: Tensor, moves: list[Tensor]) -> Sequence[float]:
    if takes(slopes):
        return sweep(None, logits=slopes, moves=moves)[1:]
    return [float(inner(move, slopes)) for move in moves]
