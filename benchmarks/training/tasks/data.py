"""The data sets that several training tasks share, as tensors."""

from __future__ import annotations

import functools
from pathlib import Path

import torch

from examples.gpt_model import character_windows

from ...workloads import banking77, fashion_mnist
from ..task import Rows, split
from .models import MINILM


@functools.cache
def images(data_dir: Path) -> tuple[Rows, Rows]:
    return fashion_mnist(data_dir), fashion_mnist(data_dir, "t10k")


def characters(data_dir: Path, context: int = 64) -> tuple[Rows, Rows, int]:
    text = (data_dir / "shakespeare.txt").read_text()
    train, held_out, vocabulary = character_windows(text, context)
    return (train,), (held_out,), vocabulary


def intents(data_dir: Path) -> list[Rows]:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MINILM.format(6))
    options = {"max_length": 16, "padding": "max_length", "truncation": True}
    splits = (banking77(data_dir, part) for part in ("train", "test"))
    return [(torch.tensor(tokenizer(x, **options)["input_ids"]), y) for x, y in splits]


def digits() -> tuple[Rows, Rows]:
    from sklearn.datasets import load_digits

    x, y = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(1))
    return split((x[order].float() / 16, y[order]), 1000)


def friedman() -> tuple[Rows, Rows]:
    """Friedman's first function, with noise of variance 1."""
    from sklearn.datasets import make_friedman1

    x, y = (torch.tensor(a).float() for a in make_friedman1(30_000, noise=1, random_state=0))
    return split((x, y[:, None]), 20_000)
