"""Joins the rule for the rate to what the user has asked for."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...core.records import changed, saved_as
from ..history import GradientHistory
from ..scalars import TINY, Number, clamped, where
from .protocol import NO_LIMITS, Evidence, Limits, RateRule
from .scale import Scale
from .schedule import Groups, Schedule
from .slope_rule import SlopeRule
from .trouble import Trouble

STEEPEST = 1e4  # One wild slope must not outweigh all others, or overflow.

start_rule = SlopeRule.start  # Another rule replaces this line.


@saved_as("rate_control")
@dataclass(frozen=True, kw_only=True)
class RateControl:
    schedule: Schedule = field(default_factory=Schedule)
    trouble: Trouble = field(default_factory=Trouble)
    scale: Scale | None = None  # These two are None until the weights have been looked at.
    rule: RateRule | None = None
    limits: Limits = field(default_factory=Limits)

    @property
    def rate(self) -> Number:
        assert self.rule is not None
        return self._limited(self.rule.rate)

    @property
    def bounds(self) -> tuple[Number, Number]:
        assert self.rule is not None
        lowest, highest = map(self._limited, self.rule.bounds)
        return lowest, highest

    @property
    def is_free(self) -> bool:
        """Whether the user has left the rate wholly to us."""
        return self.limits == NO_LIMITS and not self.schedule.is_adams

    def for_groups(self, groups: Groups, first_lr: float) -> RateControl:
        """At the start of each step. The rule begins again if Adam's `lr` has a new peak, or if
        `lr` has changed its meaning."""
        schedule = self.schedule.after(groups, first_lr)
        limits = schedule.limits(groups[0]["rate"])
        control = changed(self, schedule=schedule, limits=limits)
        is_new = schedule.is_adams != self.schedule.is_adams or limits.adams != self.limits.adams
        return control.started(self.scale) if is_new and self.scale else control

    def started(self, scale: Scale) -> RateControl:
        return changed(self, scale=scale, rule=start_rule(scale, self.limits))

    def after(
        self, slope: Number, history: GradientHistory, steps: int, reach: float
    ) -> RateControl:
        """`slope` is the gradient's inner product with the displacement."""
        assert self.rule is not None
        schedule = self.schedule
        # The unit is a step at the highest lr so far, since those made most of the displacement.
        descent = history.descent * self.rate * (schedule.highest_lr / schedule.unit)
        slope = clamped(slope / (abs(descent) + TINY), -STEEPEST, STEEPEST)
        evidence = Evidence(
            slope=where(descent > 0, slope, 0.0),
            steps=steps,
            share=schedule.lr / (schedule.peak or 1.0),
            is_scheduled=schedule.scheduled,
            noise=history.noise,
            steadiness=history.steadiness,
            fading=history.fading,
            reach=reach,
        )
        trouble = self.trouble.after(evidence, history, is_capped=2 * self.rate > self.bounds[1])
        return changed(self, rule=self.rule.after(evidence, self.limits), trouble=trouble)

    def checked(self) -> RateControl:
        """Warn of trouble. It waits for the device."""
        return changed(self, trouble=self.trouble.checked(self.schedule, self.rate))

    def _limited(self, rate: Number) -> Number:
        limits = self.limits
        return rate if limits is NO_LIMITS else clamped(rate, limits.lowest, limits.highest)
