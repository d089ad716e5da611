"""The cached logits of all rows, updated after each step. See `method/trail.py`."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..method.trail import Leg, Trail
from .head import Head


@dataclass
class Track:
    """The logits at one x, and their change in the last step and along the next direction."""

    logits: Tensor
    behind: Tensor | None = None  # The change in the last step.
    direction: Tensor | None = None
    ahead: Tensor | None = None  # The change along `direction`.

    def aim(self, head: Head, direction: Tensor, last_step: Tensor | None) -> list[Tensor]:
        """Compute the logits' change along `direction`, and along the last step if there is one."""
        if self.behind is None and last_step is not None:
            self.behind = head.all_logits(last_step)
        self.direction, self.ahead = direction, head.all_logits(direction)
        return [self.ahead] if self.behind is None else [self.ahead, self.behind]

    def advance(self, leg: Leg) -> None:
        """Take the step in place. `direction` is cleared first, so an interrupt prevents reuse."""
        moves, self.direction, self.ahead = self.ahead, None, None
        assert moves is not None
        moves.mul_(leg.coefficients[0])
        if self.behind is not None:
            moves.add_(self.behind, alpha=leg.coefficients[1])
        self.logits, self.behind = self.logits.add_(moves), moves


def at_end_of(trail: Trail, head: Head, last: Track | None) -> Track:
    """The logits at the trail's end: from `last` if it is one step behind, or else by replay."""
    if last is not None and last.direction is trail.legs[-1].direction:
        last.advance(trail.legs[-1])
        return last
    track = Track(head.all_logits(trail.start, offset=True))
    for leg in trail.legs:
        track.aim(head, leg.direction, trail.step_before)
        track.advance(leg)
    return track
