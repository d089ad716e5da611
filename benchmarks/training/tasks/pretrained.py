"""Pretrained models with no new head, which can forget what they knew."""

from __future__ import annotations

import copy
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...workloads import banking77
from ..task import Task, mean_loss, supervised
from . import data, models

LANGUAGE_MODEL = "distilbert/distilgpt2"


def _windows(name: str, text: str, length: int = 16) -> Tensor:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(name, model_max_length=len(text))
    return torch.tensor(tokenizer(text)["input_ids"]).unfold(0, length, length)


def language_model(data_dir: Path) -> Task:
    """distilgpt2's blocks learn Shakespeare, and should still predict banking queries."""
    from transformers import AutoModelForCausalLM

    base = AutoModelForCausalLM.from_pretrained(LANGUAGE_MODEL).train()
    base.get_input_embeddings().requires_grad_(False)
    plays = _windows(LANGUAGE_MODEL, (data_dir / "shakespeare.txt").read_text()[:300_000])
    queries = _windows(LANGUAGE_MODEL, " ".join(banking77(data_dir, "test")[0][::40]))

    def loss(model: nn.Module, tokens: Tensor) -> Tensor:
        return model(tokens, labels=tokens).loss

    rows, forgetting = ((plays[:4000],), (plays[4000::16],)), mean_loss(loss, (queries,), 32)
    options = {"clip": 1.0, "forgetting": forgetting}
    return supervised(lambda: copy.deepcopy(base), loss, *rows, 4, 40, 1e-4, **options)


def sentence_pairs(data_dir: Path) -> Task:
    """MiniLM learns to pair queries of one intent, and should still pair neighbouring verses."""

    def paired(tokens: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        order = labels.argsort(stable=True)
        shuffled = torch.randperm(len(order) - 1)
        return tokens[order[shuffled]], tokens[order[shuffled + 1]]

    def model() -> nn.Module:
        encoder = models.Encoder(6, 6)
        encoder.head = nn.Identity()
        return encoder

    def loss(model: nn.Module, first: Tensor, second: Tensor) -> Tensor:
        a, b = F.normalize(model(torch.cat([first, second]))).chunk(2)
        return F.cross_entropy(20 * a @ b.T, torch.arange(len(a)))

    torch.manual_seed(0)
    train, held_out = (paired(*rows) for rows in data.intents(data_dir))
    text = (data_dir / "shakespeare.txt").read_text()[:200_000]
    verses = _windows(models.MINILM.format(6), text)
    chosen = torch.randperm(len(verses) - 1)[:256]
    forgetting = mean_loss(loss, (verses[chosen], verses[chosen + 1]))
    held_out = tuple(tensor[:768] for tensor in held_out)
    return supervised(model, loss, train, held_out, 12, 60, 1e-4, forgetting=forgetting)
