"""All that an objective adds to its mean loss. It is the same on every row, and never sampled."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.devices import converted
from ..core.vectors import dot
from .numerics.box import Box


@dataclass(frozen=True)
class Penalty:
    """`sum(l2 * (x - centre)^2) / 2 + sum(l1 * |x|)`, on flat vectors within `box`."""

    l2: Tensor
    l1: Tensor | None = None  # In float64.
    moves: Tensor | None = None  # A mask that is 0 for entries which must stay as they are.
    covers_weights: bool = False  # Whether it leaves nothing but biases free to grow.
    centre: Tensor | None = None
    box: Box | None = None

    def centred(self, x: Tensor) -> Tensor:
        return x if self.centre is None else x - self.centre

    def value(self, x: Tensor) -> float:
        # `sum` adds in a tree. In float32, `dot` is off by 1e-5 on a million weights.
        smooth = float((self.l2 * (offset := self.centred(x))).mul_(offset).sum()) / 2
        return smooth if self.l1 is None else smooth + dot(converted(self.l1, x), x.abs())

    def change(self, x: Tensor, step: Tensor) -> float:
        """Of the L2 term, from x to `x + step`."""
        return dot(self.l2 * step, self.centred(x).add(step, alpha=0.5))

    def added_to(self, gradient: Tensor, x: Tensor) -> Tensor:
        """The gradient with the L2 term's, on the entries that move."""
        return self.masked(gradient.addcmul(self.l2, self.centred(x)))

    def clamp(self, x: Tensor) -> Tensor:
        return x if self.box is None else self.box.clamp(x)

    def unblocked(self, gradient: Tensor, x: Tensor) -> Tensor:
        """The part of the gradient that vanishes at the optimum."""
        return gradient if self.box is None else self.box.unblocked(gradient, x)

    def unbounded(self, direction: Tensor) -> Tensor:
        """The direction, with zeros for the entries that it would take to a bound."""
        return direction if self.box is None else direction * self.box.is_open(direction)

    def masked(self, vector: Tensor) -> Tensor:
        return vector if self.moves is None else vector * self.moves

    def unpenalised(self, x: Tensor) -> Tensor:
        """x, with zeros for the entries that are penalised or do not move."""
        is_free = self.l2 == 0 if self.l1 is None else (self.l2 == 0) & (self.l1 == 0).to(x.device)
        return self.masked(x * is_free)

    @functools.cached_property
    def free(self) -> Tensor:
        """A mask of the entries that move with no penalty and no bound."""
        free = self.unpenalised(torch.ones_like(self.l2)) > 0
        return free if self.box is None else free & ~self.box.is_bounded

    def gap_bound(self, gradient: Tensor) -> float:
        """`f - f*` is at most this if the loss is convex, since the L2 term bends f everywhere."""
        return float((gradient.square() / self.l2).nan_to_num_(0.0, math.inf).sum()) / 2

    def converted(self, like: Tensor) -> Penalty:
        def convert(tensor: Tensor) -> Tensor:
            return converted(tensor, like)

        moves, centre = (None if t is None else convert(t) for t in (self.moves, self.centre))
        box = self.box and self.box.map(convert)
        return replace(self, l2=convert(self.l2), moves=moves, centre=centre, box=box)
