"""Loops that change the weights between steps, or in which parameters sit steps out."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..task import Rows, Task, classify, drawn, mean_loss, regress, split, supervised
from . import data, models


def _taught(teacher: nn.Module, inputs: int, noise: float) -> tuple[Rows, Rows]:
    x = torch.randn(34_000, inputs)
    y = teacher(x).detach()
    return split((x, y / y.std() + noise * torch.randn_like(y)), 30_000)


def clamped(data_dir: Path) -> Task:
    """The weights are clamped after each step, too tightly to fit the data."""
    torch.manual_seed(0)
    rows = _taught(models.dense(24, 32, 8), 24, noise=0.1)

    def clamp(model: nn.Module) -> None:
        for weight in model.parameters():
            weight.clamp_(-0.12, 0.12)

    model = lambda: models.dense(24, 80, 8)  # noqa: E731
    return supervised(model, regress, *rows, 32, 1200, 3e-3, scheduled=False, after_step=clamp)


def dictionary(data_dir: Path) -> Task:
    """A sparse autoencoder whose atoms are scaled to length 1 after each step."""
    train, held_out = (
        (F.avg_pool2d(x.view(-1, 28, 28), 2).flatten(1),) for x, _ in data.images(data_dir)
    )

    def loss(model: nn.Sequential, x: Tensor) -> Tensor:
        code = model[:2](x)
        return ((model[2](code) - x).square().sum() + 0.3 * code.sum()) / len(x)

    def normalise(model: nn.Sequential) -> None:
        model[2].weight.copy_(F.normalize(model[2].weight, dim=0))

    model = lambda: models.dense(196, 128, 196)  # noqa: E731
    return supervised(model, loss, train, held_out, 64, 1000, 1e-2, after_step=normalise)


def new_rows(data_dir: Path) -> Task:
    """Three new rows of a large table are learnt through a frozen network."""
    torch.manual_seed(0)
    frozen = models.dense(48, 96, 24, activation=nn.Tanh).requires_grad_(False)
    start, truth = 0.03 * torch.randn(3003, 48), 0.4 * torch.randn(3, 48)
    kinds, context = torch.randint(3, (8000,)), 0.5 * torch.randn(8000, 48)
    targets = frozen(truth[kinds] + context) + 0.03 * torch.randn(8000, 24)

    def loss(table: nn.Module, rows: Tensor, context: Tensor, targets: Tensor) -> Tensor:
        return F.mse_loss(frozen(table(rows) + context), targets)

    model = lambda: nn.Embedding.from_pretrained(start.clone(), freeze=False)  # noqa: E731
    return supervised(model, loss, *split((3000 + kinds, context, targets), 7000), 16, 400, 3e-2)


def heads_in_turn(data_dir: Path) -> Task:
    """Each batch trains the shared body and one of six heads."""
    torch.manual_seed(0)
    train, held_out = _taught(models.dense(16, 24, 6, activation=nn.Tanh), 16, noise=0.2)

    def model() -> nn.Module:
        heads = (models.dense(32, 32, 1) for _ in range(6))
        return nn.ModuleList([*heads, models.dense(16, 32, 32)])

    def loss(model: nn.ModuleList, x: Tensor, y: Tensor, head: int) -> Tensor:
        return F.mse_loss(model[head](model[-1](x))[:, 0], y[:, head])

    def batches(model: nn.Module, generator: torch.Generator) -> Iterator[Rows]:
        for rows in drawn(train, 32)(model, generator):
            yield *rows, torch.randint(6, (), generator=generator)

    judge = mean_loss(lambda m, x, y: sum(loss(m, x, y, head) for head in range(6)) / 6, held_out)
    return Task(model, loss, batches, judge, 1200, 1e-2)


class Skipping(nn.Module):
    """Residual blocks, each of which is left out of two training steps in five."""

    def __init__(self) -> None:
        super().__init__()
        self.stem, self.head = nn.Linear(784, 48), nn.Linear(48, 10)
        self.blocks = nn.ModuleList(models.dense(48, 48, 48) for _ in range(5))

    def forward(self, x: Tensor) -> Tensor:
        x = self.stem(x)
        for block in self.blocks:
            if not self.training:
                x = x + 0.6 * block(F.layer_norm(x, [48]))
            elif torch.rand(()) < 0.6:
                x = x + block(F.layer_norm(x, [48]))
        return self.head(x)


def layer_drop(data_dir: Path) -> Task:
    return supervised(Skipping, classify, *data.images(data_dir), 64, 800, 3e-3)
