"""Curve fits with far starts. In several the parameters differ in scale by 1e6 or more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Curve:
    function: Callable[[Tensor, Tensor], Tensor]
    span: tuple[float, float]
    truth: tuple[float, ...]
    start: tuple[float, ...]

    def residuals(self, seed: int = 0) -> Callable[[Tensor], Tensor]:
        """Against 100 points with noise of a hundredth of the curve's spread."""
        t = torch.linspace(*self.span, 100, dtype=torch.float64)
        clean = self.function(t.new_tensor(self.truth), t)
        noise = torch.randn(100, dtype=t.dtype, generator=torch.Generator().manual_seed(seed))
        observed = clean + 0.01 * clean.std() * noise
        return lambda p: self.function(p, t) - observed

    def far_start(self, seed: int) -> Tensor:
        """Each parameter is off by a factor of up to 10, either way."""
        generator = torch.Generator().manual_seed(seed)
        powers = 2 * torch.rand(len(self.truth), dtype=torch.float64, generator=generator) - 1
        return powers.new_tensor(self.truth) * 10**powers


CURVES = {
    "exponentials": Curve(
        lambda p, t: p[0] * (-p[1] * t).exp() + p[2] * (-p[3] * t).exp(),
        (0, 5000),
        (3e4, 5e-3, 8e3, 4e-4),
        (1e4, 2e-2, 1e3, 1e-4),
    ),
    "saturation": Curve(
        lambda p, t: p[0] * (1 - (-p[1] * t).exp()), (50, 8000), (2400, 5e-4), (9000, 5e-5)
    ),
    "rational": Curve(
        lambda p, t: (p[0] + p[1] * t) / (1 + p[2] * t + p[3] * t**2),
        (0, 2000),
        (50, 4, 1e-3, 5e-6),
        (500, 1, 1e-2, 1e-6),
    ),
    "sigmoid": Curve(
        lambda p, t: p[0] / (1 + (-p[1] * (t - p[2])).exp()),
        (0, 1e4),
        (7e5, 2e-3, 4000),
        (1e5, 3e-4, 7000),
    ),
    "peak": Curve(
        lambda p, t: p[0] * (-(((t - p[1]) / p[2]) ** 2)).exp() + p[3],
        (0, 2e4),
        (2e-3, 9000, 1200, 3e-4),
        (1e-2, 12000, 4000, 0.0),
    ),
    "three exponentials": Curve(
        lambda p, t: sum(p[k] * (-p[k + 1] * t).exp() for k in (0, 2, 4)),
        (0, 12),
        (5, 4, 2, 0.7, 1, 0.08),
        (1, 9, 1, 2, 3, 0.3),
    ),
    "decay to a level": Curve(
        lambda p, t: p[0] + p[1] * (-p[2] * t).exp(), (0, 300), (20, 70, 0.02), (100, 5, 0.2)
    ),
    "two rates": Curve(
        lambda p, t: p[0] * ((-p[1] * t).exp() - (-p[2] * t).exp()),
        (0, 24),
        (12, 0.1, 1.5),
        (50, 0.5, 5),
    ),
    "enzyme": Curve(lambda p, t: p[0] * t / (p[1] + t), (0.01, 2), (210, 0.06), (20, 2)),
    "cubic ratio": Curve(
        lambda p, t: p[0] * (t**2 + p[1] * t) / (t**2 + p[2] * t + p[3]),
        (0.05, 4),
        (0.19, 0.19, 0.12, 0.14),
        (2, 3, 4, 3),
    ),
    "dose response": Curve(
        lambda p, t: p[0] + p[1] / (1 + (t / p[2].abs()) ** p[3]),
        (0.1, 100),
        (5, 90, 12, 2),
        (30, 20, 60, 0.5),
    ),
    "growth": Curve(
        lambda p, t: p[0] * (-p[1] * (-p[2] * t).exp()).exp(),
        (0, 40),
        (700, 8, 0.2),
        (100, 1, 0.05),
    ),
    "logistic": Curve(
        lambda p, t: p[0] / (1 + (p[1] - p[2] * t).exp()), (9, 80), (72, 2.6, 0.067), (100, 1, 0.1)
    ),
    "thermistor": Curve(
        lambda p, t: p[0] * (p[1] / (t + p[2])).exp(),
        (-100, 300),
        (6e-3, 6000, 600),
        (2e-2, 4000, 450),
    ),
}
