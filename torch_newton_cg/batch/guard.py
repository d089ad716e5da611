"""Protection from bad batches: gradients that are not finite, and spikes."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

from ..core.errors import NonFiniteLoss
from ..core.records import changed, saved_as
from .scalars import TINY, Number, running_rms, smaller, where

# A gradient is shrunk to at most this many times the usual norm. Otherwise one spike would fill
# the mean squares, and stall the run for thousands of steps.
SPIKE = 4.0
USUAL_WEIGHT = 0.05  # The newest gradient's weight in the usual norm.
MOST_SKIPS = 30  # In a row.


@saved_as("guard")
@dataclass(frozen=True, kw_only=True)
class Guard:
    usual_norm: Number = 0.0  # The running root mean square of the gradient's norm.
    skipped: Number = 0.0
    skipped_in_a_row: Number = 0.0
    warned: bool = False

    def admit(self, norm: Number) -> tuple[Number, Guard]:
        """The factor for a gradient of this norm, which is 0 if the norm is not finite."""
        finite = norm < math.inf
        is_bad = where(finite, 0.0, 1.0)
        counts = finite & (norm > 0)  # After many zeros, any gradient would look like a spike.
        usual = where(self.usual_norm > 0, self.usual_norm, norm)
        kept = smaller(norm, SPIKE * usual)
        guard = changed(
            self,
            usual_norm=where(counts, running_rms(usual, kept, USUAL_WEIGHT), self.usual_norm),
            skipped=self.skipped + is_bad,
            skipped_in_a_row=(self.skipped_in_a_row + 1) * is_bad,
        )
        return where(finite, (kept + TINY) / (norm + TINY), 0.0), guard

    def was_spike(self, next_norm: Number) -> bool:
        """Whether the first gradient, which `admit` could compare with nothing, was a spike."""
        return bool((next_norm > 0) & (self.usual_norm > SPIKE**2 * next_norm))

    def checked(self) -> Guard:
        """Read the counts, which waits for the device, and tell the user of skipped steps."""
        skipped, in_a_row = float(self.skipped), float(self.skipped_in_a_row)
        if in_a_row >= MOST_SKIPS:
            raise NonFiniteLoss(
                f"The gradient held a NaN or an infinity in {in_a_row:.0f} steps in a row. They "
                "were skipped, so they changed no parameter. Look for a NaN or an infinity in the "
                "data and the parameters, or for a loss that overflows."
            )
        if skipped and not self.warned:
            warnings.warn(
                "A gradient held a NaN or an infinity, so NewtonCG skipped that step. It will "
                "skip others like it without a warning; report.accepted shows which.",
                stacklevel=2,
            )
        return changed(self, skipped=skipped, skipped_in_a_row=in_a_row, warned=skipped > 0)
