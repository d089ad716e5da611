"""Tells the user, once, that a run's rate is far from right, and what to write."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

from ...core.records import changed, saved_as
from ..history import GradientHistory
from ..scalars import Number, where
from .protocol import Evidence
from .schedule import Schedule

# The steps are too long if the gradients grow this much while at least this many slopes in a row
# say that the weights have gone too far. In a healthy run's growth, the signs are mixed.
GROWTH, LONG_SLOPES = 10.0, 15
# They are too short if the rate is at its upper bound, and the weights still move in a straight
# line: the gradients hardly change, and keep at least this share of their size.
STRAIGHT_NOISE, STRAIGHT_FADING, SHORT_STEPS = 0.06, 0.9, 500


@saved_as("trouble")
@dataclass(frozen=True, kw_only=True)
class Trouble:
    positive_slopes: Number = 0.0  # In a row.
    norm_before: Number = 0.0  # The gradient's recent norm, before those slopes.
    too_long: Number = 0.0  # 1 once that has been seen.
    short_steps: Number = 0.0  # In a row.
    warned: bool = False

    def after(self, evidence: Evidence, history: GradientHistory, is_capped: Number) -> Trouble:
        before = where(self.positive_slopes > 0, self.norm_before, history.recent)
        has_grown = history.recent > GROWTH * before
        is_straight = (evidence.noise < STRAIGHT_NOISE) & (evidence.fading > STRAIGHT_FADING)
        # On a straight line the slope is minus the number of steps. Against a clamp it stays small.
        is_straight = is_straight & (evidence.slope < -self.short_steps / 10)
        steps = evidence.steps * evidence.share
        positive = where(evidence.slope > 0, self.positive_slopes + 1, 0.0)
        return changed(
            self,
            positive_slopes=positive,
            norm_before=before,
            too_long=where(has_grown & (positive >= LONG_SLOPES), 1.0, self.too_long),
            short_steps=where(is_capped & is_straight, self.short_steps + steps, 0.0),
        )

    def checked(self, schedule: Schedule, rate: Number) -> Trouble:
        """It waits for the device."""
        if self.warned or not (advice := self._advice(schedule, float(rate))):
            return self
        warnings.warn(advice, stacklevel=2)
        return changed(self, warned=True)

    def _advice(self, schedule: Schedule, rate: float) -> str | None:
        if schedule.stays_small:
            return (
                f"lr has not risen above {schedule.highest_lr:g}, which looks like a rate for "
                "Adam. But in this run it multiplies the rate that NewtonCG chooses, so the steps "
                "are tiny. Let lr peak at 1, or write NewtonCG(params, rate=2) for steps about as "
                "long as Adam's."
            )
        if self.too_long:
            name, value = ("lr", schedule.peak) if schedule.is_adams else ("rate", rate)
            return (
                f"NewtonCG's steps look too long: at a rate of {rate:.2g} the gradients have grown "
                f"more than {GROWTH:.0f} times, and the weights have gone too far. Start again "
                f"with {name}={value / 10:.1g}."
            )
        if self.short_steps >= SHORT_STEPS and not schedule.is_adams:
            return (
                f"NewtonCG's steps look too short: the rate is at its upper bound of {rate:.2g}, "
                f"and the gradient has hardly changed in {SHORT_STEPS} steps. Scale the inputs and "
                f"the targets to about 1, or write rate={10 * rate:.1g}."
            )
        return None
