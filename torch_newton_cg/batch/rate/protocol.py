"""What a rule for the rate sees, and what it must give. It sees numbers, never the model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

from ...core.records import saved_as
from ..scalars import Number


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """One measurement, from a gradient g that has had no part in any step so far."""

    # `g'd` for the displacement d, in units of the decrease that one step predicts on its own
    # batch. It is negative if the weights should have gone further, near 1 if they only jitter
    # around a minimum, and exactly 0 if the gradient tells nothing.
    slope: Number
    steps: int  # How many steps this measurement stands for.
    share: float  # `lr` over its peak.
    is_scheduled: bool
    noise: Number  # From 0, if each gradient foretells the next, to 1.
    steadiness: Number  # From 0, if the gradients are noise or swing, to 1 if they all agree.
    fading: Number  # The recent gradients' size over that of the whole run's, at most 1.
    # The rate at which the curvature along a step would equal the loss, or 0 if it is not known.
    reach: float = 0.0


@saved_as("limits")
@dataclass(frozen=True)
class Limits:
    """What the user allows. `adams` is the rate that they would give to Adam, if that is known."""

    lowest: float = 0.0
    highest: float = math.inf
    adams: float | None = None


NO_LIMITS = Limits()


class RateRule(Protocol):
    """A frozen record, marked `@saved_as`. Its numbers may be tensors on an accelerator."""

    @property
    def rate(self) -> Number: ...

    @property
    def bounds(self) -> tuple[Number, Number]:
        """The lowest and the highest rate that any evidence could now lead to."""
        ...

    def after(self, evidence: Evidence, limits: Limits) -> RateRule: ...
