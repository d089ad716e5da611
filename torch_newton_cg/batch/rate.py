"""The length of the batch step.

Let d be the displacement: the sum of the steps so far. A fresh gradient g tells whether they went
too far. The slope `g'd` is negative if a longer d would have lowered the loss, and positive if a
shorter one would have. The rate is steered until the slope is zero on average.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..core.records import saved_as
from .scalars import TINY, Number, running_rms, smaller, where

# A run begins with a search. The rate starts low and grows fast, up to a level that most models
# bear. From there it grows slowly, since one step that is far too long does lasting harm.
FIRST_RATE, BEARABLE_RATE, LARGEST_RATE = 1e-4, 2e-3, 10.0
FAST_GAIN, SLOW_GAIN = 0.19, 0.085
# In units of its usual size, a slope below this makes the rate grow. So noise alone makes it grow.
GROWTH_SLOPE = 0.6
# The search ends when the slope has weakened to this, at a bearable rate or after this many steps.
END_SLOPE, LONGEST_SEARCH = -0.7, 100
BACK_OFF = 1.5  # The slope lags behind the rate, so the search ends too high.
# After the search, a step changes the rate's logarithm by `GAIN * slope / evidence`.
GAIN, FIRST_EVIDENCE = 2.0, 15.0
# The displacement hardly changes from step to step, so the steering adds up the same evidence
# without end. It is held within these multiples of the search's result and of its own past.
LOWEST, HIGHEST = 1 / 3, 2.0

# At a good rate, the curvature along a step s is near this share of the loss: `s'Gs = share * f`.
CURVATURE_SHARE = 0.01
# That rate is right to a factor of a few. So it only pulls, with this weight beside the slope's,
# and it ends a search that has passed it by this factor.
CURVATURE_PULL, CURVATURE_MARGIN = 0.25, 5.0


@saved_as("rate")
@dataclass(frozen=True, kw_only=True)
class Rate:
    value: Number = FIRST_RATE
    bearable: float = BEARABLE_RATE
    searching: Number = True
    steps: int = 0
    usual_slope: Number = 0.0  # The running root mean square of the slope.
    trend: Number = -1.0  # The mean of the last few slopes, in units of the usual slope.
    evidence: Number = FIRST_EVIDENCE
    by_curvature: float = math.inf  # The rate that the curvature suggests, if it is known.
    found: Number = math.inf  # The search's result.
    usual: Number = 0.0  # The root mean square of the rate since then.
    lr: float = 0.0  # The last step's.

    @classmethod
    def for_weights(cls, scale: float) -> Rate:
        """The start of a search, for weights that are `scale` times as large as is usual."""
        return cls(value=scale * FIRST_RATE, bearable=scale * BEARABLE_RATE)

    def with_curvature(self, curvature: float, loss: float) -> Rate:
        """`curvature` is `u'Gu` for the step u at a rate of 1, on a batch that had no part in u."""
        if loss <= 0:  # Then the loss has no natural zero, and is no yardstick.
            return replace(self, by_curvature=math.inf)
        if curvature <= 0:
            return self
        rate = math.sqrt(CURVATURE_SHARE * loss / curvature)
        if self.by_curvature < math.inf and not self.searching:
            rate = math.sqrt(rate * self.by_curvature)  # One batch's curvature is noisy.
        return replace(self, by_curvature=rate)

    def after(self, slope: Number, lr: float) -> Rate:
        """`lr` is all that multiplies the rate. A slope of exactly 0 tells nothing."""
        if not lr:
            return self
        usual = running_rms(self.usual_slope, slope, where(self.searching, 0.5, 0.1))
        z = slope / (usual + TINY)
        trend = (self.trend + z) / 2
        # Steps that a schedule has shortened say little about the rate at its peak.
        weight = min(lr, 1.0) ** 2
        value, searching = self._steered(z, weight), self.searching
        value = where(value > LOWEST * self.usual, value, LOWEST * self.usual)
        value = smaller(value, HIGHEST * self.found)
        if searching is not False:
            # The search has made up for a small lr, so a warm-up must not lengthen the step again.
            rescaled = replace(self, value=self.value * min((self.lr or lr) / lr, 1.0))
            searched, goes_on = rescaled._searched(z, trend, lr)
            value = where(searching, searched, value)
            searching = searching & (goes_on | (slope == 0))
        # Only a change of sign is evidence that the rate is near its place (Kesten's rule).
        added = where(self.searching, 0.0, where(z * self.trend < 0, 2 * weight, 0.0))
        return replace(
            self,
            value=where(slope == 0, self.value, smaller(value, LARGEST_RATE / min(lr, 1.0))),
            searching=searching,
            steps=self.steps + 1,
            found=where(self.searching, value, self.found),
            usual=where(
                self.searching, value, running_rms(self.usual, value, 1 / (self.steps + 1))
            ),
            lr=lr,
            usual_slope=where(slope == 0, self.usual_slope, usual),
            trend=where(slope == 0, self.trend, trend),
            evidence=self.evidence + added,
        )

    def _searched(self, z: Number, trend: Number, lr: float) -> tuple[Number, Number]:
        """The next rate, and whether the search goes on."""
        is_low = self.value * lr < self.bearable
        goes_on = (is_low | (trend < END_SLOPE)) & (self.steps < LONGEST_SEARCH)
        goes_on = goes_on & (self.value * lr < CURVATURE_MARGIN * self.by_curvature)
        grown = self.value * math.e ** (where(is_low, FAST_GAIN, SLOW_GAIN) * (GROWTH_SLOPE - z))
        # The search has found the length of a whole step. That becomes the step at an lr of 1.
        return where(goes_on, grown, self.value * (min(lr, 1.0) / BACK_OFF)), goes_on

    def _steered(self, z: Number, weight: float) -> Number:
        gain = GAIN * weight / self.evidence
        value = self.value * math.e ** (-gain * z)
        if self.by_curvature == math.inf:
            return value
        return value * (self.by_curvature / self.value) ** (gain * CURVATURE_PULL)
