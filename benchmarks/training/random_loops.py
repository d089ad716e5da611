"""Random training loops, none of which NewtonCG may wreck.

python -m benchmarks.training.random_loops --count 300

A loop is wrecked if its held-out error is above 1.5 times that of Adam at 1e-3, plus one point
for a rate of errors.
"""

from __future__ import annotations

import argparse
import functools
import math
import random
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer, lr_scheduler

from torch_newton_cg import NewtonCG

from .tasks.models import dense

TOKENS, TOKEN_WIDTH, VOCABULARY, HELD_OUT, EPOCHS = 6, 4, 300, 2000, 10
INPUTS = TOKENS * TOKEN_WIDTH
LOSSES = {
    "cross_entropy": F.cross_entropy,
    "binary": lambda z, y: F.binary_cross_entropy_with_logits(z[:, 1] - z[:, 0], y.float()),
    "squared": F.mse_loss,
    "absolute": F.l1_loss,
    "huber": F.smooth_l1_loss,
}
# Each takes the optimizer and how often it will be stepped.
SCHEDULERS = {
    "none": lambda o, n: None,
    "cosine": lambda o, n: lr_scheduler.CosineAnnealingLR(o, n),
    "one_cycle": lambda o, n: lr_scheduler.OneCycleLR(o, o.defaults["lr"], n + 1),
    "linear": lambda o, n: lr_scheduler.LambdaLR(o, lambda k: min(10 * k / n, 1.1 - k / n)),
    "warm_up": lambda o, n: lr_scheduler.LinearLR(o, 1e-4, total_iters=n // 3),
    "steps": lambda o, n: lr_scheduler.StepLR(o, n // 3),
    "restarts": lambda o, n: lr_scheduler.CosineAnnealingWarmRestarts(o, n // 3 + 1),
}


class Recurrent(nn.GRU):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[0][:, -1]


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


@dataclass(frozen=True)
class Loop:
    seed: int
    architecture: str
    width: int
    depth: int
    activation: type[nn.Module]
    rows: int
    input_scale: float
    noise: float
    loss: str
    batch_size: int
    steps: int
    scheduler: str
    by_epoch: bool  # Whether the scheduler is stepped only `EPOCHS` times.
    clip: float | None
    clamp: float | None
    closure: bool

    @classmethod
    def draw(cls, seed: int) -> Loop:
        pick = random.Random(seed).choice
        kinds = "linear mlp mlp batch_norm residual convolution recurrent attention table"
        return cls(
            seed=seed,
            architecture=pick(kinds.split()),
            width=pick([16, 32, 64, 128]),
            depth=pick([1, 2, 3, 5]),
            activation=pick([nn.ReLU, nn.ReLU, nn.GELU, nn.Tanh]),
            rows=pick([200, 1000, 5000, 20_000]),
            input_scale=pick([0.1, 1, 1, 1, 10]),
            noise=pick([0, 0.1, 0.3]),
            loss=pick(["cross_entropy", *LOSSES]),
            batch_size=pick([4, 16, 32, 64, 200]),
            steps=pick([30, 100, 300, 600, 1500]),
            scheduler=pick(["none", *SCHEDULERS]),
            by_epoch=pick([False, True]),
            clip=pick([None, None, 0.1, 1.0]),
            clamp=pick([None, None, None, 0.1, 1.0]),
            closure=pick([False, False, True]),
        )

    @property
    def classifies(self) -> bool:
        return self.loss in ("cross_entropy", "binary")

    @property
    def outputs(self) -> int:
        return 2 if self.loss == "binary" else 5

    def data(self) -> tuple[Tensor, Tensor]:
        """Rows that a small random network has labelled. The last `HELD_OUT` are for the judge."""
        tokens = torch.randint(VOCABULARY, (self.rows + HELD_OUT, TOKENS))
        if self.architecture == "table":
            x, features = tokens, torch.randn(VOCABULARY, TOKEN_WIDTH)[tokens].flatten(1)
        else:
            features = torch.randn(len(tokens), INPUTS)
            x = self.input_scale * features
        y = dense(INPUTS, 8, self.outputs, activation=nn.Tanh)(2 * features).detach()
        y = (y - y.mean(0)) / y.std(0) + self.noise * torch.randn_like(y)
        return x, y.argmax(1) if self.classifies else y

    def model(self) -> nn.Module:
        width, act, sequence = self.width, self.activation, nn.Unflatten(1, (TOKENS, TOKEN_WIDTH))
        hidden = dense(INPUTS, *[width] * self.depth, self.outputs, activation=act)
        head = nn.Linear(width, self.outputs)
        match self.architecture:
            case "linear":
                return nn.Linear(INPUTS, self.outputs)
            case "mlp":
                return hidden
            case "table":
                return nn.Sequential(nn.Embedding(VOCABULARY, TOKEN_WIDTH), nn.Flatten(), hidden)
            case "batch_norm":
                layers = [nn.Linear(INPUTS, width), nn.BatchNorm1d(width), act(), nn.Dropout(0.1)]
            case "residual":
                blocks = (dense(width, width, width, activation=act) for _ in range(self.depth))
                layers = [nn.Linear(INPUTS, width)]
                layers += [Residual(nn.LayerNorm(width), block) for block in blocks]
            case "convolution":
                layers = [sequence, nn.Conv1d(TOKENS, width, 3, padding=1), act()]
                layers += [nn.Conv1d(width, width, TOKEN_WIDTH), act(), nn.Flatten()]
            case "recurrent":
                layers = [sequence, Recurrent(TOKEN_WIDTH, width, batch_first=True)]
            case _:
                attention = nn.TransformerEncoderLayer(16, 2, width, 0.0, batch_first=True)
                layers = [sequence, nn.Linear(TOKEN_WIDTH, 16), attention, nn.Flatten()]
                layers.append(nn.Linear(16 * TOKENS, width))
        return nn.Sequential(*layers, head)

    def error(self, make: Callable[..., Optimizer]) -> float:
        """The held-out loss, or the share of wrong classes, after training."""
        torch.manual_seed(self.seed)
        (x, y), model = self.data(), self.model()
        optimizer, pause = make(model.parameters()), self.steps // EPOCHS if self.by_epoch else 1
        scheduler = SCHEDULERS[self.scheduler](optimizer, self.steps // pause)

        def backward(rows: Tensor) -> Tensor:
            optimizer.zero_grad()
            loss = LOSSES[self.loss](model(x[rows]), y[rows])
            loss.backward()
            if self.clip:
                nn.utils.clip_grad_norm_(model.parameters(), self.clip)
            return loss

        for step in range(1, self.steps + 1):
            is_whole = self.batch_size >= self.rows and not self.closure
            rows = (
                torch.arange(self.rows) if is_whole else torch.randint(self.rows, [self.batch_size])
            )
            if self.closure:
                optimizer.step(functools.partial(backward, rows))
            else:
                backward(rows)
                optimizer.step()
            for weight in model.parameters() if self.clamp else ():
                weight.data.clamp_(-self.clamp, self.clamp)
            if scheduler and step % pause == 0:
                scheduler.step()
        z, y = model.eval()(x[self.rows :]).detach(), y[self.rows :]
        if not z.isfinite().all():
            return math.inf
        return float(
            (z.argmax(1) != y).float().mean() if self.classifies else LOSSES[self.loss](z, y)
        )

    def error_over_adams(self) -> float:
        """Above 1.5, the loop is wrecked."""
        adams = self.error(functools.partial(torch.optim.Adam, lr=1e-3))
        return self.error(NewtonCG) / (adams + 0.01 / 1.5 * self.classifies)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first loop's seed")
    parser.add_argument("--count", type=int, default=300)
    options = parser.parse_args()
    torch.set_num_threads(1)
    ratios = []
    for loop in map(Loop.draw, range(options.first, options.first + options.count)):
        ratios.append(loop.error_over_adams())
        if ratios[-1] > 1.5:
            print(f"Wrecked, at {ratios[-1]:.2f}: {loop}", flush=True)
    wrecked, wins = sum(r > 1.5 for r in ratios), sum(r < 1 for r in ratios)
    print(f"{wrecked} of {len(ratios)} are wrecked, and {wins} beat Adam.")
    print(f"Error over Adam's: median {statistics.median(ratios):.2f}, worst {max(ratios):.2f}.")


if __name__ == "__main__":
    main()
