"""Fixed closures: a physics-informed network against its peers, and curve fits from far starts.

python -m benchmarks.closures physics curves
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from examples import models
from torch_newton_cg import NewtonCG, Status

from .command import run_chosen
from .curves import CURVES

RATES, SEEDS, PHYSICS_SECONDS = (1e-3, 3e-3, 1e-2), (0, 1, 2), 15


def _physics_loss(make: Callable, seed: int) -> float:
    """The lowest loss that is seen in the time."""
    torch.manual_seed(seed)
    equation, losses = models.PoissonEquation(), []
    optimizer, start = make(equation.parameters()), time.perf_counter()

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = equation.loss()
        loss.backward()
        losses.append(loss.item())
        return loss

    while time.perf_counter() - start < PHYSICS_SECONDS:
        optimizer.step(closure)
    return min(losses)


def physics(data_dir: Path) -> None:
    """Poisson's equation on the unit square, in equal time."""
    exact = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
    for name, make in {
        "NewtonCG": NewtonCG,
        "LBFGS": lambda p: torch.optim.LBFGS(p, **exact),
    }.items():
        print(
            f"  {name}: {statistics.median(_physics_loss(make, s) for s in SEEDS):.1e}", flush=True
        )
    adams = {rate: lambda p, rate=rate: torch.optim.Adam(p, rate) for rate in RATES}
    first = {rate: _physics_loss(make, SEEDS[0]) for rate, make in adams.items()}
    rate = min(first, key=first.get)
    losses = [first[rate], *(_physics_loss(adams[rate], seed) for seed in SEEDS[1:])]
    print(f"  Adam, lr {rate:g}: {statistics.median(losses):.1e}")


def curves(data_dir: Path) -> None:
    """Of 20 far starts, less any that overflow: how many end above the true parameters' loss."""
    for name, curve in CURVES.items():
        short = starts = denied = 0
        for seed in range(100, 120):
            residuals, p = curve.residuals(seed), nn.Parameter(curve.far_start(seed))
            optimizer = NewtonCG([p])
            if not torch.autograd.grad(residuals(p).square().mean(), p)[0].isfinite().all():
                continue
            starts += 1
            for _ in range(300):
                optimizer.step(lambda p=p, residuals=residuals: residuals(p).square().mean())
                if optimizer.report.status is not Status.RUNNING:
                    break
            truth = residuals(p.new_tensor(curve.truth)).square().mean()
            denied += optimizer.report.status is Status.NO_MINIMISER
            short += not optimizer.report.loss <= 1.001 * truth
        print(f"  {name}: {short} of {starts} end short, {denied} with NO_MINIMISER", flush=True)


if __name__ == "__main__":
    run_chosen(physics, curves)
