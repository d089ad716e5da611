"""A quadratic model with an L1 penalty or bounds, minimised on one set of free entries at a time.

An entry stops when it reaches a bound, or reaches zero under an L1 penalty.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...core.protocols import Operator
from ...core.vectors import dot
from .box import Box
from .cg import conjugate_gradient

# A round frees the stopped entries that want to move. In it, each solve fixes those that stop.
MAX_ROUNDS, MAX_SOLVES = 12, 8
FEWER = 4  # Each trial of a search stops this many times fewer entries.
# A solve starts from the last one's solution, unless its residual is this many times larger, as it
# is along collinear columns.
WARM_RESIDUAL = 100


class Model(Protocol):
    """The model's Hessian, which is positive definite."""

    is_factored: bool  # Whether a solve is exact at no extra cost.

    def times(self, vector: Tensor) -> Tensor: ...

    def size(self, slope: Tensor) -> float:
        """Its norm under an approximate inverse."""

    def solve(self, free: Tensor, right: Tensor, rtol: float) -> Tensor:
        """The solution on the entries of the mask `free`, with zeros elsewhere."""


class ByProducts:
    """A `Model` on flat vectors, solved by CG. It counts its products."""

    is_factored = False

    def __init__(
        self,
        matrix: Operator,
        inverse: Operator,
        most_products: int,
        restricted: Callable[[Operator, Tensor], Operator] | None = None,
    ) -> None:
        """`restricted(inverse, free)` may do better on the free entries than masking does."""
        self.matrix, self.inverse_on = matrix, functools.partial(restricted or _masked, inverse)
        self.products, self.most_products = 0, most_products

    def times(self, vector: Tensor) -> Tensor:
        self.products += 1
        return self.matrix(vector)

    def size(self, slope: Tensor) -> float:
        return math.sqrt(abs(dot(slope, self.inverse_on(slope != 0)(slope))))

    def solve(self, free: Tensor, right: Tensor, rtol: float) -> Tensor:
        return conjugate_gradient(
            lambda vector: self.times(vector).mul_(free),
            right,
            rtol=rtol,
            max_iterations=max(self.most_products - self.products, 1),
            precondition=self.inverse_on(free),
        ).solution


def _masked(inverse: Operator, free: Tensor) -> Operator:
    return lambda residual: inverse(residual) * free


def least_slope(x: Tensor, gradient: Tensor, l1: Tensor, box: Box | None) -> Tensor:
    """The smallest subgradient. It is zero at the optimum."""
    slope = torch.where(x == 0, gradient - gradient.clamp(-l1, l1), gradient + l1 * x.sign())
    return slope if box is None else box.unblocked(slope, x)


@dataclass(frozen=True)
class Guess:
    z: Tensor
    gradient: Tensor  # Of the quadratic part.
    change: float  # In the penalised model, from x to z.


@dataclass(frozen=True)
class Subproblem:
    """`gradient'(z - x) + (z - x)'H(z - x) / 2 + sum(l1 * |z|)`, over the entries in `moves`."""

    model: Model
    x: Tensor
    gradient: Tensor
    l1: Tensor
    moves: Tensor
    box: Box | None

    @classmethod
    def of_step(
        cls, model: Model, x: Tensor, gradient: Tensor, moves: Tensor | None, box: Box
    ) -> Subproblem:
        """With no L1 penalty. Its z is the step from x, which keeps a short step's digits."""
        zeros = torch.zeros_like(x)
        moves = zeros == 0 if moves is None else moves != 0
        return cls(model, zeros, gradient, zeros, moves, box.map(lambda bound: bound - x))

    @property
    def start(self) -> Guess:
        return Guess(self.x, self.gradient, 0.0)

    def slope(self, guess: Guess) -> Tensor:
        return least_slope(guess.z, guess.gradient, self.l1, self.box) * self.moves

    def size(self, guess: Guess) -> float:
        return self.model.size(self.slope(guess))

    def free(self, z: Tensor, slope: Tensor) -> Tensor:
        """The entries that have not stopped, or want to move again."""
        is_stopped = (z == 0) & (self.l1 > 0)
        is_stopped = is_stopped if self.box is None else is_stopped | self.box.touches(z)
        return self.moves & (~is_stopped | (slope != 0))

    def minimise(self, here: Guess, goal: float) -> Guess:
        """Until the size of the least slope is down to `goal`."""
        for _ in range(MAX_ROUNDS):
            slope = self.slope(here)
            if self.model.size(slope) <= goal or (better := self._round(here, slope, goal)) is here:
                break
            here = better
        return here

    def _round(self, start: Guess, slope: Tensor, goal: float) -> Guess:
        """`ahead` is the last solution with its crossings stopped. The next solve starts there."""
        signs = torch.where(start.z == 0, -slope, start.z).sign_() * (self.l1 > 0)
        free, here, ahead = self.free(start.z, slope), start, start
        for solves in range(MAX_SOLVES):
            right, size = self._residual(here, signs, free)
            if solves and size <= goal:
                break
            warm = (right, size) if ahead is here else self._residual(ahead, signs, free)
            if not self.model.is_factored and 0 < warm[1] <= WARM_RESIDUAL * size:
                right, size = warm
            else:
                ahead = here
            step = self.model.solve(free, right, min(goal / size, 0.5)).add_(ahead.z - here.z)
            ahead, here, crossed = self._search(here, step, signs)
            if not crossed.any():
                break
            free = free & ~crossed
        return here

    def _residual(self, guess: Guess, signs: Tensor, free: Tensor) -> tuple[Tensor, float]:
        """The right-hand side of the system with the signs held, and its size."""
        right = guess.gradient.addcmul(self.l1, signs).neg_().mul_(free)
        return right, self.model.size(right)

    def _search(self, here: Guess, step: Tensor, signs: Tensor) -> tuple[Guess, Guess, Tensor]:
        """Try the whole step, and then ever fewer of the entries that it takes past a stop.

        Those stay there. Up to the first of them the model falls. It returns the first trial, the
        accepted one, and a mask of the entries that have stopped.
        """
        stops = self._clamp(torch.where(step * signs < 0, 0, step * math.inf))
        lengths = ((stops - here.z) / step).nan_to_num_(math.inf, math.inf)
        crossings = lengths[lengths < 1].sort().values.tolist()

        def trial(length: float) -> Guess:
            z = torch.where(lengths <= length, stops, here.z.add(step, alpha=length))
            return self._at(self._clamp(z))

        whole = found = trial(1.0)
        length, count = 1.0, len(crossings)
        while not found.change < here.change:
            if not count:
                return whole, here, lengths <= length
            if not crossings[0]:
                return whole, here, lengths <= 0
            count //= FEWER
            found = trial(length := crossings[count])
        return whole, found, lengths <= length

    def _clamp(self, z: Tensor) -> Tensor:
        return z if self.box is None else self.box.clamp(z)

    def _at(self, z: Tensor) -> Guess:
        step = z - self.x
        product = self.model.times(step)
        linear = dot(self.gradient, step) + dot(self.l1, z.abs() - self.x.abs())
        # Where a loss is not convex, negative curvature must not pay for a step uphill.
        return Guess(z, self.gradient + product, linear + max(dot(product, step), 0.0) / 2)
