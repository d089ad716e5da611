"""The damping for changing batches, which takes the place of a learning-rate schedule."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..core.checks import check_positive
from ..core.protocols import Curvature, Gradient
from ..core.records import saved_as
from ..core.vectors import dot
from ..method.iterate import Iterate
from ..method.parts.damping import Damped
from ..method.state import LastStep, PartState

# Two running means of the loss, in which step k counts by `pace / k`. Their mean ages differ by a
# fixed factor, so their ratio gives the power of k at which the loss falls.
FAST_PACE, SLOW_PACE = 10, 3
AGE_GAP = math.log(FAST_PACE / (FAST_PACE + 1) * (SLOW_PACE + 1) / SLOW_PACE)
# A loss that falls at this power takes its gradients' noise with it, and needs no shorter steps.
FADING_POWER = 0.8
# How fast agreement between batches undoes the growth.
SIGNAL_GAIN = 0.2


@saved_as("anchor")
@dataclass(frozen=True, kw_only=True)
class AnchorState(PartState):
    anchor: float = 0.0  # mu.
    steps: int = 0
    fast: float = 0.0  # The two running means of the loss.
    slow: float = 0.0


@dataclass(frozen=True)
class Anchor:
    """Add `mu M` to the Hessian, where M is the running curvature of past batches.

    A step then fits its batch only as far as it does not undo the others. Each batch whose
    gradient is all noise adds `growth` to mu, so the steps come to average the batches, as
    `1 / k` does. mu falls back towards `start` while new gradients bear out the last step.
    """

    start: float = 1.0
    growth: float = 0.1

    def __post_init__(self) -> None:
        check_positive("start", self.start)
        check_positive("growth", self.growth)

    def damp(self, at: Iterate, gradient: Gradient, curvature: Curvature) -> Damped:
        state, last = at.state[AnchorState], at.state[LastStep]
        anchor, steps = state.anchor or self.start, state.steps + 1
        fast = state.fast + min(1.0, FAST_PACE / steps) * (gradient.loss - state.fast)
        slow = state.slow + min(1.0, SLOW_PACE / steps) * (gradient.loss - state.slow)
        power = math.log(slow / fast) / AGE_GAP if min(fast, slow) > 0 else 0.0
        persistence = min(max(1 - power / FADING_POWER, 0.0), 1.0)

        if last.step is not None and last.decrement > 0:
            # The share of the last step's descent that this independent batch confirms.
            signal = min(max(-dot(gradient.value, last.step) / last.decrement, -1.0), 1.0)
            anchor += self.growth * (persistence * (1 - signal) - SIGNAL_GAIN * anchor * signal)
        anchor = max(anchor, self.start)
        state = AnchorState(anchor=anchor, steps=steps, fast=fast, slow=slow)
        return Damped(at.decay, anchor=anchor, state=state)
