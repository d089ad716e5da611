"""The start of the next fit on a path of L2 penalties."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

# Solutions are extrapolated only while consecutive penalties differ by at most this factor.
WIDEST_EXTRAPOLATION = 4
# An extrapolation may magnify the errors of its solutions by this factor.
MOST_AMPLIFICATION = 10


def extrapolated(optima: list[tuple[float, Tensor]], decay: float) -> Tensor | None:
    """Predict the optimum at `decay` by a polynomial in log(decay) through recent optima."""
    if len(optima) < 2:
        return None
    decays, solutions = zip(*optima, strict=True)
    steps = itertools.pairwise([*decays, decay])
    if all(0 < weaker < stronger <= WIDEST_EXTRAPOLATION * weaker for stronger, weaker in steps):
        nodes = [math.log(known / decay) for known in decays]
        # The weights of Lagrange interpolation.
        weights = [math.prod(b / (b - a) for b in nodes if b != a) for a in nodes]
        if sum(map(abs, weights)) <= MOST_AMPLIFICATION:
            return solutions[0].new_tensor(weights) @ torch.stack(solutions)
    return extrapolated(optima[1:], decay)
