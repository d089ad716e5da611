"""What each iteration shows about the sizes that the samples need."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..core.protocols import Gradient
from ..core.records import saved_as
from .cg import Solve
from .iterate import Iterate
from .state import PartState

if TYPE_CHECKING:
    from .line_search import Trial
    from .system import System

# Sampling noise may take this share of `tol`.
NOISE_SHARE = 0.25


@saved_as("sample_sizes")
@dataclass(frozen=True, kw_only=True)
class SampleSizes(PartState):
    gradient_size: int = 0
    sufficient_size: float = math.inf  # Rows whose sampling noise is negligible beside tol.
    hessian_size: int = 0
    curvature_ratio: float = 1.0  # True over sampled curvature, along the last direction.

    @classmethod
    def measured(
        cls, at: Iterate, gradient: Gradient, system: System, solve: Solve, trial: Trial
    ) -> SampleSizes:
        return cls(
            gradient_size=gradient.size,
            sufficient_size=_sufficient_size(at, solve, trial),
            hessian_size=system.sample.size,
            curvature_ratio=_curvature_ratio(at, system, solve, trial),
        )

    def for_new_penalty(self) -> SampleSizes:
        return SampleSizes(gradient_size=self.gradient_size, hessian_size=self.hessian_size)


def _sufficient_size(at: Iterate, solve: Solve, trial: Trial) -> float:
    """The rows at which a gradient's sampling noise adds a negligible share to the gap.

    From m rows the noise adds `trace(H^-1 Cov) / 2m`. The line search has measured
    `s'Cov s / s'Hs` for one direction, which stands in for each of the n.
    """
    allowed = NOISE_SHARE * at.tol * abs(trial.start_loss)
    along_step = trial.length**2 * solve.decrement
    if not (allowed and along_step and 0 < trial.change.variance < math.inf):
        return math.inf
    return at.x.numel() * trial.change.variance / along_step / (2 * allowed)


def _curvature_ratio(at: Iterate, system: System, solve: Solve, trial: Trial) -> float:
    """The true curvature along the Newton direction over the sample's, damping in both."""
    if system.sample.size == at.size or not solve.decrement > 0:
        return 1.0
    if trial.curvature is None:  # Blame the sample for the whole overshoot.
        return 1 / max(trial.best_length, 1e-3)
    damping = float((system.damped.shift - at.decay) @ solve.solution.square())
    return (trial.curvature + damping) / solve.decrement


def outlier_size(gradient: Gradient, kappa: float) -> float:
    """The size from which rows too rare to be drawn move the mean less than its noise does.

    A share `3 / m` can escape a sample of m rows, and shifts the mean by up to `3 kappa / m`,
    against a noise of `sigma / sqrt(m)`.
    """
    return 9 * kappa * kappa / gradient.mean_square if gradient.mean_square > 0 else math.inf
