"""Problems with no noise, or with few parameters. None has a schedule."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..task import Measure, Task, regress, supervised, whole
from . import models


def _photo(name: str, size: int) -> Tensor:
    from sklearn.datasets import load_sample_image

    pixels = torch.tensor(load_sample_image(name).copy()).permute(2, 0, 1) / 255
    return F.adaptive_avg_pool2d(pixels, size)


def _fixed(
    model: Callable[[], nn.Module],
    loss: Callable[[nn.Module], Tensor],
    steps: int,
    rate: float,
    measure: Measure = Measure.STEPS,
) -> Task:
    def judge(model: nn.Module) -> float:
        with torch.enable_grad():
            return loss(model).item()

    return Task(model, loss, whole(), judge, steps, rate, measure, scheduled=False)


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return torch.sin(30 * x)


def siren(data_dir: Path) -> Task:
    """A network of sines learns a photo's pixels. Its weights are unusually small."""
    places = torch.cartesian_prod(*[torch.linspace(-1, 1, 32)] * 2)
    colours = _photo("flower.jpg", 32).flatten(1).T

    def model() -> nn.Module:
        layers = models.dense(2, 80, 80, 80, 3, activation=Sine)
        for layer in layers[::2]:
            bound = 0.5 if layer is layers[0] else math.sqrt(6 / 80) / 30
            nn.init.uniform_(layer.weight, -bound, bound)
        return layers

    return _fixed(model, lambda model: regress(model, places, colours), 400, 1e-3)


def texture(data_dir: Path) -> Task:
    """An image is the parameter, and is to have another's statistics under random filters."""
    torch.manual_seed(0)
    filters = [torch.randn(24, n, 3, 3) / math.sqrt(4.5 * n) for n in (3, 24, 24)]

    def statistics(image: Tensor) -> Tensor:
        maps, found = image[None] - 0.5, []
        for bank in filters:
            maps = F.avg_pool2d(F.conv2d(maps, bank, padding=1).relu(), 2)
            found.append(maps[0].flatten(1).cov().flatten())
        return torch.cat(found)

    start, wanted = _photo("flower.jpg", 48), statistics(_photo("china.jpg", 48))

    def loss(model: nn.ParameterList) -> Tensor:
        mismatch = F.mse_loss(statistics(model[0]), wanted) / wanted.square().mean()
        return mismatch + 0.01 * F.mse_loss(model[0], start)

    return _fixed(lambda: nn.ParameterList([start.clone()]), loss, 200, 0.1, Measure.LOSS)


def pendulum(data_dir: Path) -> Task:
    """A physics-informed network for a damped oscillator."""
    times = torch.linspace(0, 3, 64)[:, None].requires_grad_()

    def loss(model: nn.Module) -> Tensor:
        angle = model(times)
        (speed,) = torch.autograd.grad(angle.sum(), times, create_graph=True)
        (acceleration,) = torch.autograd.grad(speed.sum(), times, create_graph=True)
        residual = (acceleration + 0.5 * speed + 4 * angle).square().mean()
        return residual + (angle[0, 0] - 1) ** 2 + speed[0, 0] ** 2

    return _fixed(lambda: models.dense(1, 32, 32, 1, activation=nn.Tanh), loss, 1000, 1e-2)


def mixture(data_dir: Path) -> Task:
    """Twelve parameters: the weights, means and deviations of four Gaussians."""
    torch.manual_seed(0)
    kinds = torch.multinomial(torch.tensor([1.0, 2, 3, 4]), 20_000, replacement=True)
    means, deviations = torch.tensor([[-6, -1, 2, 7], [0.5, 1, 0.4, 2]])[:, kinds]
    x = (means + deviations * torch.randn(20_000))[:, None]

    def model() -> nn.Module:
        means = torch.linspace(-3, 3, 4) + 0.3 * torch.randn(4)
        return nn.ParameterList([torch.zeros(4), means, torch.zeros(4)])

    def loss(model: nn.ParameterList, x: Tensor) -> Tensor:
        logits, means, log_deviations = model
        densities = torch.distributions.Normal(means, log_deviations.exp()).log_prob(x)
        return -(logits.log_softmax(0) + densities).logsumexp(1).mean()

    return supervised(model, loss, (x[:10_000],), (x[10_000:],), 64, 500, 0.1, scheduled=False)
