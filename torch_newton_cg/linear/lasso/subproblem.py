"""A quadratic model plus an L1 penalty, minimised by Newton-CG on one pattern of signs at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ...core.vectors import norm
from ..hessians import inner

# A round frees the zeros that want to move. In it, each solve fixes those that crossed zero.
MAX_ROUNDS, MAX_SOLVES = 12, 8
MAX_HALVINGS = 30


class Model(Protocol):
    """The model's Hessian, which is positive definite."""

    units: Tensor  # One over the root of its diagonal.
    forcing: float  # The share of the residual that is worth leaving.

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

    def minimise(self) -> Guess:
        here, goal = Guess(self.x, self.gradient, 0.0), None
        for _ in range(MAX_ROUNDS):
            slope = least_slope(here.z, here.gradient, self.l1) * self.moves
            size = norm(slope * self.model.units)
            goal = self.model.forcing * size if goal is None else goal
            if size <= goal or (better := self._round(here, slope, goal)) is here:
                break
            here = better
        return here

    def _round(self, start: Guess, slope: Tensor, goal: float) -> Guess:
        signs = torch.where(start.z == 0, -slope, start.z).sign_() * (self.l1 > 0)
        free = self.moves & ((signs != 0) | (self.l1 == 0))
        best, here, steps = start, start, []
        for _ in range(MAX_SOLVES):
            right = here.gradient.addcmul(self.l1, signs).neg_().mul_(free)
            size = norm(right * self.model.units)
            if steps and size <= goal / 2:
                break
            steps.append(self.model.solve(free, right, min(goal / 2 / size, 0.5)))
            z = here.z + steps[-1]
            crossed = z * signs < 0
            here = self._at(z.masked_fill_(crossed, 0))
            best = here if here.change < best.change else best
            if not crossed.any():
                break
            free = free & ~crossed
        return self._backtrack(start, steps[0], signs) if best is start else best

    def _backtrack(self, start: Guess, step: Tensor, signs: Tensor) -> Guess:
        """Halve the step, with entries stopping at zero, for as long as that helps."""
        best = start
        for halvings in range(1, MAX_HALVINGS):
            z = start.z.add(step, alpha=0.5**halvings)
            crossed = z * signs < 0
            trial = self._at(z.masked_fill_(crossed, 0))
            if trial.change < best.change:
                best = trial
            elif best is not start or not crossed.any():
                break
        return best

    def _at(self, z: Tensor) -> Guess:
        step = z - self.x
        gradient = self.gradient + self.model.times(step)
        change = inner(self.gradient + gradient, step) / 2 + inner(self.l1, z.abs() - self.x.abs())
        return Guess(z, gradient, float(change))
