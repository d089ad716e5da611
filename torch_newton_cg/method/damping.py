"""Damping: what is added to the Hessian where its quadratic model reaches too far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..core.checks import check_positive
from ..core.protocols import Curvature, Gradient
from ..core.records import saved_as
from ..core.vectors import norm
from .iterate import Iterate
from .sample_sizes import SampleSizes
from .state import LastStep, PartState

# The damping would hide part of the decrement from the stop test, so it is off in an iteration
# that is expected to pass. The gap is expected to shrink as it last did, within this range.
CONTRACTION_RANGE = (0.01, 0.4)
# The factor rises after a step whose minimum lay before the first length, and falls after one
# whose minimum lay beyond the second.
OVERSHOT, HELD_BACK, RISE, FALL = 0.5, 0.85, 4, 2
# While the gradient is sampled, each feature is granted the curvature of this many of its rows, or
# of one row of the Hessian's sample if that is more.
BLIND_ROWS = 8
METRIC_MEMORY = 0.5  # The metric falls by no more than this factor in one iteration.
FACTOR_RANGE = (1e-12, 1e8)


@dataclass(frozen=True)
class Damped:
    """The matrix `H + diag(shift) + anchor * M`, where M is the preconditioner."""

    shift: Tensor
    strength: float = 0.0  # mu.
    anchor: float = 0.0
    state: PartState | None = None  # The damping rule's record for the next iteration.


class Damping(Protocol):
    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        """The penalty's Hessian, which is `at.decay`, with any damping on top."""


@dataclass(frozen=True)
class NoDamping:
    """The Newton system as it is."""

    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        return Damped(at.decay)


@saved_as("gradient_damping")
@dataclass(frozen=True, kw_only=True)
class DampingState(PartState):
    factor: float = 1.0
    slope: float = math.inf  # The smallest `sqrt(g'D^-1 g / f)` so far.
    metric: Tensor | None = None  # The last D.


@dataclass(frozen=True)
class GradientDamping:
    """Add `mu D`, with `mu = strength * factor * sqrt(g'D^-1 g / f)` and D the oracle's metric.

    mu has no units and fades with the gradient. The factor starts at 1 and follows the line
    search, as in Levenberg-Marquardt.
    """

    strength: float = 0.01

    def __post_init__(self) -> None:
        check_positive("strength", self.strength)

    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        last, progress = at.state[DampingState], at.progress
        factor = _next_factor(at, last.factor)
        least, most = CONTRACTION_RANGE
        if progress.gap * min(max(progress.gap_contraction, least), most) <= at.stop_gap:
            shift = at.decay + _round_off(at, gradient, curvature)
            return Damped(shift, state=replace(last, factor=factor))

        metric = curvature.metric()
        if last.metric is not None:  # A parameter whose effect fades must not run off.
            metric = torch.maximum(metric, METRIC_MEMORY * last.metric)
        scaled = torch.where(metric > 0, gradient.value * (metric + at.decay).rsqrt(), 0)
        loss = max(abs(gradient.loss), at.eps * abs(progress.first_loss or 0.0))
        slope = norm(scaled) / math.sqrt(loss) if loss else 1.0
        slope = min(slope, last.slope)  # In a curved valley the gradient swings widely.
        mu = self.strength * factor * slope
        shift = at.decay.add(metric, alpha=mu)
        if gradient.size < at.size:
            # A rare feature that only the gradient's sample has met would get an enormous step.
            rows = min(gradient.size // BLIND_ROWS + 1, curvature.size)
            shift.add_(at.point.unsampled_curvature(rows))
        state = DampingState(factor=factor, slope=slope, metric=metric)
        return Damped(shift, mu, state=state)


def _next_factor(at: Iterate, factor: float) -> float:
    best_length = at.state[LastStep].best_length
    # An overshoot that the Hessian sample explains is mended by a larger sample.
    unexplained = best_length * max(at.state[SampleSizes].curvature_ratio, 1.0)
    if best_length < OVERSHOT and unexplained < 1:
        factor *= RISE
    elif unexplained > HELD_BACK:
        factor /= FALL
    return min(max(factor, FACTOR_RANGE[0]), FACTOR_RANGE[1])


def _round_off(at: Iterate, gradient: Gradient, curvature: Curvature) -> Tensor:
    """The curvature that round-off blurs. Without it CG would chase noise along flat directions.

    It is left out where it could hide a part of the penalty that matters to the stop test.
    """
    harmless = (at.decay == 0) | (at.penalty() <= at.tol * abs(gradient.loss))
    return at.eps * curvature.round_off_diagonal(harmless)
