"""Random sets of rows."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ...core.protocols import Sample

# Cumulative sums are taken over this many rows at a time, so that they stay in the CPU cache.
SPAN = 2**18
# A draw by scores may fall short of its size by this share. Scores that span many orders of
# magnitude, as on nearly separable data, take several rounds to get there.
MISSING_SHARE, MOST_ROUNDS = 0.02, 12


class GrowingSample:
    """A uniform sample without replacement that can grow. Its cost depends on its size, not N."""

    def __init__(self, total: int, rng: Generator) -> None:
        self.total, self.rng = total, rng
        self.taken = np.empty(0, dtype=np.int64)

    def grow(self, size: int) -> Sample:
        """The new rows that bring the sample to `size`."""
        if size == self.total and not len(self.taken):
            return Sample(size)
        rows = self.taken[:0]
        while missing := size - len(self.taken):
            ranks = self._distinct_ranks(missing, self.total - len(self.taken))
            # The free row of rank k is k plus the number of taken rows below it.
            gaps = self.taken - np.arange(len(self.taken))
            new = ranks + np.searchsorted(gaps, ranks, side="right")
            rows, self.taken = _merged(rows, new), _merged(self.taken, new)
        return Sample(len(rows), torch.from_numpy(rows))

    def _distinct_ranks(self, count: int, free: int) -> np.ndarray:
        """Up to `count` sorted distinct integers below `free`. NumPy's `choice` takes O(free)."""
        if count > free // 2 or count < 1024:
            return np.sort(self.rng.choice(free, count, replace=False, shuffle=False))
        # Draw with replacement, enough to leave `count` distinct values plus a safety margin.
        draws = int(4 * math.sqrt(count) - free * math.log1p(-count / free))
        # Sums of exponential spacings are uniform draws, already sorted.
        sums = self.rng.standard_exponential(draws + 1).cumsum()
        ranks = (sums[:-1] * (free / sums[-1])).astype(np.int64).clip(max=free - 1)
        ranks = ranks[np.diff(ranks, prepend=-1) > 0]
        surplus = self.rng.choice(len(ranks), max(len(ranks) - count, 0), replace=False)
        return np.delete(ranks, surplus)


def _merged(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # NumPy's stable sort is fast on two runs that are already sorted.
    return np.sort(np.concatenate([a, b]), kind="stable") if len(a) else b


def uniform_sample(size: int, total: int, rng: Generator) -> Sample:
    return GrowingSample(total, rng).grow(min(size, total))


def evenly_spaced(count: int, most: int, together: int) -> Tensor:
    """Up to `most` of `count` places, in whole groups of `together`."""
    groups, wanted = count // together, max(min(most, count) // together, min(count, 1))
    return rows_of_groups(torch.arange(wanted, device="cpu") * groups // max(wanted, 1), together)


def rows_of_groups(groups: Tensor, together: int) -> Tensor:
    """Each group is `together` consecutive rows."""
    return (groups[:, None] * together + torch.arange(together, device="cpu")).flatten()


def inclusion_probabilities(
    scores: Tensor, size: float, total: Callable[[Tensor], Tensor] = lambda sums: sums
) -> Tensor:
    """`min(1, c * scores)` along the last axis, with c such that about `size` rows are drawn.

    In a distributed run, `total` sums a tensor over the ranks.
    """
    tiny = torch.finfo(scores.dtype).tiny
    sums = scores.sum(-1, keepdim=True)
    own = size * (sums / total(sums).clamp(min=tiny))
    probabilities = (scores / sums.clamp(min=tiny)).mul_(own)
    for _ in range(MOST_ROUNDS):  # Give the probability that is clipped at 1 to the other rows.
        is_certain = probabilities >= 1
        others = probabilities.masked_fill(is_certain, 0).sum(-1, keepdim=True)
        left = own - is_certain.sum(-1, keepdim=True)
        if not ((left - others > MISSING_SHARE * own) & (others > tiny)).any():
            break
        probabilities.clamp_(max=1).mul_((left / others.clamp(min=tiny)).clamp_(1, tiny**-0.5))
    return probabilities.clamp_(max=1)


def systematic_draw(probabilities: Tensor, offset: float) -> Tensor:
    """Systematic sampling: draw rows with these probabilities, from one uniform `offset`."""
    drawn = [torch.empty(0, dtype=torch.int64, device="cpu")]
    for start in range(0, len(probabilities), SPAN):
        sums = probabilities[start : start + SPAN].cpu().cumsum(0, dtype=torch.float64)
        total = float(sums[-1])
        count = math.ceil(total - offset) if total > offset else 0
        marks = torch.arange(count, dtype=sums.dtype, device="cpu")
        places = torch.searchsorted(sums, marks + offset, right=True).clamp_(max=len(sums) - 1)
        drawn.append(places + start)
        offset += len(marks) - total
    return torch.cat(drawn)
