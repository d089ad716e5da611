"""A quadratic model plus an L1 penalty, minimised on one pattern of signs at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...core.vectors import norm
from ...linear.hessian.rows import inner

# A round frees the zeros that want to move. In it, each solve fixes those that crossed zero.
MAX_ROUNDS, MAX_SOLVES = 12, 8
FEWER = 4  # Each trial of a search takes this many times fewer entries to zero.
EXACT = 1e-6
# A solve starts from the last one's solution, unless its residual is this many times larger, as it
# is along collinear columns.
WARM_RESIDUAL = 100


class Model(Protocol):
    """The model's Hessian, which is positive definite."""

    units: Tensor  # One over the root of its diagonal.
    is_factored: bool  # Whether a solve is exact at no extra cost.

    def times(self, vector: Tensor) -> Tensor: ...

    def solve(self, free: Tensor, right: Tensor, rtol: float) -> Tensor:
        """The solution on the entries of the mask `free`, with zeros elsewhere."""


def least_slope(x: Tensor, gradient: Tensor, l1: Tensor) -> Tensor:
    """The smallest subgradient. It is zero at the optimum."""
    return torch.where(x == 0, gradient - gradient.clamp(-l1, l1), gradient + l1 * x.sign())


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

    def minimise(self, forcing: float) -> Guess:
        """Until the least slope has shrunk to the share `forcing`."""
        here, goal = Guess(self.x, self.gradient, 0.0), None
        for _ in range(MAX_ROUNDS):
            slope = least_slope(here.z, here.gradient, self.l1) * self.moves
            size = norm(slope * self.model.units)
            goal = (EXACT if self.model.is_factored else forcing) * size if goal is None else goal
            if size <= goal or (better := self._round(here, slope, goal)) is here:
                break
            here = better
        return here

    def _round(self, start: Guess, slope: Tensor, goal: float) -> Guess:
        """Free the zeros that want to move. Each solve then fixes those entries that reach zero.

        `ahead` is the last solution with its crossings at zero, from which the next solve starts.
        """
        signs = torch.where(start.z == 0, -slope, start.z).sign_() * (self.l1 > 0)
        free, here, ahead = self.moves & ((signs != 0) | (self.l1 == 0)), start, start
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
        return right, norm(right * self.model.units)

    def _search(self, here: Guess, step: Tensor, signs: Tensor) -> tuple[Guess, Guess, Tensor]:
        """Try the whole step, and then ever fewer of the entries that it takes across zero.

        Those stop at zero. Up to the first of them the model falls. It returns the first trial, the
        accepted one, and a mask of the entries that have stopped.
        """
        lengths = torch.where(step * signs < 0, -here.z / step, math.inf)
        crossings = lengths[lengths < 1].sort().values.tolist()

        def trial(length: float) -> Guess:
            return self._at(here.z.add(step, alpha=length).masked_fill_(lengths <= length, 0))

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

    def _at(self, z: Tensor) -> Guess:
        step = z - self.x
        gradient = self.gradient + self.model.times(step)
        change = inner(self.gradient + gradient, step) / 2 + inner(self.l1, z.abs() - self.x.abs())
        return Guess(z, gradient, float(change))
