"""A quadratic model plus an L1 penalty, minimised on one pattern of signs at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...core.vectors import norm
from ..hessians import inner

# A round frees the zeros that want to move. In it, each solve fixes those that crossed zero.
MAX_ROUNDS, MAX_SOLVES = 12, 8
FEWER = 4  # Each trial of a search takes this many times fewer entries to zero.
EXACT = 1e-6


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
        """Free the zeros that want to move. Each solve then fixes those entries that reach zero."""
        signs = torch.where(start.z == 0, -slope, start.z).sign_() * (self.l1 > 0)
        free, here = self.moves & ((signs != 0) | (self.l1 == 0)), start
        for solves in range(MAX_SOLVES):
            right = here.gradient.addcmul(self.l1, signs).neg_().mul_(free)
            size = norm(right * self.model.units)
            if solves and size <= goal:
                break
            step = self.model.solve(free, right, min(goal / size, 0.5))
            here, crossed = self._search(here, step, signs)
            if not crossed.any():
                break
            free = free & ~crossed
        return here

    def _search(self, here: Guess, step: Tensor, signs: Tensor) -> tuple[Guess, Tensor]:
        """Try the whole step, and then ever fewer of the entries that it takes across zero.

        Those stop at zero, and are returned as a mask. Up to the first of them the model falls.
        """
        lengths = torch.where(step * signs < 0, -here.z / step, math.inf)
        crossings = lengths[lengths < 1].sort().values.tolist()
        length, count = 1.0, len(crossings)
        while length:
            crossed = lengths <= length
            trial = self._at(here.z.add(step, alpha=length).masked_fill_(crossed, 0))
            if trial.change < here.change:
                return trial, crossed
            if not count:
                break
            count //= FEWER
            length = crossings[count] if crossings[0] else 0.0
        return here, lengths <= length

    def _at(self, z: Tensor) -> Guess:
        step = z - self.x
        gradient = self.gradient + self.model.times(step)
        change = inner(self.gradient + gradient, step) / 2 + inner(self.l1, z.abs() - self.x.abs())
        return Guess(z, gradient, float(change))
