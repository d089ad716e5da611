"""Convex models that are no plain head, on synthetic data with correlated features."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from scipy.interpolate import BSpline
from torch import Tensor, nn


@dataclass(frozen=True)
class Convex:
    """`loss(model)` gives the loss function, which may hold a penalty on that model."""

    model: nn.Module
    loss: Callable[[nn.Module], Callable[[Tensor, Tensor], Tensor]]
    X: Tensor
    y: Tensor
    weight_decay: float = 1e-4


def correlated(*shape: int) -> Tensor:
    """The variances fall as a power law, along random axes. Each column's is about 1."""
    width = shape[-1]
    spreads = torch.arange(1, width + 1).rsqrt()
    rotation = torch.linalg.qr(torch.randn(width, width)).Q
    return torch.randn(shape) @ ((spreads / spreads.square().mean().sqrt())[:, None] * rotation)


def _scores(X: Tensor, outputs: int = 1) -> Tensor:
    return X @ torch.randn(X.shape[-1], outputs) * (1.5 / X.shape[-1] ** 0.5)


def conditional_logit() -> Convex:
    X = correlated(4000, 5, 256)
    y = torch.multinomial(_scores(X)[..., 0].softmax(1), 1)[:, 0]
    model = nn.Sequential(nn.Linear(256, 1, bias=False), nn.Flatten())
    return Convex(model, lambda _: F.cross_entropy, X, y)


class Ordinal(nn.Module):
    """The logits of being at or below each level."""

    def __init__(self, width: int, levels: int) -> None:
        super().__init__()
        self.score = nn.Linear(width, 1, bias=False)
        self.cuts = nn.Parameter(torch.linspace(-1, 1, levels - 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.cuts - self.score(x)


def ordinal_loss(logits: Tensor, levels: Tensor) -> Tensor:
    below = F.pad(F.pad(logits.sigmoid(), (1, 0)), (0, 1), value=1.0)
    return -below.diff().gather(1, levels[:, None]).log().mean()


def ordinal() -> Convex:
    X = correlated(20_000, 256)
    latent = _scores(X)[:, 0] + torch.rand(len(X)).logit(1e-7)
    y = torch.bucketize(latent, torch.tensor([-2.0, -0.5, 0.5, 2.0]))
    return Convex(Ordinal(256, 5), lambda _: ordinal_loss, X, y)


def cox_loss(risks: Tensor, outcomes: Tensor) -> Tensor:
    """The partial likelihood. An outcome is a time, and whether the event was seen."""
    order = outcomes[:, 0].argsort(descending=True)
    risks, events = risks[order, 0], outcomes[order, 1]
    return ((risks.logcumsumexp(0) - risks) * events).sum() / events.sum()


def cox() -> Convex:
    X = correlated(20_000, 256)
    times, ends = torch.empty(2, len(X)).exponential_()
    times, ends = times / _scores(X)[:, 0].exp(), 3 * ends
    y = torch.stack([times.minimum(ends), (times <= ends).float()], 1)
    return Convex(nn.Linear(256, 1, bias=False), lambda _: cox_loss, X, y)


class Chain(nn.Module):
    def __init__(self, width: int, tags: int) -> None:
        super().__init__()
        self.emissions = nn.Linear(width, tags)
        self.transitions = nn.Parameter(torch.zeros(tags, tags))

    def forward(self, x: Tensor) -> Tensor:
        return self.emissions(x)

    def loss(self, emissions: Tensor, tags: Tensor) -> Tensor:
        paths = emissions[:, 0]
        for position in emissions.unbind(1)[1:]:
            paths = (paths[:, :, None] + self.transitions).logsumexp(1) + position
        own = emissions.gather(2, tags[..., None]).sum((1, 2))
        own = own + self.transitions[tags[:, :-1], tags[:, 1:]].sum(1)
        return (paths.logsumexp(1) - own).mean()


def crf() -> Convex:
    X, transitions = correlated(800, 12, 64), torch.randn(7, 7)
    tags = [torch.zeros(len(X), dtype=torch.long)]
    for scores in _scores(X, 7).unbind(1):
        tags.append(torch.multinomial((scores + transitions[tags[-1]]).softmax(1), 1)[:, 0])
    return Convex(Chain(64, 7), lambda model: model.loss, X, torch.stack(tags[1:], 1))


def p_spline(splines: int = 300) -> Convex:
    """Counts under a smooth rate. The loss holds a penalty on second differences."""
    t = torch.rand(10_000, dtype=torch.float64)
    knots = np.arange(-3, splines + 1) / (splines - 3)
    X = torch.tensor(BSpline.design_matrix(t.numpy(), knots, 3).toarray()).float()
    y = torch.poisson((1 + (12 * t).sin() * t).exp()).float()[:, None]

    def loss(model: nn.Module) -> Callable[[Tensor, Tensor], Tensor]:
        return lambda z, y: F.poisson_nll_loss(z, y) + 0.1 * model.weight.diff(2).square().sum()

    return Convex(nn.Linear(splines, 1, bias=False), loss, X, y, weight_decay=0.0)


MODELS = {make.__name__: make for make in (conditional_logit, ordinal, cox, crf, p_spline)}
