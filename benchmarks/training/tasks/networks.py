"""Networks on plenty of data, for some hundreds or thousands of steps."""

from __future__ import annotations

import functools
from pathlib import Path

from torch import Tensor, nn

from examples.gpt_model import GPT, next_token_loss

from ..task import Task, classify, regress, supervised
from . import data, models


def _own_loss(model: nn.Module, x: Tensor, _: Tensor) -> Tensor:
    return model(x)


def gpt(data_dir: Path) -> Task:
    *rows, vocabulary = data.characters(data_dir)
    return supervised(lambda: GPT(vocabulary), next_token_loss, *rows, 16, 800, 1e-2)


def lstm(data_dir: Path) -> Task:
    *rows, vocabulary = data.characters(data_dir)
    return supervised(lambda: models.LSTM(vocabulary), next_token_loss, *rows, 16, 1000, 3e-2)


def resnet(data_dir: Path) -> Task:
    return supervised(models.resnet, classify, *data.images(data_dir), 64, 900, 1e-2)


def mlp(data_dir: Path) -> Task:
    return supervised(models.mlp, classify, *data.images(data_dir), 128, 2400, 3e-3)


def vae(data_dir: Path) -> Task:
    return supervised(models.VAE, _own_loss, *data.images(data_dir), 128, 1500, 2e-2)


def finetune(data_dir: Path) -> Task:
    model = functools.partial(models.Encoder, 6, 2)
    return supervised(model, classify, *data.intents(data_dir), 32, 200, 1e-3)


def lora(data_dir: Path) -> Task:
    return supervised(models.adapted_encoder, classify, *data.intents(data_dir), 32, 250, 1e-2)


def vit(data_dir: Path) -> Task:
    return supervised(models.ViT, classify, *data.images(data_dir), 64, 600, 3e-3)


def denoiser(data_dir: Path) -> Task:
    return supervised(models.Denoiser, _own_loss, *data.images(data_dir), 32, 600, 1e-2)


def regression(data_dir: Path) -> Task:
    return supervised(models.regressor, regress, *data.friedman(), 32, 3000, 3e-2)


def deep_finetune(data_dir: Path) -> Task:
    model = functools.partial(models.Encoder, 12, 12, train_words=True)
    return supervised(model, classify, *data.intents(data_dir), 16, 300, 3e-4)


def long_gpt(data_dir: Path) -> Task:
    *rows, vocabulary = data.characters(data_dir)
    return supervised(lambda: GPT(vocabulary), next_token_loss, *rows, 16, 8000, 3e-3)
