"""Train a character GPT with Adam and with NewtonCG, in the same loop, and log both to TensorBoard.

python examples/gpt.py --config configs/gpt.yaml
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from pydoc_data.topics import topics

import torch
from gpt_model import GPT, character_windows, next_token_loss
from settings import run_from_command_line
from torch.utils.tensorboard import SummaryWriter

from torch_newton_cg import NewtonCG, TensorBoardHook

HELD_OUT_WINDOWS, EVALUATE_EVERY = 256, 100


def gpt(
    text: str | None = None,
    steps: int = 800,
    batch_size: int = 16,
    adam_lr: float = 1e-2,
    log_dir: str = "runs/gpt",
    seed: int = 0,
) -> None:
    """Train a GPT with each optimizer, and print its loss on the last tenth of the text.

    Args:
        text: A UTF-8 file. The default is the language reference that ships with Python.
        steps: For each optimizer.
        batch_size: Windows of 64 characters in each step.
        adam_lr: Adam's peak learning rate. NewtonCG needs none.
        log_dir: Each optimizer gets a TensorBoard folder under this one.
        seed: For the start and the batches.
    """
    if min(steps, batch_size) < 1:
        raise ValueError("steps and batch_size must be 1 or more.")
    content = Path(text).read_text(encoding="utf-8-sig") if text else "".join(topics.values())
    train, held_out, vocabulary = character_windows(content)
    folder = Path(log_dir) / time.strftime("%Y%m%d-%H%M%S")
    for name in ("adam", "newton-cg"):
        torch.manual_seed(seed)
        model, start = GPT(vocabulary), time.perf_counter()
        with SummaryWriter(folder / name) as writer:
            if name == "adam":
                optimizer = torch.optim.Adam(model.parameters(), adam_lr)
            else:
                optimizer = NewtonCG(model.parameters())
                optimizer.register_report_hook(TensorBoardHook(writer))
            scheduler = torch.optim.lr_scheduler.LambdaLR(
                optimizer, lambda step: min(20 * (step + 1) / steps, 1 - step / steps)
            )

            for step in range(1, steps + 1):
                optimizer.zero_grad()
                next_token_loss(model, train[torch.randint(len(train), (batch_size,))]).backward()
                optimizer.step()
                scheduler.step()
                if step % EVALUATE_EVERY == 0 or step == steps:
                    with torch.no_grad():
                        loss = next_token_loss(model, held_out[:HELD_OUT_WINDOWS]).item()
                    writer.add_scalar("compare/held_out_loss", loss, step)
        print(f"{name}: held-out loss {loss:.3f} in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    sys.exit(run_from_command_line(gpt))
