"""The logits of all rows, carried from step to step along a trail."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..method.trail import Leg, Trail
from .head import Head


@dataclass
class Track:
    """The logits at one x, with the moves that the last step made and that `direction` would."""

    logits: Tensor
    behind: Tensor | None = None
    direction: Tensor | None = None
    ahead: Tensor | None = None

    def aim(self, head: Head, direction: Tensor, last_step: Tensor | None) -> list[Tensor]:
        """The moves of `direction`, and of the last step if there is one."""
        if self.behind is None and last_step is not None:
            self.behind = head.all_logits(last_step)
        self.direction, self.ahead = direction, head.all_logits(direction)
        return [self.ahead] if self.behind is None else [self.ahead, self.behind]

    def advance(self, leg: Leg) -> None:
        """In place. The direction goes first, so that an interrupted track is never used again."""
        moves, self.direction, self.ahead = self.ahead, None, None
        assert moves is not None
        moves.mul_(leg.coefficients[0])
        if self.behind is not None:
            moves.add_(self.behind, alpha=leg.coefficients[1])
        self.logits, self.behind = self.logits.add_(moves), moves


def at_end_of(trail: Trail, head: Head, last: Track | None) -> Track:
    """Take the last leg from `last` if it was aimed there, and else all of them from the start."""
    if last is not None and last.direction is trail.legs[-1].direction:
        last.advance(trail.legs[-1])
        return last
    track = Track(head.all_logits(trail.start, offset=True))
    for leg in trail.legs:
        track.aim(head, leg.direction, trail.step_before)
        track.advance(leg)
    return track
