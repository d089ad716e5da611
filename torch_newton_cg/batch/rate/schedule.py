"""What the groups' `lr` and `rate` mean: a multiplier, scheduled or not, or Adam's rate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ...core.records import changed, saved_as
from .protocol import NO_LIMITS, Limits

ADAM_SIZED = 0.05  # A peak `lr` below this is Adam's.
ADAM_FACTOR = 4.0  # The rate then stays within this factor of it.

Groups = list[dict[str, Any]]


def largest(groups: Groups, key: str) -> float:
    return max([float(group.get(key, 0)) for group in groups])


def announced_peak(groups: Groups, first_lr: float) -> float:
    """The peak of `lr` by torch's and timm's schedulers, or else `first_lr`, the constructor's."""
    return largest(groups, "max_lr") or largest(groups, "initial_lr") or first_lr


def longest_newton_step(groups: Groups, first_lr: float) -> float:
    """For a closure that proves to be fixed. Adam's `lr` counts only in relation to its peak."""
    lr = largest(groups, "lr")
    peak = max(announced_peak(groups, first_lr), lr)
    return lr / peak if 0 < peak < ADAM_SIZED else lr


@saved_as("schedule")
@dataclass(frozen=True, kw_only=True)
class Schedule:
    lr: float = -1.0  # The groups' largest in the last step, or -1 before the first.
    highest_lr: float = 0.0  # The largest so far.
    peak: float = 0.0  # The largest that was announced or seen.
    scheduled: bool = False
    is_adams: bool = False  # Whether `lr` is a rate, and not a multiplier.
    # False after `lr=0` or with `CyclicLR`, where a small lr may be on its way to a peak of 1.
    knows_peak: bool = True
    stays_small: bool = False  # Whether `lr` multiplies, although it has peaked at Adam's size.

    def after(self, groups: Groups, first_lr: float) -> Schedule:
        lr, initial = largest(groups, "lr"), largest(groups, "initial_lr")
        announced = announced_peak(groups, first_lr)
        peak, highest = max(self.peak, announced, lr), max(self.highest_lr, lr)
        has_rate = groups[0]["rate"] is not None
        # A warm-up may change lr only once an epoch, so under a scheduler only a fall is telling.
        has_peaked = lr < highest or (lr == self.lr and not initial)
        # SWALR may raise Adam's lr to any height. The margin is for its round-off.
        is_swa = self.is_adams and peak < 1.001 * largest(groups, "swa_lr")
        return changed(
            self,
            lr=lr,
            highest_lr=highest,
            peak=peak,
            scheduled=self.scheduled or initial > 0 or self.lr not in (-1, lr),
            is_adams=(peak < ADAM_SIZED or is_swa) and not has_rate,
            knows_peak=largest(groups, "max_lr") > 0 or 0 < first_lr < ADAM_SIZED,
            stays_small=peak >= ADAM_SIZED > highest > 0 and has_peaked and not has_rate,
        )

    @property
    def unit(self) -> float:
        """A group's step length is `rate * lr / unit`."""
        return self.peak if self.is_adams and self.peak else 1.0

    def limits(self, rate: float | tuple[float, float] | None) -> Limits:
        """`rate` is the groups' option of that name."""
        if rate is not None:
            return Limits(*rate) if isinstance(rate, tuple | list) else Limits(rate, rate)
        if not self.is_adams:
            return NO_LIMITS
        if not self.knows_peak:
            return Limits(highest=ADAM_FACTOR * self.peak or math.inf)
        return Limits(self.peak / ADAM_FACTOR, self.peak * ADAM_FACTOR, adams=self.peak)
