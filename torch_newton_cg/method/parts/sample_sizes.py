"""Measurements from one iteration that set the next iteration's sample sizes."""

from __future__ import annotations

import math

from ...core.protocols import Gradient
from ..abilities import KnownRows
from ..iterate import Iterate
from ..numerics.cg import Solve
from ..state import SampleSizes
from ..system import System
from .line_search import Trial

# Sampling noise may take this share of `tol`.
NOISE_SHARE = 0.25


def measured_sizes(
    at: Iterate, gradient: Gradient, system: System, solve: Solve, trial: Trial
) -> SampleSizes:
    return SampleSizes(
        gradient_size=gradient.size,
        sufficient_size=_sufficient_size(at, solve, trial),
        hessian_size=system.sample.size,
        curvature_ratio=_curvature_ratio(at, system, solve, trial),
    )


def _sufficient_size(at: Iterate, solve: Solve, trial: Trial) -> float:
    """The sample size at which the gradient's noise adds a negligible amount to the gap.

    With m rows the noise adds `trace(H^-1 Cov) / 2m`. The line search has measured `s'Cov s / s'Hs`
    for one direction s, and the trace is estimated as n times that. Where a row that was not drawn
    could have any gradient, only all rows can end the run.
    """
    if not isinstance(at.point, KnownRows):
        return math.inf
    allowed = NOISE_SHARE * at.tol * abs(trial.start_loss)
    along_step = trial.length**2 * solve.decrement
    if not (allowed and along_step and 0 < trial.change.variance < math.inf):
        return math.inf
    return at.x.numel() * trial.change.variance / along_step / (2 * allowed)


def _curvature_ratio(at: Iterate, system: System, solve: Solve, trial: Trial) -> float:
    """The ratio of true to sampled curvature along the Newton direction, both with damping."""
    if system.sample.size == at.size or not solve.decrement > 0:
        return 1.0
    if trial.curvature is None:  # Assume that the sample caused the whole overshoot.
        return 1 / max(trial.best_length, 1e-3)
    damping = float((system.damped.shift - at.decay) @ solve.solution.square())
    return (trial.curvature + damping) / solve.decrement


def outlier_size(gradient: Gradient, kappa: float) -> float:
    """The sample size above which missed outliers bias the mean less than sampling noise does.

    A sample of m rows can miss a share `3 / m` of the data entirely. That shifts the mean by up to
    `3 kappa / m`, while the noise is `sigma / sqrt(m)`.
    """
    return 9 * kappa * kappa / gradient.mean_square if gradient.mean_square > 0 else math.inf
