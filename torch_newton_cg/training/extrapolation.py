"""The start of the next fit on a path of L2 penalties."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

# An extrapolation may magnify the errors of its solutions by this factor.
MOST_AMPLIFICATION = 10
# Penalties that differ by at most this factor are close enough to extrapolate without a trial.
CLOSE_PENALTIES = 4

Optima = list[tuple[float, Tensor]]


def extrapolated(optima: Optima, decay: float) -> Tensor | None:
    """Predict the optimum at `decay` by a polynomial in log(decay) through recent optima."""
    if len(optima) < 2:
        return None
    steps = list(itertools.pairwise([*(known for known, _ in optima), decay]))
    if all(0 < weaker < stronger for stronger, weaker in steps):
        is_close = all(stronger <= CLOSE_PENALTIES * weaker for stronger, weaker in steps)
        guess = _polynomial(optima, decay) if is_close or _line_has_worked(optima) else None
        if guess is not None:
            return guess
    return extrapolated(optima[1:], decay)


def _line_has_worked(optima: Optima) -> bool:
    """It does on nearly separable data, but overshoots where the optimum settles down."""
    *earlier, (decay, last) = optima
    guess = _polynomial(earlier, decay)
    return guess is not None and bool(last.dist(guess) < last.dist(earlier[-1][1]))


def _polynomial(optima: Optima, decay: float) -> Tensor | None:
    decays, solutions = zip(*optima, strict=True)
    nodes = [math.log(known / decay) for known in decays]
    # The weights of Lagrange interpolation.
    weights = [math.prod(b / (b - a) for b in nodes if b != a) for a in nodes]
    if sum(map(abs, weights)) > MOST_AMPLIFICATION:
        return None
    return solutions[0].new_tensor(weights) @ torch.stack(solutions)
