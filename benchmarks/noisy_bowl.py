"""A function whose constants are known, and runs of Algorithms 3.1 and 4.1 on noisy values of it.

The figures and the tests of the paper's theory share it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torch_newton_cg import NewtonCG, Status, StepReport, parts, theory

DIMENSION, ETA, C, THETA = 6, 0.3, 0.45, 0.05
CURVATURES = torch.linspace(1.0, 1.5, DIMENSION, dtype=torch.float64)
BEND = 0.5
# The second derivative of log cosh lies in (0, 1], and its third is at most 4 / 3^1.5.
CONSTANTS = {"lambda_1": 1.0, "lambda_n": 1.5 + BEND, "eta_bar": ETA}
LIPSCHITZ_H = BEND * 4 / 3**1.5


def gap(x: Tensor) -> Tensor:
    """f itself, since its minimum is 0, at 0."""
    log_cosh = (2 * (x / 2).sinh().square()).log1p()
    return (CURVATURES * x.square() / 2 + BEND * log_cosh).sum()


def gradient(x: Tensor) -> Tensor:
    return CURVATURES * x + BEND * x.tanh()


class NoisyBowl:
    """An `InexactObjective`. With probability `delta_g` its gradient points anywhere.

    Random errors in the value are uniform. The worst ones fail every step that descends and pass
    every step that climbs, as far as the accuracy lets them. The gradient is also off by up to
    `gradient_floor`, as it would be if it came from noisy values.
    """

    def __init__(
        self, seed: int, delta_g: float = 0.1, worst: bool = False, gradient_floor: float = 0.0
    ) -> None:
        self.rng = np.random.default_rng(seed)
        self.delta_g, self.worst, self.gradient_floor = delta_g, worst, gradient_floor
        self.x = nn.Parameter(3 * self._unit())
        self.start = self.x.detach().clone()
        self.true = True

    def differentiable(self, relative_error: float) -> Tensor:
        self.start = self.x.detach().clone()
        size = float(gradient(self.start).norm())
        self.true = self.rng.random() >= self.delta_g
        # This error is within `relative_error` of the estimate's norm, whatever its direction.
        error = size * (relative_error / (1 + relative_error) if self.true else 3.0)
        self.error = max(error, self.gradient_floor) * self._unit()
        return gap(self.x) + self.error @ (self.x - self.start)

    def value(self, accuracy: float) -> float:
        exact, start = float(gap(self.x)), float(gap(self.start))
        if not self.worst:
            return exact + accuracy * self.rng.uniform(-1, 1)
        if torch.equal(self.x, self.start):
            return exact + accuracy
        return exact + accuracy * (1 if exact < start else -1)

    def _unit(self) -> Tensor:
        direction = torch.from_numpy(self.rng.standard_normal(DIMENSION))
        return direction / direction.norm()


@dataclass(frozen=True)
class Move:
    before: Tensor
    after: Tensor
    report: StepReport


def moves(
    bowl: NoisyBowl, eps_f: float | None, steps: int = 400, lr: float = 1.0, eta: float = ETA
) -> Iterator[Move]:
    """Algorithm 3.1, or Algorithm 4.1 if `eps_f` is None, until the run ends."""
    search = (
        parts.BoundedNoise(c=C, eps_f=eps_f) if eps_f else parts.DynamicAccuracy(c=C, theta=THETA)
    )
    optimizer = NewtonCG.paper(
        [bowl.x], lr, tol=0, forcing=parts.ConstantForcing(eta), line_search=search
    )
    for _ in range(steps):
        before = bowl.x.detach().clone()
        optimizer.step(bowl)
        yield Move(before, bowl.x.detach().clone(), optimizer.report)
        if optimizer.report.status is not Status.RUNNING:
            return


def iterations_to(gaps: list[float], bowl: NoisyBowl, eps_f: float | None) -> list[float]:
    """When each gap is first reached."""
    hits = dict.fromkeys(gaps, math.inf)
    for move in moves(bowl, eps_f):
        for eps in gaps:
            if gap(move.after) <= eps:
                hits[eps] = min(hits[eps], move.report.iteration)
        if hits[min(gaps)] < math.inf:
            break
    return list(hits.values())


GAMMA = (
    0.5  # The share of each iteration's progress that the bound of Algorithm 3.1 gives to noise.
)
FIRST_GAP = CONSTANTS["lambda_n"] * 3**2 / 2  # At most, since every start has the norm 3.


def floor(eps_f: float) -> float:
    return theory.smallest_gap(eps_f=eps_f, rate=theory.rate(**CONSTANTS, c=C), gamma=GAMMA)


def bound(eps: float, eps_f: float | None, delta_g: float = 0.1) -> float:
    constants = CONSTANTS | {"c": C, "theta": None if eps_f else THETA}
    shared = {"first_gap": FIRST_GAP, "eps": eps, "delta_g": delta_g}
    shared |= {"rate": theory.rate(**constants), "t_bar": theory.t_bar(**constants)}
    if eps_f:
        return theory.bounded_noise_iterations(eps_f=eps_f, gamma=GAMMA, **shared)
    return theory.dynamic_accuracy_iterations(**shared)
