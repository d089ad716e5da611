"""Train a network with Adam and with NewtonCG, in the same loop, and log both to TensorBoard.

python examples/networks.py --config configs/mlp.yaml
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Literal

import models
import torch
import torch.nn.functional as F
from images import load_images
from settings import run_from_command_line
from torch.utils.tensorboard import SummaryWriter

from torch_newton_cg import NewtonCG, TensorBoardHook


def networks(
    model: Literal["mlp", "cnn"] = "mlp",
    dataset: Literal["digits", "fashion-mnist"] = "digits",
    data_dir: str = "data",
    optimizer: Literal["both", "newton-cg", "adam"] = "both",
    epochs: int = 3,
    batch_size: int = 256,
    adam_lr: float = 1e-3,
    log_dir: str = "runs/networks",
    seed: int = 0,
) -> None:
    """Train an image classifier, and print its test accuracy after each epoch.

    Args:
        model: A perceptron with one hidden layer, or two convolutions with BatchNorm.
        dataset: digits ships with scikit-learn; torchvision downloads fashion-mnist.
        data_dir: Where torchvision keeps its downloads.
        optimizer: Which to run.
        epochs: Passes over the data.
        batch_size: Rows in each step.
        adam_lr: Adam's learning rate. NewtonCG needs none.
        log_dir: Each optimizer gets a TensorBoard folder under this one.
        seed: For the start and the batches.
    """
    (images, labels), (test_images, test_labels) = load_images(dataset, data_dir)
    folder = Path(log_dir) / time.strftime("%Y%m%d-%H%M%S")
    for name in ("adam", "newton-cg") if optimizer == "both" else (optimizer,):
        torch.manual_seed(seed)
        net = getattr(models, model)(images[0].numel())
        with SummaryWriter(folder / name) as writer:
            if name == "adam":
                solver = torch.optim.Adam(net.parameters(), adam_lr)
            else:
                solver = NewtonCG(net.parameters())
                solver.register_report_hook(TensorBoardHook(writer))

            step = 0
            for epoch in range(1, epochs + 1):
                net.train()
                for rows in torch.randperm(len(labels)).split(batch_size):

                    def closure(net=net, rows=rows) -> torch.Tensor:
                        net.zero_grad()
                        loss = F.cross_entropy(net(images[rows]), labels[rows])
                        loss.backward()
                        return loss

                    step += 1
                    writer.add_scalar("compare/batch_loss", solver.step(closure).item(), step)
                with torch.no_grad():
                    accuracy = (net.eval()(test_images).argmax(1) == test_labels).float().mean()
                writer.add_scalar("compare/test_accuracy", accuracy, step)
                print(f"{name}, epoch {epoch}: test accuracy {accuracy:.2%}")


if __name__ == "__main__":
    sys.exit(run_from_command_line(networks))
