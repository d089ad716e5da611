"""Recommenders and other embedding tables, of which a batch uses few rows."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...workloads import banking77
from ..task import Task, classify, drawn, mean_loss, split, supervised
from . import models

USERS, ITEMS = 4000, 2000


def words(data_dir: Path) -> Task:
    splits = [banking77(data_dir, part) for part in ("train", "test")]
    texts = [[re.findall(r"\w+", text.lower())[:24] for text in x] for x, _ in splits]
    known = Counter(word for text in texts[0] for word in text)
    numbers = {word: number for number, word in enumerate(known, start=1)}
    rows = [
        (torch.tensor([[numbers.get(w, 0) for w in t] + [0] * (24 - len(t)) for t in x]), y)
        for x, (_, y) in zip(texts, splits, strict=True)
    ]
    return supervised(lambda: models.BagOfWords(len(numbers) + 1), classify, *rows, 32, 1500, 3e-2)


def _popular(count: int, draws: int) -> Tensor:
    """Numbers below `count`, with Zipf's law."""
    return torch.multinomial((torch.arange(count) + 15.0) ** -0.8, draws, replacement=True)


class Factors(nn.Module):
    def __init__(self, spread: float) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(USERS, 12), nn.Embedding(ITEMS, 12)
        self.user_bias, self.item_bias = nn.Embedding(USERS, 1), nn.Embedding(ITEMS, 1)
        for table in self.parameters():
            nn.init.normal_(table, std=spread)

    def forward(self, users: Tensor, items: Tensor) -> Tensor:
        biases = self.user_bias(users) + self.item_bias(items)
        return (self.users(users) * self.items(items)).sum(1) + biases[:, 0]

    def penalty(self, users: Tensor, items: Tensor) -> Tensor:
        return (self.users(users).square() + self.items(items).square()).sum(1).mean()


def _ratings(spread: float, rate: float) -> Task:
    torch.manual_seed(0)
    pairs, truth = (_popular(USERS, 170_000), _popular(ITEMS, 170_000)), Factors(0.45)
    for table in (truth.users, truth.items):
        table.weight.data[:, 5:] = 0
        table.weight.data *= 1.3
    train, held_out = split((*pairs, truth(*pairs).detach() + 0.5 * torch.randn(170_000)), 150_000)

    def error(model: nn.Module, users: Tensor, items: Tensor, ratings: Tensor) -> Tensor:
        return F.mse_loss(model(users, items), ratings)

    def loss(model: Factors, *rows: Tensor) -> Tensor:
        return error(model, *rows) + 0.02 * model.penalty(*rows[:2])

    judge = mean_loss(error, held_out)
    return Task(lambda: Factors(spread), loss, drawn(train, 400), judge, 1200, rate)


def ratings(data_dir: Path) -> Task:
    return _ratings(spread=0.02, rate=3e-2)


def ratings_unit(data_dir: Path) -> Task:
    """The same from torch's default, N(0, 1)."""
    return _ratings(spread=1.0, rate=0.1)


def ranking(data_dir: Path) -> Task:
    """Pairwise ranking of a chosen item over a random one."""
    torch.manual_seed(1)
    users, truth = _popular(USERS, 120_000), Factors(0.7)
    offered = torch.randint(ITEMS, (len(users), 20))
    scores = truth(users.repeat_interleave(20), offered.flatten()).view(-1, 20)
    chosen = offered.gather(1, torch.multinomial(scores.softmax(1), 1))[:, 0]

    def loss(model: nn.Module, users: Tensor, chosen: Tensor) -> Tensor:
        others = torch.randint_like(chosen, ITEMS)
        return F.softplus(model(users, others) - model(users, chosen)).mean()

    rows = split((users, chosen), 100_000)
    return supervised(lambda: Factors(0.1), loss, *rows, 256, 1000, 1e-2)


def clicks(data_dir: Path) -> Task:
    """Eight categorical fields in one table with torch's default start, under an MLP."""
    torch.manual_seed(2)
    fields = torch.stack([1000 * field + _popular(1000, 100_000) for field in range(8)], dim=1)
    hidden = 0.6 * torch.randn(8000, 3)[fields]
    logits = hidden[..., 0].sum(1) + (hidden[:, :4, 1:] * hidden[:, 4:, 1:]).sum((1, 2)) - 1
    rows = split((fields, torch.bernoulli(logits.sigmoid()).long()), 85_000)

    def model() -> nn.Module:
        return nn.Sequential(nn.Embedding(8000, 8), nn.Flatten(), models.dense(64, 32, 2))

    return supervised(model, classify, *rows, 128, 1000, 3e-2)
