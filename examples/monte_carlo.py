"""Algorithm 4.1 on an expectation, of which only Monte Carlo estimates can be had.

The problem is to minimise `E softplus(a'x) + |x - 1|^2 / 2` over x, for Gaussian a. Each estimate
draws as many samples as its accuracy needs, so the first iterations are nearly free.
"""

from __future__ import annotations

import sys

import torch
import torch.nn.functional as F
from settings import run_from_command_line
from torch import Tensor, nn

from torch_newton_cg import NewtonCG

DIMENSION = 5
# Errors are held to this many standard errors.
CONFIDENCE = 2
FEWEST_DRAWS, MOST_DRAWS = 100, 1_000_000


class Expectation:
    """An `InexactObjective`: it has `value` and `differentiable`."""

    def __init__(self, x: nn.Parameter) -> None:
        self.x, self.draws = x, 0

    def value(self, accuracy: float) -> float:
        # softplus changes no faster than its argument, whose standard deviation is |x|.
        return float(self._estimate(float(self.x.norm()), accuracy))

    def differentiable(self, relative_error: float) -> Tensor:
        accuracy = 1.0  # The paper's loop: tighten it until it is small beside the gradient.
        while True:
            loss = self._estimate(DIMENSION**0.5, accuracy)
            (gradient,) = torch.autograd.grad(loss, self.x, retain_graph=True)
            if accuracy <= relative_error * gradient.norm() or self.last == MOST_DRAWS:
                return loss
            accuracy /= 2

    def _estimate(self, deviation: float, accuracy: float) -> Tensor:
        self.last = int(
            min(max((CONFIDENCE * deviation / accuracy) ** 2, FEWEST_DRAWS), MOST_DRAWS)
        )
        self.draws += self.last
        a = torch.randn(self.last, DIMENSION)
        return F.softplus(a @ self.x).mean() + (self.x - 1).square().sum() / 2


def monte_carlo(tol: float = 1e-3, seed: int = 0) -> None:
    """Minimise an expectation, and print the draws that each iteration takes.

    Args:
        tol: The relative optimality gap at which to stop.
        seed: For the draws.
    """
    torch.manual_seed(seed)
    x = nn.Parameter(torch.full((DIMENSION,), 10.0))
    objective, optimizer = Expectation(x), NewtonCG([x], tol=tol)
    while not optimizer.report or optimizer.report.status.name == "RUNNING":
        optimizer.step(objective)
        report = optimizer.report
        print(f"f {report.loss:9.4f}   gap {report.gap:.1e}   draws so far {objective.draws:,}")
    print(report.status)


if __name__ == "__main__":
    sys.exit(run_from_command_line(monte_carlo))
