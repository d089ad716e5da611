"""All of BERT, 110 million parameters, learns banking77 through Hugging Face's Trainer.

python -m benchmarks.training.trainer
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import tempfile
from pathlib import Path

import torch

from torch_newton_cg import NewtonCGW

from ..workloads import banking77
from .tasks.models import INTENTS

MODEL = "google-bert/bert-base-uncased"
HELD_OUT = 600
# Each runs with the Trainer's own schedule and clipping.
RECIPES = {
    "adamw": lambda lr: (torch.optim.AdamW, {"lr": lr, "fused": True}),
    "adams_lr": lambda lr: (NewtonCGW, {"lr": lr}),
    "bare": lambda lr: (NewtonCGW, {}),
}


def fine_tune(name: str, lr: float, steps: int, data_dir: Path) -> str:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.set_seed(0)
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        MODEL, num_labels=INTENTS
    )

    def rows(part: str) -> list[dict]:
        texts, labels = banking77(data_dir, part)
        tokens = tokenizer(texts, max_length=14, truncation=True)["input_ids"]
        order = torch.randperm(len(texts)).tolist()
        return [{"input_ids": tokens[i], "labels": int(labels[i])} for i in order]

    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            max_steps=steps,
            warmup_steps=steps // 10,
            weight_decay=0.01,
            per_device_train_batch_size=16,
            per_device_eval_batch_size=100,
            save_strategy="no",
            report_to=[],
            disable_tqdm=True,
        )
        trainer = transformers.Trainer(
            model,
            arguments,
            train_dataset=rows("train"),
            eval_dataset=rows("test")[:HELD_OUT],
            processing_class=tokenizer,
            optimizer_cls_and_kwargs=RECIPES[name](lr),
        )
        seconds, loss = trainer.train().metrics["train_runtime"], trainer.evaluate()["eval_loss"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"held-out loss {loss:.3f}, {seconds:.0f} s, peak memory {peak:.2f} GiB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(RECIPES)}; default: all")
    parser.add_argument("--lr", type=float, default=1e-4)
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--data-dir", type=Path, default=Path("data"))
    options = parser.parse_args()
    for name in options.names or RECIPES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # For a peak of its own.
            found = pool.apply(fine_tune, (name, options.lr, options.steps, options.data_dir))
        print(f"{name}: {found}", flush=True)


if __name__ == "__main__":
    main()
