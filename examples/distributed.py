"""Fit one logistic regression on several processes, each of which holds a shard.

torchrun --standalone --nproc-per-node 2 examples/distributed.py --config configs/distributed.yaml
"""

from __future__ import annotations

import datetime
import sys
import time
from pathlib import Path
from typing import Literal

import torch.distributed as dist
from images import load_images
from settings import run_from_command_line
from torch import nn

from torch_newton_cg import fit


def distributed(
    dataset: Literal["digits", "fashion-mnist"] = "digits",
    data_dir: str = "data",
    tol: float = 1e-6,
    timeout: float = 300.0,
    log_dir: str | None = "runs/distributed",
    checkpoint: str | None = None,
) -> None:
    """Fit on all ranks together. Rank 0 logs, saves and prints.

    Args:
        dataset: digits ships with scikit-learn; torchvision downloads fashion-mnist.
        data_dir: Where torchvision keeps its downloads.
        tol: The relative optimality gap at which to stop.
        timeout: Seconds that a rank waits for the others before it fails.
        log_dir: Each run gets a TensorBoard folder of its own under this one.
        checkpoint: A file to save to after each step, and to resume from.
    """
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=timeout))
    rank, count = dist.get_rank(), dist.get_world_size()
    if rank == 0:  # It downloads first, and the others then find the files.
        load_images(dataset, data_dir)
    dist.barrier()
    (images, labels), (test_images, test_labels) = load_images(dataset, data_dir)

    model = nn.Sequential(nn.Flatten(), nn.Linear(images[0].numel(), 10))
    run = Path(checkpoint).stem if checkpoint else time.strftime("%Y%m%d-%H%M%S")
    result = fit(
        model,
        nn.CrossEntropyLoss(),
        (images[rank::count].clone(), labels[rank::count]),
        weight_decay=1 / len(labels),
        tol=tol,
        log_dir=log_dir and Path(log_dir) / run,
        checkpoint=checkpoint,
        process_group=dist.group.WORLD,
    )
    if rank == 0:
        accuracy = (model(test_images).argmax(1) == test_labels).float().mean()
        print(f"{count} ranks: {result}\ntest accuracy {accuracy:.2%}")
    dist.destroy_process_group()


if __name__ == "__main__":
    sys.exit(run_from_command_line(distributed))
