"""Heads as they are really written, and heads with many classes.

python -m benchmarks.probes spellings language imagenet
"""

from __future__ import annotations

import math
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_newton_cg import fit

from .command import run_chosen, timed
from .peers import Trace, torch_lbfgs
from .race import ours, warm_up
from .scale import report_memory
from .workloads import Workload, cached, fill_with_classes

ROWS, WIDTH, CLASSES, POSITIONS, REPEATS = 40_000, 256, 10, 8, 5
TOKENS, CONTEXT = 20_000, 100
CE, BCE = F.cross_entropy, F.binary_cross_entropy_with_logits
Problem = tuple[Callable[[], nn.Module], Callable[[Any, Any], Tensor], tuple]


class Written(nn.Module):
    def __init__(self, forward: Callable[..., Any], outputs: int, bias: bool = True) -> None:
        super().__init__()
        self.function, self.layer = forward, nn.Linear(WIDTH, outputs, bias)

    def forward(self, *inputs: Tensor) -> Any:
        return self.function(self.layer, *inputs)


def _pairs_of_problems() -> Iterator[tuple[str, Problem, Problem]]:
    """Each spelling, and the same problem as one `nn.Linear` on rows."""
    from timm.layers import Linear

    x = torch.empty(ROWS, WIDTH)
    y = fill_with_classes(x, CLASSES)
    y = y.where(torch.rand(ROWS) > 0.2, torch.randint(CLASSES, y.shape))
    linear, single = partial(nn.Linear, WIDTH, CLASSES), partial(nn.Linear, WIDTH, 1)
    plain, bits = (linear, CE, (x, y)), (y[:, None] < CLASSES // 2).float()
    yield "timm's Linear", (partial(Linear, WIDTH, CLASSES), CE, (x, y)), plain
    product = partial(Written, lambda layer, x: x @ layer.weight.T + layer.bias, CLASSES)
    yield "x @ w", (product, CE, (x, y)), plain
    yield (
        "LogSoftmax",
        (lambda: nn.Sequential(linear(), nn.LogSoftmax(1)), F.nll_loss, (x, y)),
        plain,
    )
    yield "temperature", (linear, lambda z, y: CE(z / 2, y), (x, y)), (linear, CE, (x / 2, y))
    sigmoid = (lambda: nn.Sequential(single(), nn.Sigmoid()), nn.BCELoss(), (x, bits))
    yield "Sigmoid", sigmoid, (single, BCE, (x, bits))

    tokens, labels = x.view(-1, POSITIONS, WIDTH), y.view(-1, POSITIONS)
    yield "tokens", (linear, lambda z, y: CE(z.mT, y), (tokens, labels)), plain
    images = tokens.mT.contiguous()[..., None], labels[..., None]
    yield "1 x 1 convolution", (partial(nn.Conv2d, WIDTH, CLASSES, 1), CE, images), plain
    last = partial(Written, lambda layer, x: layer(x)[:, -1], CLASSES)
    yield "last token", (last, CE, (torch.stack([x.flip(0), x], 1), y)), plain

    other, reward = x.roll(1, 0), partial(Written, lambda f, a, b: f(a) - f(b), 1, False)
    wins = (y > y.roll(1)).float()[:, None]
    differences = partial(nn.Linear, WIDTH, 1, False), BCE, (x - other, wins)
    yield "pairs", (reward, BCE, (x, other, wins)), differences

    words = 5000
    ids = (torch.rand(ROWS, 20) ** 3 * words).long() + y[:, None] * (torch.rand(ROWS, 20) < 0.2)
    places = torch.stack([torch.arange(ROWS).repeat_interleave(20), (ids := ids % words).flatten()])
    counts = torch.sparse_coo_tensor(places, torch.ones(ids.numel()), check_invariants=True)
    bag = partial(nn.EmbeddingBag, words, CLASSES, mode="sum"), CE, (ids, y)
    yield (
        "EmbeddingBag",
        bag,
        (partial(nn.Linear, words, CLASSES, False), CE, (counts.to_sparse_csr(), y)),
    )


def spellings(data_dir: Path) -> None:
    """Each one's time, in that of the same problem as one `nn.Linear` on rows."""
    torch.manual_seed(0)
    for name, *problems in _pairs_of_problems():
        times: tuple[list[float], list[float]] = [], []
        for seed in range(REPEATS):
            for (make, loss_fn, data), own in zip(problems, times, strict=True):
                options = {"weight_decay": 1e-4, "seed": seed, "progress": False}
                own.append(timed(partial(fit, make(), loss_fn, data, **options)))
        spelt, plain = map(statistics.median, times)
        print(f"  {name}: {spelt / plain:.2f} of {plain:.2f} s", flush=True)


def _next_tokens() -> tuple[Tensor, Tensor]:
    """distilgpt2's last hidden states on Python's own documentation, and the tokens that follow."""
    from pydoc_data.topics import topics

    from transformers import AutoModel, AutoTokenizer

    name = "distilbert/distilgpt2"
    text = " ".join(" ".join(topics.values()).split())
    ids = AutoTokenizer.from_pretrained(name)(text, return_tensors="pt", verbose=False).input_ids[0]
    ids = ids[: TOKENS // CONTEXT * (CONTEXT + 1)].view(-1, CONTEXT + 1)

    def embed() -> Tensor:
        model = AutoModel.from_pretrained(name)
        return torch.cat([model(batch[:, :-1]).last_hidden_state for batch in ids.split(10)])

    return cached("tokens", embed).flatten(0, 1), ids[:, 1:].flatten()


def language(data_dir: Path) -> None:
    """An output layer for the words that occur in 20,000 tokens, against torch's LBFGS."""
    features, tokens = _next_tokens()
    workload = Workload(features, tokens.unique(return_inverse=True)[1], 1e-3, 1e-3)
    run = ours(workload, seed=0)
    print(f"  {workload.outputs:,} outputs: {run.seconds:.0f} s, {run.result.passes:.0f} passes")
    reached = run.objective
    best = ours(workload, run.model, tol=workload.gap / 30).objective
    torch_lbfgs(trace := Trace(workload, best, cap=3 * run.seconds))
    seconds, gap = trace.points[-1][0], min(gap for _, gap in trace.points)
    ending = "reaches it" if trace.seconds < math.inf else f"is at {gap:.0e}"
    print(f"  our gap is {reached / best - 1:.0e}; LBFGS {ending} at {seconds / run.seconds:.1f}x")


def imagenet(data_dir: Path) -> None:
    """A mapped float16 file of 1,280,000 x 512 with 1,000 classes, to `tol=1e-3`."""
    with tempfile.TemporaryFile() as file:
        features = torch.from_numpy(np.memmap(file, np.float16, "w+", shape=(1_280_000, 512)))
        run = report_memory(Workload(features, fill_with_classes(features), 1e-4, 1e-3))
        print(f"  {run.result}")


if __name__ == "__main__":
    warm_up()
    run_chosen(spellings, language, imagenet)
