"""NewtonCG with its defaults against Adam at its best, in the same training loop.

python -m benchmarks.networks --data-dir data mlp batch_sizes cnn transformer physics
"""

from __future__ import annotations

import re
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples import models
from torch_newton_cg import NewtonCG

from .command import run_chosen
from .workloads import banking77, fashion_mnist

RATES, SEEDS = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2), (0, 1, 2)
CNN_ROWS, TOKENS, PHYSICS_SECONDS = 20_000, 20, 15


@dataclass(frozen=True)
class Job:
    model: Callable[[], nn.Module]
    train: tuple[Tensor, Tensor]
    test: tuple[Tensor, Tensor] | None = None
    batch_size: int = 256


@dataclass(frozen=True)
class Epoch:
    """The loss on all training rows, the test accuracy, and the training time so far."""

    loss: float
    accuracy: float
    seconds: float

    def __str__(self) -> str:
        return f"loss {self.loss:.4f}, accuracy {self.accuracy:.1%}, {self.seconds:.1f} s"


def train(
    job: Job, epochs: int, seed: int, rate: float | None = None, cosine: bool = False
) -> list[Epoch]:
    """With Adam at `rate`, of which only the last epoch is measured, or else with NewtonCG."""
    torch.manual_seed(seed)
    model, (inputs, labels), seconds, measured = job.model(), job.train, 0.0, []
    optimizer = torch.optim.Adam(model.parameters(), rate) if rate else NewtonCG(model.parameters())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs) if cosine else None
    for epoch in range(1, epochs + 1):
        model.train()
        start = time.perf_counter()
        for rows in torch.randperm(len(labels)).split(job.batch_size):
            x, y = inputs[rows], labels[rows]
            if rate:
                optimizer.zero_grad()
                F.cross_entropy(model(x), y).backward()
                optimizer.step()
            else:
                optimizer.step(lambda x=x, y=y: F.cross_entropy(model(x), y))
        seconds += time.perf_counter() - start
        if schedule:
            schedule.step()
        if epoch == epochs or not rate:
            with torch.no_grad():
                loss = F.cross_entropy(model.eval()(inputs), labels).item()
                x, y = job.test or job.train
                measured.append(
                    Epoch(loss, (model(x).argmax(1) == y).float().mean().item(), seconds)
                )
    return measured


def median(epochs: list[Epoch]) -> Epoch:
    return Epoch(
        *(
            statistics.median(getattr(e, name) for e in epochs)
            for name in ("loss", "accuracy", "seconds")
        )
    )


def best_adam(
    job: Job, epochs: int, rates: tuple[float, ...] = RATES, cosine: bool = False
) -> tuple[float, Epoch]:
    """The rate is chosen on the first seed."""
    first = {rate: train(job, epochs, SEEDS[0], rate, cosine)[-1] for rate in rates}
    rate = min(first, key=lambda rate: first[rate].loss)
    result = median([first[rate], *(train(job, epochs, s, rate, cosine)[-1] for s in SEEDS[1:])])
    print(f"  {'cosine ' * cosine}Adam, lr {rate:g}, {epochs} epochs: {result}", flush=True)
    return rate, result


def compare(job: Job, adam_epochs: int, our_epochs: int) -> float:
    rate, adam = best_adam(job, adam_epochs)
    runs = [train(job, our_epochs, seed) for seed in SEEDS]
    for epoch, ends in enumerate(zip(*runs, strict=True), start=1):
        ours = median(list(ends))
        print(
            f"  NewtonCG, {epoch} epochs: {ours} ({ours.seconds / adam.seconds:.2f}x)", flush=True
        )
    return rate


def _mlp_job(data_dir: Path) -> Job:
    return Job(models.mlp, fashion_mnist(data_dir), fashion_mnist(data_dir, "t10k"))


def mlp(data_dir: Path) -> None:
    """784-128-10 on Fashion-MNIST."""
    job = _mlp_job(data_dir)
    rate = compare(job, 20, 3)
    best_adam(job, 20, (rate, 3 * rate), cosine=True)


def batch_sizes(data_dir: Path) -> None:
    """The MLP with other batch sizes, and for 20 epochs, on one seed."""
    for size, epochs in ((32, 2), (2048, 6), (256, 20)):
        run = train(replace(_mlp_job(data_dir), batch_size=size), epochs, 0)
        print(
            f"  batch {size}: {' '.join(f'{epoch.loss:.3g}' for epoch in run)}; {run[-1]}",
            flush=True,
        )


def cnn(data_dir: Path) -> None:
    """Two convolutions with BatchNorm, on the first Fashion-MNIST images."""
    (x, y), (test_x, test_y) = fashion_mnist(data_dir), fashion_mnist(data_dir, "t10k")
    images = x[:CNN_ROWS].view(-1, 1, 28, 28), y[:CNN_ROWS]
    compare(Job(models.cnn, images, (test_x.view(-1, 1, 28, 28), test_y)), 10, 5)


def transformer(data_dir: Path) -> None:
    """One encoder layer on the words of banking77. The accuracy is on the training rows."""
    texts, labels = banking77(data_dir)
    words = [re.findall(r"\w+", text.lower())[:TOKENS] for text in texts]
    numbers = {word: n for n, word in enumerate(sorted({w for row in words for w in row}), start=1)}
    tokens = torch.tensor([[numbers[w] for w in row] + [0] * (TOKENS - len(row)) for row in words])
    job = Job(
        lambda: models.TextTransformer(len(numbers) + 1, TOKENS, 77), (tokens, labels), None, 128
    )
    compare(job, 10, 5)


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


if __name__ == "__main__":
    run_chosen(mlp, batch_sizes, cnn, transformer, physics)
