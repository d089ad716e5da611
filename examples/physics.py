"""Solve Poisson's equation with a physics-informed network, by Adam and by NewtonCG.

python examples/physics.py --config configs/physics.yaml
"""

from __future__ import annotations

import sys
import time
from pathlib import Path

import torch
from models import PoissonEquation
from settings import run_from_command_line
from torch.utils.tensorboard import SummaryWriter

from torch_newton_cg import NewtonCG


def physics(
    seconds: float = 10.0, adam_lr: float = 3e-3, log_dir: str = "runs/physics", seed: int = 0
) -> None:
    """Give both optimizers the same time, and print their losses and errors.

    Args:
        seconds: The time for each.
        adam_lr: Adam's learning rate. NewtonCG needs none.
        log_dir: Each optimizer gets a TensorBoard folder under this one. Steps are milliseconds.
        seed: For the start.
    """
    folder = Path(log_dir) / time.strftime("%Y%m%d-%H%M%S")
    for name, make in {
        "adam": lambda p: torch.optim.Adam(p, adam_lr),
        "newton-cg": NewtonCG,
    }.items():
        torch.manual_seed(seed)
        equation = PoissonEquation()
        optimizer = make(equation.parameters())

        def closure(equation=equation) -> torch.Tensor:
            equation.zero_grad()
            loss = equation.loss()
            loss.backward()
            return loss

        with SummaryWriter(folder / name) as writer:
            start = time.perf_counter()
            while (elapsed := time.perf_counter() - start) < seconds:
                loss = optimizer.step(closure)
                writer.add_scalar("compare/log10_loss", loss.log10().item(), int(1000 * elapsed))
        points = torch.rand(1000, 2, dtype=torch.float64)
        error = (equation.u(points)[:, 0] - equation.solution(points)).abs().max()
        print(f"{name}: loss {equation.loss().item():.1e}, largest error {error.item():.1e}")


if __name__ == "__main__":
    sys.exit(run_from_command_line(physics))
