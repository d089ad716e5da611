"""Damping: a term added to the Hessian to shorten steps where the quadratic model is poor."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ...core.checks import check_positive
from ...core.protocols import Curvature, Gradient
from ...core.records import saved_as
from ...core.vectors import norm
from ..abilities import KnownRows, SingleLayer
from ..iterate import CONTRACTION_RANGE, Iterate
from ..numerics.whitening import EPS
from ..state import LastStep, PartState, SampleSizes

# The damping factor is multiplied by RISE if the best step length was below TOO_LONG, and divided
# by FALL if it was above NEARLY_FULL.
TOO_LONG, NEARLY_FULL, RISE, FALL = 0.5, 0.85, 4, 2
# While the gradient is sampled, each feature gets extra curvature, as if this many rows of the
# gradient's sample held its most extreme value (or one row of the Hessian's, if that gives more).
UNSAMPLED_ROWS = 8
METRIC_MEMORY = 0.5  # The metric falls by no more than this factor in one iteration.
FACTOR_RANGE = (1e-12, 1e8)
# In a model with few parameters each has a meaning, such as a rate or a midpoint, and one bold step
# can put it where the data no longer sees it. So at first a parameter changes by at most about
# this share of itself. The limit widens as the factor falls, but more slowly towards zero, where
# a pole may lie.
FEW_PARAMETERS, FIRST_CHANGE = 32, 0.25


@dataclass(frozen=True)
class Damped:
    """The matrix `H + diag(shift) + anchor * M`, where M is the preconditioner."""

    shift: Tensor
    strength: float = 0.0  # mu in `GradientDamping`.
    anchor: float = 0.0
    state: PartState | None = None  # The damping rule's record for the next iteration.


class Damping(Protocol):
    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        """Return the penalty's Hessian, `at.decay`, plus any damping."""


@dataclass(frozen=True)
class NoDamping:
    """Solve the Newton system without damping."""

    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        return Damped(at.decay)


@saved_as("gradient_damping")
@dataclass(frozen=True, kw_only=True)
class DampingState(PartState):
    factor: float = 1.0
    slope: float = math.inf  # The smallest `sqrt(g'D^-1 g / f)` so far.
    metric: Tensor | None = None  # The last D.
    limits_changes: bool = False


@dataclass(frozen=True)
class GradientDamping:
    """Add `mu D`, with `mu = strength * factor * sqrt(g'D^-1 g / f)` and D the oracle's metric.

    mu has no units, and goes to zero with the gradient. The factor starts at 1 and adapts to the
    step lengths that the line search finds, as in Levenberg-Marquardt.
    """

    strength: float = 0.01

    def __post_init__(self) -> None:
        check_positive("strength", self.strength)

    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        last, progress = at.state[DampingState], at.progress
        factor = _next_factor(at, last.factor)
        base = at.decay
        # On a plateau all slopes are tiny, but they are real and show the way out.
        if not isinstance(at.point, KnownRows) and norm(gradient.value) > EPS**0.5 * abs(
            gradient.loss
        ):
            base = base + without_effect(at.x, gradient.loss, gradient.value)
        # Damping shrinks the Newton decrement, so it is off in an iteration that may be the last.
        least, most = CONTRACTION_RANGE
        if progress.gap * min(max(progress.gap_contraction, least), most) <= at.stop_gap:
            shift = base + _round_off(at, gradient, curvature)
            return Damped(shift, state=replace(last, factor=factor))

        if last.metric is None:
            metric = curvature.metric()
        elif at.size > 1 and factor < last.factor:  # It costs passes, and the last has done well.
            metric = last.metric
        else:  # A parameter whose curvature vanishes must stay damped.
            metric = torch.maximum(curvature.metric(), METRIC_MEMORY * last.metric)
        scaled = torch.where(metric > 0, at.slope(gradient) * (metric + at.decay).rsqrt(), 0)
        loss = max(abs(gradient.loss), at.eps * abs(progress.first_loss or 0.0))
        slope = norm(scaled) / math.sqrt(loss) if loss else 1.0
        slope = min(slope, last.slope)  # In a curved valley the gradient swings widely.
        mu = self.strength * factor * slope
        shift = base.add(metric, alpha=mu)
        if gradient.size < at.size and isinstance(at.point, KnownRows):
            # A rare feature in the gradient's sample but not the Hessian's would get a huge step.
            rows = min(gradient.size // UNSAMPLED_ROWS + 1, curvature.size)
            shift.add_(at.point.unsampled_curvature(rows))
        has_few = len(at.x) <= FEW_PARAMETERS and not isinstance(at.point, SingleLayer)
        limits = has_few if last.metric is None else last.limits_changes
        if limits:
            pull = (gradient.value / at.x).nan_to_num_(0.0, 0.0, 0.0) / FIRST_CHANGE
            share = min(factor, 1.0)
            shift += torch.where(pull > 0, pull * math.sqrt(share), -pull * share)
        state = DampingState(factor=factor, slope=slope, metric=metric, limits_changes=limits)
        return Damped(shift, mu, state=state)


def _next_factor(at: Iterate, factor: float) -> float:
    best_length = at.state[LastStep].best_length
    # An overshoot caused by the Hessian's sample calls for a larger sample, not more damping.
    unexplained = best_length * max(at.state[SampleSizes].curvature_ratio, 1.0)
    if best_length < TOO_LONG and unexplained < 1:
        factor *= RISE
    elif unexplained > NEARLY_FULL:
        factor /= FALL
    return min(max(factor, FACTOR_RANGE[0]), FACTOR_RANGE[1])


def without_effect(x: Tensor, loss: float, gradient: Tensor) -> Tensor:
    """A little curvature for each entry whose slope is float64's round-off.

    The loss may not depend on it at all, as Cox's does not on a bias. Its curvature is then
    round-off too, and a Newton step could have any length.
    """
    noise = 64 * EPS * abs(loss)
    return torch.where(gradient.abs() <= noise, noise / x.square().clamp(min=1), 0)


def _round_off(at: Iterate, gradient: Gradient, curvature: Curvature) -> Tensor:
    """A shift the size of the Hessian's round-off, so that CG ignores noise in flat directions.

    It is zero for penalised parameters, unless the penalty is too small to affect the stop test.
    """
    harmless = (at.decay == 0) | (at.penalty.value(at.x) <= at.tol * abs(gradient.loss))
    return at.eps * curvature.round_off_diagonal(harmless)
