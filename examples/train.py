"""Fit a classifier to its optimum, from a YAML config and flags.

python examples/train.py --config configs/digits.yaml --tol 1e-8
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Literal

import torch
from images import load_images
from settings import run_from_command_line
from torch import nn

from torch_newton_cg import fit, parts

Algorithm = Literal["default", "3.1", "4.1", "5.1"]


def train(
    dataset: Literal["digits", "fashion-mnist"] = "digits",
    data_dir: str = "data",
    algorithm: Algorithm = "default",
    eps_f: float = 1e-4,
    weight_decay: float | None = None,
    tol: float = 1e-6,
    max_iter: int = 200,
    log_dir: str | None = "runs/train",
    checkpoint: str | None = None,
    seed: int = 0,
) -> None:
    """Fit a logistic regression, and print its test accuracy.

    Args:
        dataset: digits ships with scikit-learn; torchvision downloads fashion-mnist.
        data_dir: Where torchvision keeps its downloads.
        algorithm: The default method, or one of the paper's algorithms by its number.
        eps_f: The noise in the loss that Algorithm 3.1 allows for.
        weight_decay: The penalty on the weights. The default, 1 / N, is scikit-learn's C = 1.
        tol: The relative optimality gap at which to stop.
        max_iter: The most iterations.
        log_dir: Each run gets a TensorBoard folder of its own under this one.
        checkpoint: A file to save to after each step, and to resume from.
        seed: For the start and the samples.
    """
    torch.manual_seed(seed)
    (images, labels), (test_images, test_labels) = load_images(dataset, data_dir)
    model = nn.Sequential(nn.Flatten(), nn.Linear(images[0].numel(), 10))
    line_searches = {"3.1": parts.BoundedNoise(eps_f=eps_f), "4.1": parts.DynamicAccuracy()}
    # A resumed run goes on in the folder where it began.
    run = Path(checkpoint).stem if checkpoint else time.strftime("%Y%m%d-%H%M%S")

    start = time.perf_counter()
    result = fit(
        model,
        nn.CrossEntropyLoss(),
        (images, labels),
        weight_decay=1 / len(labels) if weight_decay is None else weight_decay,
        tol=tol,
        max_iter=max_iter,
        log_dir=log_dir and Path(log_dir) / run,
        checkpoint=checkpoint,
        paper=algorithm != "default",
        line_search=line_searches.get(algorithm),
    )
    seconds = time.perf_counter() - start

    accuracy = (model(test_images).argmax(1) == test_labels).float().mean()
    print(result.status)
    print(
        f"{len(labels):,} rows on the {'tuned' if result.tuned else 'autograd'} path: loss "
        f"{result.loss:.7f} after {len(result.history)} iterations, {result.passes:.0f} passes "
        f"and {seconds:.1f} s"
    )
    print(f"test accuracy {accuracy:.2%}")


if __name__ == "__main__":
    sys.exit(run_from_command_line(train))
