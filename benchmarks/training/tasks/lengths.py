"""Very short runs, very long ones, and many epochs on little data."""

from __future__ import annotations

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..task import Measure, Task, classify, drawn, errors, regress, supervised
from . import data, models


def short_linear(data_dir: Path) -> Task:
    model = lambda: nn.Linear(64, 10)  # noqa: E731
    return supervised(model, classify, *data.digits(), 100, 50, 0.1, scheduled=False)


def short_mlp(data_dir: Path) -> Task:
    return supervised(models.mlp, classify, *data.images(data_dir), 256, 50, 1e-2)


def long_regression(data_dir: Path) -> Task:
    return supervised(lambda: models.dense(10, 32, 1), regress, *data.friedman(), 16, 20_000, 1e-2)


def long_characters(data_dir: Path) -> Task:
    """The next character from the last six."""
    train, (held_out,), vocabulary = data.characters(data_dir, context=6)

    def model() -> nn.Module:
        layers = models.dense(6 * 10, 64, vocabulary)
        return nn.Sequential(nn.Embedding(vocabulary, 10), nn.Flatten(), layers)

    def loss(model: nn.Module, windows: Tensor) -> Tensor:
        return F.cross_entropy(model(windows[:, :-1]), windows[:, -1])

    return supervised(model, loss, train, (held_out,), 32, 20_000, 1e-2)


def digits(data_dir: Path) -> Task:
    """The training loss is near zero for most of the 128 epochs."""
    train, held_out = data.digits()
    model = lambda: models.dense(64, 96, 48, 10)  # noqa: E731
    return Task(model, classify, drawn(train, 64), errors(*held_out), 2000, 1e-2, Measure.POINTS)


def few_images(data_dir: Path) -> Task:
    """A small CNN, for 80 epochs of 600 images with no schedule."""
    (x, y), held_out = data.images(data_dir)

    def model() -> nn.Module:
        layers = nn.Conv2d(1, 8, 5, 2), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU(), nn.Flatten()
        return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *layers, nn.Linear(400, 10))

    batches, judge = drawn((x[:600], y[:600]), 32), errors(*held_out)
    return Task(model, classify, batches, judge, 1500, 3e-3, Measure.POINTS, scheduled=False)


def noisy_labels(data_dir: Path) -> Task:
    """A fifth of the labels are random, batches are tiny, and there is no schedule."""
    torch.manual_seed(0)
    x, teacher = torch.randn(40_000, 20), models.dense(20, 16, 5)
    y = teacher(4 * x).argmax(1).where(torch.rand(len(x)) > 0.2, torch.randint(5, (len(x),)))
    train, held_out = (x[:30_000], y[:30_000]), (x[30_000:], y[30_000:])
    model = lambda: models.dense(20, 64, 5)  # noqa: E731
    return supervised(model, classify, train, held_out, 8, 3000, 3e-3, scheduled=False)
