"""The loss as a function of the logits, which can be searched without reading a feature."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.flat import wide_sum
from .families.base import RowLoss
from .head import Head
from .hessians import RowHessians, inner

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
    moves, length = list(moves), max(SPAN_NUMBERS // len(logits), 1)
    for start in range(0, logits.shape[1], length):
        span = slice(start, start + length)
        moved = logits[:, span]
        for coefficient, move in moves:
            moved = moved.add(move[:, span], alpha=coefficient)
        yield Expansion.of(loss, span, moved)


class LogitSubspace:
    """The loss on `logits + coefficients @ moves`. `start()` gives its expansions at the logits."""

    def __init__(
        self,
        head: Head,
        logits: Tensor,
        start: Callable[[], Iterable[Expansion]],
        moves: list[Tensor],
    ) -> None:
        self.head, self.logits, self.start, self.moves = head, logits, start, moves
        self.value, self.slope, self.hessian = self._means(start(), curvature=True)

    def at(self, coefficients: Tensor) -> tuple[float, Tensor]:
        value, slope, _ = self._means(self._expansions(coefficients), curvature=False)
        return value - self.value, slope

    def curvature_left(self, coefficients: Tensor, penalty: float) -> float:
        before = self._curvatures(self.start(), penalty)
        after = self._curvatures(self._expansions(coefficients), penalty)
        shares = [new / old for old, new in zip(before, after, strict=True) if old > 0]
        return min(shares, default=1.0)

    def _curvatures(self, parts: Iterable[Expansion], penalty: float) -> tuple[float, float]:
        """The curvature along the first direction, and the Hessian's trace."""
        head, along, trace = self.head, 0.0, 0.0
        for part in parts:
            along += float(part.hessians.gram([self.moves[0][:, part.span]])[0])
            trace += wide_sum(part.hessians.traces() * head.jacobian_squares(part.span))
        along, trace = head.ranks.total(along, trace)
        return along / head.shard.total + penalty, trace

    def _expansions(self, coefficients: Tensor) -> Iterator[Expansion]:
        moves = zip(coefficients.tolist(), self.moves, strict=True)
        return expansions(self.head.loss, self.logits, moves)

    def _means(self, parts: Iterable[Expansion], curvature: bool) -> tuple[float, Tensor, Tensor]:
        """The loss, its gradient in the coefficients and, if asked for, its Hessian."""
        count = len(self.moves)
        sums = torch.zeros(1 + count + count * count, dtype=torch.float64, device="cpu")
        for part in parts:
            moves = [move[:, part.span].contiguous() for move in self.moves]
            terms = [inner(move, part.slopes) for move in moves]
            terms += part.hessians.gram(moves) if curvature else []
            sums[0] += part.total
            sums[1 : 1 + len(terms)] += torch.stack(terms).cpu()
        sums = self.head.ranks.sum(sums) / self.head.shard.total
        return float(sums[0]), sums[1 : 1 + count], sums[1 + count :].view(count, -1)
