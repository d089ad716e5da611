"""Loaders from drawn samplers, collates and wrappers, against a plain loop over each."""

import os
import random
from collections import UserDict
from dataclasses import dataclass

import pytest
import torch
import torch.nn.functional as F
from accelerate.data_loader import prepare_data_loader
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data

from torch_newton_cg import fit

ROWS = 60


class Encoding(UserDict):
    @property
    def tokens(self):
        return self["tokens"]


@dataclass
class Record:
    tokens: torch.Tensor


class Pooling(nn.Module):
    """The mean counts the padding, so the model notices if its batches are formed differently."""

    def __init__(self):
        super().__init__()
        self.head = nn.Linear(3, 3).double()

    def forward(self, batch):
        tokens = batch if isinstance(batch, torch.Tensor) else batch.tokens
        tokens -= 1  # In place, as a plain loop allows.
        return self.head(tokens.mean(1))


class Rescaling(data.DataLoader):
    def __iter__(self):
        return ((x, y.clamp(max=1)) for x, y in super().__iter__())


class Reversed(data.SequentialSampler):
    def __iter__(self):
        return reversed(range(10, ROWS))


class Stream(data.IterableDataset):
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        return iter(self.loader)


def draw_loader(rng):
    is_ragged, size = rng.random() < 0.4, rng.choice([1, 7, 16, 100])
    lengths = [rng.randint(1, 3) if is_ragged else 2 for _ in range(ROWS)]
    rows = [(torch.randn(n, 3).double() + k % 3, k % 3) for k, n in enumerate(lengths)]
    some = rng.sample(range(ROWS), 40)
    buckets = [[k for k in some if lengths[k] == n] for n in set(lengths)]
    fixed = [
        {"batch_size": size},
        {"batch_size": size, "sampler": some + some[:9]},
        {"batch_size": size, "sampler": Reversed(rows)},
        {"batch_sampler": [bucket for bucket in buckets if bucket]},
        {"batch_size": size, "sampler": data.DistributedSampler(rows, 3, 1, shuffle=False)},
    ]
    shuffled = [
        {"batch_size": size, "shuffle": True},
        {"batch_size": size, "sampler": data.SubsetRandomSampler(some)},
        {"batch_size": size, "sampler": data.WeightedRandomSampler(range(1, 61), 60, False)},
    ]
    options = rng.choice(fixed if is_ragged else fixed + shuffled)
    wrap = rng.choice([lambda x: x, Record, lambda x: Encoding(tokens=x)])
    change = rng.choice(
        [list, list, lambda b: b + b[:1], lambda b: b[:1] + [r for r in b[1:] if r[1]]]
    )
    change = change if options in fixed else list

    def collate(batch):
        inputs, labels = zip(*change(batch), strict=True)
        return wrap(pad_sequence(inputs, batch_first=True)), torch.tensor(labels)

    is_default = rng.random() < 0.3 and (not is_ragged or "batch_sampler" in options)
    kind = rng.choice([data.DataLoader, data.DataLoader, Rescaling])
    loader = kind(rows, collate_fn=None if is_default else collate, **options)
    wrapper = rng.choice([None, None, "stream", "accelerate"])
    if wrapper == "stream":
        loader = data.DataLoader(Stream(loader), batch_size=None)
    elif wrapper == "accelerate":
        loader = prepare_data_loader(loader, num_processes=1, process_index=0)
    return loader


@pytest.mark.parametrize("seed", range(int(os.environ.get("LOADER_CASES", 80))))
def test_fit_minimises_the_plain_loops_loss(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    loader, model = draw_loader(rng), Pooling()
    options = {"weight_decay": 0.1, "penalize_bias": True, "tuned": rng.random() < 0.6}
    result = fit(model, F.cross_entropy, loader, tol=1e-10, **options)
    losses = torch.cat([F.cross_entropy(model(x), y, reduction="none") for x, y in loader])
    loss = losses.mean() + 0.05 * sum(p.square().sum() for p in model.parameters())
    assert result.loss == pytest.approx(loss.item(), rel=1e-9)
    assert max(g.abs().max() for g in torch.autograd.grad(loss, list(model.parameters()))) < 1e-4
