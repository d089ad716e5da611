"""The networks of the examples and the benchmarks."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn


def mlp(pixels: int = 784) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(pixels, 128), nn.ReLU(), nn.Linear(128, 10))


def cnn(pixels: int = 784) -> nn.Module:
    side = math.ceil(math.sqrt(pixels) / 4)
    return nn.Sequential(
        nn.Conv2d(1, 8, 3, stride=2, padding=1),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * side * side, 10),
    )


class PoissonEquation(nn.Module):
    """A network u that is to solve `-laplacian(u) = f` on the unit square, with u = 0 around it."""

    def __init__(self, width: int = 20, side: int = 16) -> None:
        super().__init__()
        self.u = nn.Sequential(
            nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        ).double()
        line = torch.linspace(0, 1, side + 2, dtype=torch.float64)
        grid = torch.cartesian_prod(line, line)
        on_edge = ((grid == 0) | (grid == 1)).any(1)
        self.inside, self.edge = grid[~on_edge], grid[on_edge]

    @staticmethod
    def solution(points: Tensor) -> Tensor:
        return (math.pi * points).sin().prod(1)

    def loss(self) -> Tensor:
        points = self.inside.clone().requires_grad_()
        (slope,) = torch.autograd.grad(self.u(points).sum(), points, create_graph=True)
        laplacian = sum(
            torch.autograd.grad(slope[:, axis].sum(), points, create_graph=True)[0][:, axis]
            for axis in range(2)
        )
        residual = laplacian + 2 * math.pi**2 * self.solution(self.inside)
        return residual.square().mean() + self.u(self.edge).square().mean()
