"""The training tasks: a model, a loss, data to train on and data that is held out."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.gpt_model import GPT, character_windows, next_token_loss

from ..workloads import banking77, fashion_mnist
from . import models

Rows = tuple[Tensor, ...]


@dataclass(frozen=True)
class Task:
    model: Callable[[], nn.Module]
    loss: Callable[..., Tensor]  # Takes the model and a batch's tensors.
    train: Rows
    held_out: Rows
    batch_size: int
    steps: int  # Adam's. The time that they take is every optimizer's budget.
    rate: float  # Where the search for Adam's best rate begins.

    def batch(self, generator: torch.Generator) -> Rows:
        rows = torch.randint(len(self.train[0]), (self.batch_size,), generator=generator)
        return tuple(tensor[rows] for tensor in self.train)

    @torch.no_grad()
    def held_out_loss(self, model: nn.Module) -> float:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # Some losses draw noise.
            chunks = zip(*(tensor.split(256) for tensor in self.held_out), strict=True)
            total = sum(len(rows[0]) * self.loss(model.eval(), *rows).item() for rows in chunks)
        return total / len(self.held_out[0])


def _classify(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return F.cross_entropy(model(x), y)


def _own_loss(model: nn.Module, x: Tensor, _: Tensor) -> Tensor:
    return model(x)


@functools.cache
def _images(data_dir: Path) -> tuple[Rows, Rows]:
    return fashion_mnist(data_dir), fashion_mnist(data_dir, "t10k")


def _characters(data_dir: Path) -> tuple[Rows, Rows, int]:
    train, held_out, vocabulary = character_windows((data_dir / "shakespeare.txt").read_text())
    return (train,), (held_out,), vocabulary


def _intents(data_dir: Path) -> list[Rows]:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(models.MINILM.format(6))
    options = {"max_length": 16, "padding": "max_length", "truncation": True}
    splits = (banking77(data_dir, split) for split in ("train", "test"))
    return [(torch.tensor(tokenizer(x, **options)["input_ids"]), y) for x, y in splits]


def gpt(data_dir: Path) -> Task:
    *rows, vocabulary = _characters(data_dir)
    return Task(lambda: GPT(vocabulary), next_token_loss, *rows, 16, 800, 1e-2)


def lstm(data_dir: Path) -> Task:
    *rows, vocabulary = _characters(data_dir)
    return Task(lambda: models.LSTM(vocabulary), next_token_loss, *rows, 16, 1000, 3e-2)


def resnet(data_dir: Path) -> Task:
    return Task(models.resnet, _classify, *_images(data_dir), 64, 900, 1e-2)


def mlp(data_dir: Path) -> Task:
    return Task(models.mlp, _classify, *_images(data_dir), 128, 2400, 3e-3)


def vae(data_dir: Path) -> Task:
    return Task(models.VAE, _own_loss, *_images(data_dir), 128, 1500, 2e-2)


def finetune(data_dir: Path) -> Task:
    return Task(lambda: models.Encoder(6, 2), _classify, *_intents(data_dir), 32, 200, 1e-3)


def lora(data_dir: Path) -> Task:
    return Task(models.adapted_encoder, _classify, *_intents(data_dir), 32, 250, 1e-2)


def vit(data_dir: Path) -> Task:
    return Task(models.ViT, _classify, *_images(data_dir), 64, 600, 3e-3)


def denoiser(data_dir: Path) -> Task:
    return Task(models.Denoiser, _own_loss, *_images(data_dir), 32, 600, 1e-2)


def words(data_dir: Path) -> Task:
    splits = [banking77(data_dir, split) for split in ("train", "test")]
    texts = [[re.findall(r"\w+", text.lower())[:24] for text in x] for x, _ in splits]
    known = Counter(word for text in texts[0] for word in text)
    numbers = {word: number for number, word in enumerate(known, start=1)}
    rows = [
        (torch.tensor([[numbers.get(w, 0) for w in t] + [0] * (24 - len(t)) for t in x]), y)
        for x, (_, y) in zip(texts, splits, strict=True)
    ]
    return Task(lambda: models.BagOfWords(len(numbers) + 1), _classify, *rows, 32, 1500, 3e-2)


def regression(data_dir: Path) -> Task:
    """Friedman's first function, with noise of variance 1."""
    from sklearn.datasets import make_friedman1

    x, y = (torch.tensor(a).float() for a in make_friedman1(30_000, noise=1, random_state=0))
    train, held_out = zip(x.split(20_000), y[:, None].split(20_000), strict=True)
    return Task(
        models.regressor, lambda m, x, y: F.mse_loss(m(x), y), train, held_out, 32, 3000, 3e-2
    )


def deep_finetune(data_dir: Path) -> Task:
    model = functools.partial(models.Encoder, 12, 12, train_words=True)
    return Task(model, _classify, *_intents(data_dir), 16, 300, 3e-4)


def long_gpt(data_dir: Path) -> Task:
    *rows, vocabulary = _characters(data_dir)
    return Task(lambda: GPT(vocabulary), next_token_loss, *rows, 16, 8000, 1e-2)


MAIN = (gpt, lstm, resnet, mlp, vae, finetune, lora)
FURTHER = (vit, denoiser, words, regression)
LONG = (deep_finetune, long_gpt)
TASKS = {task.__name__: task for task in (*MAIN, *FURTHER, *LONG)}
