"""Fine-tune a text classifier through Hugging Face's Trainer, with AdamW and with NewtonCG.

python examples/finetune.py --config configs/finetune.yaml
"""

from __future__ import annotations

import csv
import sys
import time
from pathlib import Path

import torch
import transformers
from settings import run_from_command_line
from torch.utils.tensorboard import SummaryWriter

from torch_newton_cg import NewtonCG, TensorBoardHook


class LogHeldOutLoss(transformers.TrainerCallback):
    def __init__(self, writer: SummaryWriter) -> None:
        self.writer, self.loss = writer, float("nan")

    def on_evaluate(self, args, state, control, metrics, **others) -> None:
        self.loss = metrics["eval_loss"]
        self.writer.add_scalar("compare/held_out_loss", self.loss, state.global_step)


def read_table(path: str) -> list[dict[str, str]]:
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    if len(rows) < 10 or not all(row.get("text") and row.get("category") for row in rows):
        raise ValueError(f"{path} needs 10 rows or more, each with a text and a category.")
    return rows


def finetune(
    table: str = "data/banking77/train.csv",
    model: str = "sentence-transformers/all-MiniLM-L6-v2",
    steps: int = 200,
    batch_size: int = 32,
    adam_lr: float = 5e-4,
    log_dir: str = "runs/finetune",
    seed: int = 0,
) -> None:
    """Fine-tune a model with each optimizer, and print its loss on a tenth of the rows.

    Args:
        table: A CSV file with the columns text and category.
        model: A name on the Hugging Face Hub, or a folder.
        steps: For each optimizer.
        batch_size: Texts in each step.
        adam_lr: AdamW's peak learning rate. NewtonCG needs none.
        log_dir: Each optimizer gets a TensorBoard folder under this one.
        seed: For the new head and the batches.
    """
    if min(steps, batch_size) < 1:
        raise ValueError("steps and batch_size must be 1 or more.")
    rows, tokenizer = read_table(table), transformers.AutoTokenizer.from_pretrained(model)
    categories = sorted({row["category"] for row in rows})
    examples = [
        {
            **tokenizer(row["text"], truncation=True, max_length=24),
            "label": categories.index(row["category"]),
        }
        for row in rows
    ]
    folder = Path(log_dir) / time.strftime("%Y%m%d-%H%M%S")
    for name in ("adam", "newton-cg"):
        torch.manual_seed(seed)
        classifier = transformers.AutoModelForSequenceClassification.from_pretrained(
            model, num_labels=len(categories)
        )
        with SummaryWriter(folder / name) as writer:
            if name == "adam":
                optimizer = torch.optim.AdamW(classifier.parameters(), adam_lr)
            else:
                optimizer = NewtonCG(classifier.parameters())
                optimizer.register_report_hook(TensorBoardHook(writer))
            options = transformers.TrainingArguments(
                str(folder / name),
                max_steps=steps,
                warmup_steps=steps // 20,
                per_device_train_batch_size=batch_size,
                per_device_eval_batch_size=128,
                eval_strategy="steps",
                eval_steps=max(steps // 4, 1),
                save_strategy="no",
                report_to=[],
                seed=seed,
            )
            log, start = LogHeldOutLoss(writer), time.perf_counter()
            transformers.Trainer(
                classifier,
                options,
                train_dataset=[row for place, row in enumerate(examples) if place % 10],
                eval_dataset=examples[::10],
                processing_class=tokenizer,
                optimizers=(optimizer, None),
                callbacks=[log],
            ).train()
        print(f"{name}: held-out loss {log.loss:.3f} in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    sys.exit(run_from_command_line(finetune))
