"""Tells the user, once, that a run's rate is far from right, and what to write."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

from ...core.records import saved_as
from ..history import GradientHistory
from ..scalars import Number, where
from .protocol import Evidence
from .schedule import Schedule

# The steps are too long if the weights have gone too far, and the gradients have grown this much.
GROWTH, LONG_STEPS = 30.0, 50
# They are too short if the rate is at its upper bound, and the weights still move in a straight
# line: the gradients hardly change, and keep at least this share of their size.
STRAIGHT_NOISE, STRAIGHT_FADING, SHORT_STEPS = 0.06, 0.9, 500


@saved_as("trouble")
@dataclass(frozen=True, kw_only=True)
class Trouble:
    too_long: Number = 0.0  # For how many steps in a row each sign has held.
    too_short: Number = 0.0
    warned: bool = False

    def after(self, evidence: Evidence, history: GradientHistory, is_capped: Number) -> Trouble:
        has_grown = history.recent > GROWTH * history.at_start
        is_straight = (evidence.noise < STRAIGHT_NOISE) & (evidence.fading > STRAIGHT_FADING)
        steps = evidence.steps * evidence.share
        # One batch's slope is noisy, so those of the other sign only count against the rest.
        too_long = self.too_long + where(evidence.slope > 0, steps, -3 * steps)
        return replace(
            self,
            too_long=where(has_grown & (too_long > 0), too_long, 0.0),
            too_short=where(is_capped & is_straight, self.too_short + steps, 0.0),
        )

    def checked(self, schedule: Schedule, rate: Number) -> Trouble:
        """It waits for the device."""
        if self.warned or not (advice := self._advice(schedule, float(rate))):
            return self
        warnings.warn(advice, stacklevel=2)
        return replace(self, warned=True)

    def _advice(self, schedule: Schedule, rate: float) -> str | None:
        if schedule.stays_small:
            return (
                f"lr has not risen above {schedule.highest_lr:g}, which looks like a rate for "
                "Adam. But it did not begin as one, so it multiplies the rate that NewtonCG "
                "chooses, and the steps are tiny. Let lr peak at 1, or write "
                "NewtonCG(params, rate=1) to use lr as Adam does."
            )
        if self.too_long >= LONG_STEPS:
            name, value = ("lr", schedule.peak) if schedule.is_adams else ("rate", rate)
            return (
                f"NewtonCG's steps look too long: at a rate of {rate:.2g} the gradients have grown "
                f"more than {GROWTH:.0f} times, and the weights have gone too far. Start again "
                f"with {name}={value / 10:.1g}."
            )
        if self.too_short >= SHORT_STEPS and not schedule.is_adams:
            return (
                f"NewtonCG's steps look too short: the rate is at its upper bound of {rate:.2g}, "
                f"and the gradient has hardly changed in {SHORT_STEPS} steps. Scale the inputs and "
                f"the targets to about 1, or write rate={10 * rate:.1g}."
            )
        return None
