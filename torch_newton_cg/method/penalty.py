"""All that an objective adds to its mean loss. It is the same on every row, and never sampled."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..core.devices import converted
from ..core.vectors import dot


@dataclass(frozen=True)
class Penalty:
    """`sum(l2 * x^2) / 2 + sum(l1 * |x|)`, on flat vectors."""

    l2: Tensor
    l1: Tensor | None = None  # In float64.
    moves: Tensor | None = None  # A mask that is 0 for entries which must stay as they are.
    covers_weights: bool = False  # Whether it leaves nothing but biases free to grow.

    def value(self, x: Tensor) -> float:
        # `sum` adds in a tree. In float32, `dot` is off by 1e-5 on a million weights.
        smooth = float((self.l2 * x).mul_(x).sum()) / 2
        return smooth if self.l1 is None else smooth + dot(converted(self.l1, x), x.abs())

    def change(self, x: Tensor, step: Tensor) -> float:
        """Of the L2 term, from x to `x + step`."""
        return dot(self.l2 * step, x.add(step, alpha=0.5))

    def added_to(self, gradient: Tensor, x: Tensor) -> Tensor:
        """The gradient with the L2 term's, on the entries that move. Or the same for a product."""
        return self.masked(gradient.addcmul(self.l2, x))

    def masked(self, vector: Tensor) -> Tensor:
        return vector if self.moves is None else vector * self.moves

    def unpenalised(self, x: Tensor) -> Tensor:
        """x, with zeros for the entries that are penalised or do not move."""
        is_free = self.l2 == 0 if self.l1 is None else (self.l2 == 0) & (self.l1 == 0).to(x.device)
        return self.masked(x * is_free)

    def gap_bound(self, gradient: Tensor) -> float:
        """`f - f*` is at most this if the loss is convex, since the L2 term bends f everywhere."""
        return float((gradient.square() / self.l2).nan_to_num_(0.0, math.inf).sum()) / 2

    def converted(self, like: Tensor) -> Penalty:
        moves = None if self.moves is None else converted(self.moves, like)
        return replace(self, l2=converted(self.l2, like), moves=moves)
