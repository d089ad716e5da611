"""A GAN, whose two optimizers each chase a moving target."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..task import Measure, Rows, Task
from . import models

MODES, SPREAD = 8, 0.1
CENTRES = torch.view_as_real(2 * torch.exp(2j * math.pi * torch.arange(MODES) / MODES))


def gan(data_dir: Path) -> Task:
    """Gaussians on a ring. Each scores for the samples within three deviations, up to its share."""

    def model() -> nn.Module:
        return nn.ModuleList([models.dense(2, 64, 64, 1), models.dense(8, 64, 64, 2)])

    def batches(_: nn.Module, generator: torch.Generator) -> Iterator[Rows]:
        while True:
            modes = torch.randint(MODES, (128,), generator=generator)
            yield (CENTRES[modes] + SPREAD * torch.randn(128, 2),)
            yield ()

    def loss(model: nn.ModuleList, real: Tensor | None = None) -> Tensor:
        critic, artist = model
        fake = artist(torch.randn(128, 8))
        if real is None:
            return F.softplus(-critic(fake)).mean()
        return (F.softplus(critic(fake.detach())) + F.softplus(-critic(real))).mean()

    def missed(model: nn.ModuleList) -> float:
        shares = (torch.cdist(model[1](torch.randn(8000, 8)), CENTRES) < 3 * SPREAD).float().mean(0)
        return 100 - 100 * shares.clamp(max=1 / MODES).sum().item()

    return Task(model, loss, batches, missed, 4000, 3e-3, Measure.POINTS, players=2)
