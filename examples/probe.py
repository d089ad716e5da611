"""Fit a linear probe on a frozen pretrained model, and choose its penalty on held-out rows.

python examples/probe.py --config configs/image_probe.yaml
"""

from __future__ import annotations

import csv
import sys
import time
from pathlib import Path
from typing import Literal

import torch
import torch.nn.functional as F
from images import load_images
from settings import run_from_command_line
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset, random_split

from torch_newton_cg import fit_path

IMAGE_MODEL, TEXT_MODEL = "timm/resnet18.a1_in1k", "sentence-transformers/all-MiniLM-L6-v2"
HELD_OUT = 0.1


class GreyToColour(nn.Module):
    def forward(self, images: Tensor) -> Tensor:
        resized = F.interpolate(images, size=64, mode="bilinear")
        return ((resized - 0.45) / 0.225).expand(-1, 3, -1, -1)


class TextClassifier(nn.Module):
    def __init__(self, encoder: nn.Module, classes: int) -> None:
        super().__init__()
        self.encoder = encoder.requires_grad_(False)
        self.head = nn.Linear(encoder.config.hidden_size, classes)

    def forward(self, **tokens: Tensor) -> Tensor:
        mask = tokens["attention_mask"][..., None]
        return self.head((self.encoder(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1))


def image_task(data_dir: str) -> tuple[nn.Module, Dataset, None]:
    import timm

    resnet = timm.create_model(
        f"hf-hub:{IMAGE_MODEL}", pretrained=True, num_classes=10
    ).requires_grad_(False)
    resnet.get_classifier().requires_grad_()
    train, _ = load_images("fashion-mnist", data_dir)
    return nn.Sequential(GreyToColour(), resnet), TensorDataset(*train), None


def text_task(data_dir: str) -> tuple[nn.Module, list[tuple[str, int]], object]:
    from transformers import AutoModel, AutoTokenizer

    with (Path(data_dir) / "banking77/train.csv").open(encoding="utf-8-sig", newline="") as file:
        table = list(csv.DictReader(file))
    intents = sorted({row["category"] for row in table})
    tokenizer = AutoTokenizer.from_pretrained(TEXT_MODEL)

    def collate(rows: list[tuple[str, int]]) -> dict[str, Tensor]:
        texts, labels = zip(*rows, strict=True)
        tokens = tokenizer(list(texts), padding=True, truncation=True, return_tensors="pt")
        return {**tokens, "labels": torch.tensor(labels)}

    model = TextClassifier(AutoModel.from_pretrained(TEXT_MODEL), len(intents))
    return model, [(row["text"], intents.index(row["category"])) for row in table], collate


def probe(
    task: Literal["image", "text"] = "image",
    data_dir: str = "data",
    rows: int | None = None,
    penalties: int = 7,
    batch_size: int = 128,
    tol: float = 1e-4,
    log_dir: str = "runs/probe",
    seed: int = 0,
) -> None:
    """Sweep the penalty of a linear probe, and print the held-out accuracy at the best one.

    Args:
        task: ResNet-18 on Fashion-MNIST, or MiniLM on banking77.
        data_dir: Where torchvision keeps its downloads, and where banking77/train.csv is.
        rows: Use only this many rows.
        penalties: How many to try, from 1e-2 to 1e-5.
        batch_size: Rows through the backbone at once.
        tol: The relative optimality gap at which each fit stops.
        log_dir: Each run gets a TensorBoard folder of its own under this one.
        seed: For the start and the split.
    """
    torch.manual_seed(seed)
    model, dataset, collate = (image_task if task == "image" else text_task)(data_dir)
    used = min(rows or len(dataset), len(dataset))
    sizes = [used - int(HELD_OUT * used), int(HELD_OUT * used), len(dataset) - used]
    train, held_out, _ = (
        DataLoader(part, batch_size, collate_fn=collate) for part in random_split(dataset, sizes)
    )

    path = fit_path(
        model.eval(),
        F.cross_entropy,
        train,
        weight_decays=torch.logspace(-2, -5, penalties),
        validation=held_out,
        metric="accuracy",
        tol=tol,
        log_dir=Path(log_dir) / time.strftime("%Y%m%d-%H%M%S"),
    )

    for decay, loss, accuracy in zip(
        path.weight_decays, path.validation_losses, path.validation_scores, strict=True
    ):
        print(f"weight_decay {decay:.1e}: held-out loss {loss:.4f}, accuracy {accuracy:.2%}")
    print(f"best {path.best_weight_decay:.1e}: held-out accuracy {max(path.validation_scores):.2%}")


if __name__ == "__main__":
    sys.exit(run_from_command_line(probe))
