"""How the gradients have behaved so far, in a few numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..core.records import changed, saved_as
from .scalars import TINY, Number, clamped, running_rms, smaller, where

# The gradient's norm is averaged over about these many steps. They are the memories of our default
# mean squares and of Adam's.
RECENT_STEPS, PAST_STEPS = 100, 1000
# Below this agreement the gradients swing from side to side. `calm` recovers in this many steps.
SWINGING, CALMING_STEPS = 0.5, 100


@saved_as("gradient_history")
@dataclass(frozen=True, kw_only=True)
class GradientHistory:
    """Steps whose gradient is zero or not finite are left out."""

    steps: Number = 0.0
    recent: Number = 0.0  # The gradient's norm of late, and over a long time.
    past: Number = 0.0
    descent: Number = 0.0  # The mean of `-g'u`, for the step u at a rate of 1 that g led to.
    # The momentum's squared norm, over what independent gradients would give. It is large if the
    # gradients agree, near 1 if they are noise, and near 0 if they swing from side to side.
    agreement: Number = 1.0
    calm: Number = 1.0  # It falls from 1 towards 0 while they swing.

    @property
    def noise(self) -> Number:
        return smaller(self.agreement, 1 / (self.agreement + TINY))

    @property
    def steadiness(self) -> Number:
        return where(self.agreement > 1, 1 - self.noise, 0.0)

    @property
    def fading(self) -> Number:
        return where(self.recent < self.past, self.recent / (self.past + TINY), 1.0)

    def after(
        self, steps: Number, norm: Number, descent: Number, agreement: Number
    ) -> GradientHistory:
        """A measurement that stands for `steps` steps. With 0 it changes nothing."""
        total = self.steps + steps

        def weight(memory: float) -> Number:
            return steps / clamped(total, 1.0, memory)

        agreement = where(steps > 0, agreement, self.agreement)
        return changed(
            self,
            steps=total,
            recent=running_rms(self.recent, norm, weight(RECENT_STEPS)),
            past=running_rms(self.past, norm, weight(PAST_STEPS)),
            descent=self.descent + weight(math.inf) * where(steps > 0, descent - self.descent, 0.0),
            agreement=agreement,
            calm=smaller(
                smaller(agreement / SWINGING, 1.0) ** 2, self.calm + steps / CALMING_STEPS
            ),
        )
