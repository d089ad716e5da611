"""The rule for the rate.

Let d be the displacement of the weights since the start. A fresh gradient g tells whether they went
too far: the slope `g'd` is negative if a longer d would have lowered the loss, and positive if a
shorter one would have. The rate is steered against the slope, between a floor and a ceiling.

The bounds are needed because d hardly changes from step to step. So the slope can keep its sign
whatever the rate does: after an overshoot, on separable data, or under a moving target.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...core.records import changed, saved_as
from ..scalars import Number, clamped, larger, smaller, where
from .protocol import Evidence, Limits
from .scale import Scale

# Step t changes the rate's logarithm by `GAIN / t` times a signed logarithm of the slope. So the
# rate moves fast in a run's first steps, and later only as a power of t.
GAIN = 1.4
SLOPE_WEIGHT = 0.3  # The newest slope's weight in the running mean.
# The slope that is aimed for. Networks do best while their weights still have some way to go.
TARGET = -0.5
# After about this many steps a run is past its start. The target then holds, and with no schedule
# the rate begins to fall as `1 / sqrt(t)`, so that the noise averages out.
SETTLING_STEPS = 100
# The floor is this share of the highest rate so far, and falls as this power of t.
FLOOR_SHARE, FLOOR_POWER = 0.5, 0.25
# Normalised steps keep their length as the gradients vanish, and would undo a perfect fit. So the
# ceiling fades with the gradients, down to this share.
LEAST_FADING = 0.03
# A Hessian product lets the search leap to this share of the reach. A constant in the loss makes
# the reach too long, so the leap ends at this many times the first rate.
REACH_SHARE, LARGEST_LEAP = 0.05, 10.0


@saved_as("slope_rule")
@dataclass(frozen=True, kw_only=True)
class SlopeRule:
    level: Number  # The rate, before the decay of a run with no schedule.
    first: float
    ceiling: float
    in_layers: float
    floor: Number = 0.0
    fading: Number = 1.0
    slope: Number = 0.0  # Its running mean.
    headway: Number = 0.0  # From 0 to 1: how steadily the recent gradients have asked for more.
    steps: Number = 0.0  # Those with a gradient, each counted by its share of the peak lr.
    noisy_steps: Number = 0.0  # Those with no schedule, each counted by its noise.

    @classmethod
    def start(cls, scale: Scale, limits: Limits) -> SlopeRule:
        first, steps = max(scale.first, limits.lowest), 0.0
        if limits.adams:
            # A rotated step is shorter than Adam's at the same rate. A table's is not rotated, so
            # it needs no search either.
            first = clamped(scale.ceiling / 2, limits.adams, (1 + scale.in_layers) * limits.adams)
            steps = SETTLING_STEPS * (1 - scale.in_layers)
        ceiling = max(scale.ceiling, first)
        return cls(
            level=first, first=first, ceiling=ceiling, in_layers=scale.in_layers, steps=steps
        )

    @property
    def rate(self) -> Number:
        # The ceiling protects features from a random walk. A rate that has reached it may double
        # while the progress is steady, as when a value network must grow a hundredfold.
        lift = 1 + self.headway * (self.level / self.ceiling) ** 2
        return smaller(self.level * self._decay, self.ceiling * self.fading) * lift

    @property
    def bounds(self) -> tuple[Number, Number]:
        highest = self.ceiling * self.fading
        return smaller(self.floor * self._decay, highest), highest * (1 + self.headway)

    @property
    def _decay(self) -> Number:
        return (1 + self.noisy_steps / SETTLING_STEPS) ** -0.5

    def after(self, evidence: Evidence, limits: Limits) -> SlopeRule:
        tells = where(evidence.slope != 0, 1.0, 0.0)
        # Late in a run a measurement stands for several steps, but not while the rule is young.
        counted = tells * evidence.share * smaller(evidence.steps, 1 + SLOPE_WEIGHT * self.steps)
        steps = self.steps + counted
        pace = counted / (steps + 2)  # Near `1 / t`, but less in the first steps.
        weight = tells * where(self.steps > 0, SLOPE_WEIGHT, 1.0)
        slope = self.slope + weight * (evidence.slope - self.slope)
        shortfall = TARGET * steps / (steps + SETTLING_STEPS) - slope
        headway = where(slope < TARGET, evidence.steadiness, 0.0)

        # Only layers gain from a lower rate. A table's rare rows need the highest to the end.
        floor = larger(self.floor, self.level * FLOOR_SHARE**self.in_layers)
        floor = floor * math.e ** (-FLOOR_POWER * pace * self.in_layers * evidence.noise)
        lowest = larger(floor, limits.lowest)
        if evidence.reach:
            is_searching = (shortfall > 0) & (steps < SETTLING_STEPS)
            lowest = larger(lowest, where(is_searching, self._leap(evidence.reach), 0.0))
        highest = max(min(self.ceiling, limits.highest), self.first, limits.lowest)
        return changed(
            self,
            level=clamped(self._steered(shortfall, pace), lowest, highest),
            floor=floor,
            fading=larger(evidence.fading, LEAST_FADING),
            slope=slope,
            headway=self.headway + SLOPE_WEIGHT * tells * (headway - self.headway),
            steps=steps,
            noisy_steps=self.noisy_steps + (not evidence.is_scheduled) * counted * evidence.noise,
        )

    def _steered(self, shortfall: Number, pace: Number) -> Number:
        """`level * exp(GAIN * pace * asinh(shortfall))`, in operators that tensors have too."""
        # The slope lags behind the rate, so growth slows as the rate nears the ceiling.
        power = GAIN * pace * where(shortfall > 0, 1 - self.level / self.ceiling, -1.0)
        return self.level * (abs(shortfall) + (1 + shortfall * shortfall) ** 0.5) ** power

    def _leap(self, reach: float) -> float:
        """It stops well below the ceiling, where a pretrained model would already suffer."""
        return min(
            REACH_SHARE * reach * self.in_layers, LARGEST_LEAP * self.first, self.ceiling / 4
        )
