"""Random sets of rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .protocols import Sample


class GrowingSample:
    """A uniform sample without replacement that can grow, at a cost that follows its size."""

    def __init__(self, total: int, rng: Generator) -> None:
        self.total, self.rng = total, rng
        self.taken = np.empty(0, dtype=np.int64)

    def grow(self, size: int) -> Sample:
        """The new rows that bring the sample to `size`."""
        have = len(self.taken)
        if size == self.total and not have:
            return Sample(size)
        ranks = np.sort(
            self.rng.choice(self.total - have, size - have, replace=False, shuffle=False)
        )
        # The free row of rank k is k plus the number of taken rows below it.
        rows = ranks + np.searchsorted(self.taken - np.arange(have), ranks, side="right")
        self.taken = np.sort(np.concatenate([self.taken, rows]), kind="stable")
        return Sample(len(rows), torch.from_numpy(rows))


def uniform_sample(size: int, total: int, rng: Generator) -> Sample:
    return GrowingSample(total, rng).grow(min(size, total))


def inclusion_probabilities(
    scores: Tensor, size: float, total: Callable[[Tensor], Tensor] = lambda sums: sums
) -> Tensor:
    """`min(1, c * scores)` along the last axis, with c such that about `size` rows are drawn.

    `total` completes a sum whose rows are spread over several processes.
    """
    tiny = torch.finfo(scores.dtype).tiny
    probabilities = scores / total(scores.sum(-1, keepdim=True)).clamp(min=tiny) * size
    for _ in range(3):  # Hand the mass that was clipped to the other rows.
        drawn = total(probabilities.clamp_(max=1).sum(-1, keepdim=True))
        probabilities *= size / drawn.clamp(min=1)
    return probabilities.clamp_(max=1)


def systematic_draw(probabilities: Tensor, offset: float) -> Tensor:
    """Rows drawn with the given probabilities, evenly spread, from one uniform `offset`."""
    marks = probabilities.cpu().cumsum(0, dtype=torch.float64).add_(offset).floor_()
    return marks.diff(prepend=marks.new_zeros(1)).nonzero().squeeze(1)
