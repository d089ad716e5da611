"""Damping: what is added to the Hessian where its quadratic model reaches too far."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from .checks import check_positive
from .iterate import Iterate, norm
from .protocols import Curvature, Gradient, KeptLogits

# The damping would hide part of the decrement from the stop test, so it is off in an iteration
# that is expected to pass. The gap is expected to shrink as it last did, within this range.
CONTRACTION_RANGE = (0.01, 0.4)
# The factor rises after a step whose minimum lay before the first length, and falls after one
# whose minimum lay beyond the second.
OVERSHOT, HELD_BACK, RISE, FALL = 0.5, 0.85, 4, 2
# While the gradient is sampled, each feature is granted the curvature of this many of its rows, or
# of one row of the Hessian's sample if that is more.
BLIND_ROWS = 8
# Below this the damping of a bias, which has no penalty to compare with, is negligible.
SLIGHT = 1e-5
METRIC_MEMORY = 0.5  # The metric falls by no more than this factor in one iteration.
STEEPEST = 1e3  # A saturated start has no curvature to measure its slope by.
FACTOR_RANGE = (1e-12, 1e8)


@dataclass(frozen=True)
class Damped:
    """The matrix `H + diag(shift) + anchor * M`, where M is the preconditioner."""

    shift: Tensor
    strength: float = 0.0
    anchor: float = 0.0
    hides: bool = False  # Whether it may hide much of the decrement from the stop test.
    #: What the rule wants back as `memory.damping` in the next iteration.
    notes: dict[str, Any] = field(default_factory=dict)


class Damping(Protocol):
    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        """The penalty's Hessian, which is `at.decay`, with any damping on top."""


@dataclass(frozen=True)
class NoDamping:
    """The Newton system as it is."""

    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        return Damped(at.decay)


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
        memory = at.memory
        notes: dict[str, Any] = {"factor": 1.0, "slope": math.inf, "metric": None, **memory.damping}
        factor = notes["factor"]
        # An overshoot that the Hessian sample explains is mended by a larger sample.
        length = memory.best_length * max(memory.curvature_ratio, 1.0)
        if memory.best_length < OVERSHOT and length < 1:
            factor *= RISE
        elif length > HELD_BACK:
            factor /= FALL
        factor = min(max(factor, FACTOR_RANGE[0]), FACTOR_RANGE[1])
        contraction = min(max(memory.gap_contraction, CONTRACTION_RANGE[0]), CONTRACTION_RANGE[1])
        if memory.gap * contraction <= at.stop_gap:
            return Damped(
                at.decay + _round_off(at, gradient, curvature), notes=notes | {"factor": factor}
            )

        metric = curvature.metric()
        if notes["metric"] is not None:  # A parameter whose effect fades must not run off.
            metric = torch.maximum(metric, METRIC_MEMORY * notes["metric"])
        scaled = torch.where(metric > 0, gradient.value * (metric + at.decay).rsqrt(), 0)
        loss = max(abs(gradient.loss), at.eps * abs(memory.first_loss or 0.0))
        slope = min(norm(scaled) / math.sqrt(loss), STEEPEST) if loss else 1.0
        slope = min(slope, notes["slope"])  # In a curved valley the gradient swings widely.
        mu = self.strength * factor * slope
        shift = at.decay.add(metric, alpha=mu)
        if gradient.size < at.size and isinstance(at.point, KeptLogits):
            # A rare feature that only the gradient's sample has met would get an enormous step.
            shift.add_(at.point.blind_spot(min(gradient.size // BLIND_ROWS + 1, curvature.size)))
        notes = {"factor": factor, "slope": slope, "metric": metric}
        return Damped(shift, mu, hides=not _is_slight(at, shift, mu), notes=notes)


def _is_slight(at: Iterate, shift: Tensor, mu: float) -> bool:
    """Damping that is no larger than the penalty hides little of the decrement."""
    if not (isinstance(at.point, KeptLogits) and mu < SLIGHT):
        return False
    within = ((shift <= 2 * at.decay) | (at.decay == 0)).all()
    return bool(within) and mu * at.point.bias_lever() < float(at.decay.max())


def _round_off(at: Iterate, gradient: Gradient, curvature: Curvature) -> Tensor:
    """The curvature that round-off blurs. Without it CG would chase noise along flat directions.

    It is left out where it could hide a part of the penalty that matters to the stop test.
    """
    harmless = (at.decay == 0) | (at.penalty() <= at.tol * abs(gradient.loss))
    return at.eps * curvature.blurred(harmless)
