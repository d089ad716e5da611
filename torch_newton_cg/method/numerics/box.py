"""Bounds on the entries of a tensor."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Box:
    """An entry without a bound has an infinite one."""

    lower: Tensor
    upper: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> Box:
        return Box(function(self.lower), function(self.upper))

    @property
    def is_bounded(self) -> Tensor:
        return self.lower.isfinite() | self.upper.isfinite()

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def touches(self, x: Tensor) -> Tensor:
        return (x <= self.lower) | (x >= self.upper)

    def unblocked(self, gradient: Tensor, x: Tensor) -> Tensor:
        """The gradient, with zeros where a bound stops the way downhill."""
        return gradient * torch.where(gradient > 0, x > self.lower, x < self.upper)

    def is_open(self, direction: Tensor) -> Tensor:
        """The entries that can go on forever in this direction."""
        return torch.where(direction > 0, self.upper, self.lower).isinf()

    def longest(self, x: Tensor, step: Tensor) -> float:
        """The largest multiple of the step that stays within the bounds."""
        room = torch.where(step > 0, self.upper, self.lower) - x
        return float(torch.where(step == 0, math.inf, room / step).min())

    def landed(self, start: Tensor, end: Tensor) -> Tensor:
        """A step's end, with the entries that miss a bound by round-off put exactly there."""
        blur = (end - start).abs_().mul_(2 * torch.finfo(end.dtype).eps)
        end = torch.where(end <= self.lower + blur, self.lower, end)
        return torch.where(end >= self.upper - blur, self.upper, end)
