"""What a training task is, and how a run on it compares with Adam's."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Rows = tuple[Tensor, ...]
Batches = Callable[[nn.Module, torch.Generator], Iterator[Rows]]
Judge = Callable[[nn.Module], float]


class Measure(enum.Enum):
    """What a task's judge returns. Lower is better in each."""

    LOSS = "a held-out loss, compared as a ratio"
    POINTS = "the points in 100 of accuracy or reward that are missed, compared as a difference"
    STEPS = "a loss that falls by orders of magnitude, compared by the steps to Adam's last value"


def classify(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return F.cross_entropy(model(x), y)


def regress(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return F.mse_loss(model(x), y)


@dataclass(frozen=True)
class Task:
    model: Callable[[], nn.Module]
    loss: Callable[..., Tensor]  # Takes the model and a batch's tensors.
    batches: Batches
    judge: Judge
    steps: int
    rate: float  # Where the search for Adam's best rate begins.
    measure: Measure = Measure.LOSS
    scheduled: bool = True  # Whether lr warms up and then decays to zero.
    clip: float | None = None  # The gradient's largest norm.
    after_step: Callable[[nn.Module], None] | None = None
    players: int = 1  # If more, the model is a list of that many, with an optimizer each, in turns.
    forgetting: Judge | None = None  # The loss on what a pretrained model knew before.


def drawn(rows: Rows, size: int) -> Batches:
    """Batches of random rows."""

    def batches(_: nn.Module, generator: torch.Generator) -> Iterator[Rows]:
        while True:
            chosen = torch.randint(len(rows[0]), (size,), generator=generator)
            yield tuple(tensor[chosen] for tensor in rows)

    return batches


def whole(*rows: Tensor) -> Batches:
    """The same batch at every step."""

    def batches(*_: object) -> Iterator[Rows]:
        while True:
            yield rows

    return batches


def mean_loss(loss: Callable[..., Tensor], rows: Rows, size: int = 256) -> Judge:
    def judge(model: nn.Module) -> float:
        chunks = zip(*(tensor.split(size) for tensor in rows), strict=True)
        return sum(len(chunk[0]) * loss(model, *chunk).item() for chunk in chunks) / len(rows[0])

    return judge


def errors(x: Tensor, y: Tensor) -> Judge:
    return lambda model: 100 * (model(x).argmax(1) != y).float().mean().item()


def supervised(
    model: Callable[[], nn.Module],
    loss: Callable[..., Tensor],
    train: Rows,
    held_out: Rows,
    batch_size: int,
    steps: int,
    rate: float,
    **options: object,
) -> Task:
    """Random batches of `train`, judged by the same loss on `held_out`."""
    batches, judge = drawn(train, batch_size), mean_loss(loss, held_out)
    return Task(model, loss, batches, judge, steps, rate, **options)


def split(rows: Rows, count: int) -> tuple[Rows, Rows]:
    """The first `count` rows, and the rest."""
    return tuple(t[:count] for t in rows), tuple(t[count:] for t in rows)
