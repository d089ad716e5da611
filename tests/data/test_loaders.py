"""Loaders as people write them, each against the objective on the rows that it should cover."""

import itertools
import os
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data
from torch.utils.data import DataLoader

from tests.problems import make_problem
from torch_newton_cg import fit, parts

PROBLEM = make_problem("multiclass", rows=203, decay=0.01)
ALL, SOME = list(range(203)), list(range(200, 20, -3))
PATHS = pytest.mark.parametrize("tuned", [True, False])


class Rows(data.Dataset):
    def __init__(self, allowed=ALL):
        self.allowed = set(allowed)

    def __len__(self):
        return 203

    def __getitem__(self, row):
        assert row in self.allowed, "This row is someone's validation set."
        return PROBLEM.x[row], int(PROBLEM.y[row])


class Stream(data.IterableDataset):
    def __iter__(self):
        return zip(*PROBLEM.data, strict=True)


def as_dict(rows):
    x, y = data.default_collate(rows)
    return {"input": x, "label": y}


TENSORS = data.TensorDataset(*PROBLEM.data)
SOURCES = {
    "data set": (Rows, ALL),
    "list of rows": (lambda: list(Stream()), ALL),
    "arrays": (lambda: (PROBLEM.x.double().numpy(), PROBLEM.y.numpy()), ALL),
    "short last batch": (lambda: DataLoader(Rows(), 100, shuffle=True), ALL),
    "drop_last": (lambda: DataLoader(TENSORS, 100, shuffle=True, drop_last=True), ALL),
    "workers": (lambda: DataLoader(Rows(), 64, num_workers=2), ALL),
    "persistent": (lambda: DataLoader(Rows(), 64, num_workers=1, persistent_workers=True), ALL),
    "dict batches": (lambda: DataLoader(Rows(), 64, collate_fn=as_dict), ALL),
    "subset": (lambda: DataLoader(data.Subset(Rows(SOME), SOME), 16), SOME),
    "nested subsets": (lambda: data.Subset(data.Subset(TENSORS, SOME), range(5, 50)), SOME[5:50]),
    "sampler": (lambda: DataLoader(Rows(SOME), 16, sampler=data.SubsetRandomSampler(SOME)), SOME),
    "tensor sampler": (lambda: DataLoader(TENSORS, 16, sampler=SOME), SOME),
    "batch_sampler": (lambda: DataLoader(Rows(SOME), batch_sampler=[SOME[:7], SOME[7:]]), SOME),
    "weighted": (
        lambda: DataLoader(
            Rows(ALL[:150]),
            64,
            sampler=data.WeightedRandomSampler([3] * 50 + [1] * 100 + [0] * 53, 99),
        ),
        ALL[:50] * 2 + ALL[:150],
    ),
    "iterable": (lambda: DataLoader(Stream(), 50), ALL),
    "bare iterable": (Stream, ALL),
    "ready batches": (lambda: DataLoader(list(DataLoader(Rows(), 50)), batch_size=None), ALL),
}


@PATHS
@pytest.mark.parametrize("name", SOURCES)
def test_the_expected_objective(name, tuned):
    make, rows = SOURCES[name]
    model = PROBLEM.model()
    assert fit(model, F.cross_entropy, make(), weight_decay=0.01, tuned=tuned).tuned is tuned
    assert replace(PROBLEM, x=PROBLEM.x[rows], y=PROBLEM.y[rows]).gap(model) < 1e-5


@PATHS
@pytest.mark.parametrize("name", ["data set", "sampler", "iterable"])
def test_sampled_rows_with_and_without_a_cache(name, tuned):
    make, rows = SOURCES[name]
    model, budget = PROBLEM.model(), 2**20 if name == "iterable" else 0
    sample = {"hessian_sample": parts.FixedSize(55)}
    fit(
        model,
        F.cross_entropy,
        make(),
        weight_decay=0.01,
        tuned=tuned,
        memory_budget=budget,
        **sample,
    )
    assert replace(PROBLEM, x=PROBLEM.x[rows], y=PROBLEM.y[rows]).gap(model) < 1e-5


def test_padded_sequences_count_by_their_tokens():
    lengths = torch.randint(1, 8, (25,)).tolist()
    x, y = (tensor[: sum(lengths)] for tensor in PROBLEM.data)
    sequences = list(zip(x.split(lengths), y.split(lengths), strict=True))

    def pad(rows):
        inputs, tags = zip(*rows, strict=True)
        return pad_sequence(inputs, batch_first=True), pad_sequence(tags, True, -100)

    model = PROBLEM.model()
    loader = DataLoader(sequences, 4, collate_fn=pad)
    fit(model, lambda z, tags: F.cross_entropy(z.mT, tags), loader, weight_decay=0.01)
    assert replace(PROBLEM, x=x, y=y).gap(model) < 1e-5


def test_workers_start_once_and_the_batch_size_bounds_memory(tmp_path):
    loader = DataLoader(
        Rows(), 40, num_workers=2, worker_init_fn=lambda _: (tmp_path / str(os.getpid())).touch()
    )
    model, sizes = PROBLEM.model(), set()
    model.register_forward_hook(lambda _module, inputs, _output: sizes.add(len(inputs[0])))
    fit(model, F.cross_entropy, loader, weight_decay=0.01, tol=1e-2, memory_budget=0)
    assert len(list(tmp_path.iterdir())) == 2
    assert max(sizes) == 40


def test_a_mapped_file_is_read_in_place(tmp_path):
    problem = make_problem("binary", rows=100_000, width=100)
    np.save(tmp_path / "x.npy", problem.x.numpy())
    model = problem.model()
    with torch.profiler.profile(profile_memory=True) as profile:
        mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
        fit(model, problem.loss_fn, (mapped, problem.y), weight_decay=problem.weight_decay)
    assert max(event.self_cpu_memory_usage for event in profile.events()) < problem.x.nbytes / 2
    assert problem.gap(model) < 1e-5


class Endless(data.IterableDataset):
    def __iter__(self):
        return itertools.cycle(Stream())


class Changing(data.Sampler):
    def __iter__(self):
        return iter(torch.randperm(203)[:100].tolist())


@PATHS
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DataLoader(Endless(), 64), "never ends"),
        (lambda: DataLoader(Rows(), 8, sampler=itertools.cycle(ALL)), "does not end"),
        (lambda: DataLoader(Rows(), 8, sampler=Changing()), "other rows in each epoch"),
        (lambda: DataLoader(Stream(), batch_size=None), "batch_size"),
        (lambda: DataLoader([{"input": PROBLEM.x[0], "class": 1}]), "names the target"),
        (
            lambda: DataLoader([*Stream(), (PROBLEM.x[0], torch.tensor(9))], 50),
            "Row 203 has the label 9",
        ),
    ],
)
def test_loaders_that_define_no_objective(make, message, tuned):
    with pytest.raises(ValueError, match=message):
        fit(nn.Linear(8, 4), F.cross_entropy, make(), memory_budget=2**20, tuned=tuned)


@PATHS
def test_keys_of_any_kind_on_a_data_set_without_a_length(tuned):
    class ByName(data.Dataset):
        def __getitem__(self, name):
            return Rows()[int(name[1:])]

    model, sampler = PROBLEM.model(), data.SubsetRandomSampler([f"#{row}" for row in SOME])
    loader = DataLoader(ByName(), 16, sampler=sampler)
    fit(model, F.cross_entropy, loader, weight_decay=0.01, tuned=tuned)
    assert replace(PROBLEM, x=PROBLEM.x[SOME], y=PROBLEM.y[SOME]).gap(model) < 1e-5


COUNTS = torch.arange(203) % 3


@PATHS
@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("short last batch", COUNTS),
        ("sampler", COUNTS),
        ("batch_sampler", COUNTS),
        ("batch_sampler", COUNTS[SOME]),
        ("tensor sampler", COUNTS[SOME]),
        ("subset", COUNTS[SOME]),
        ("iterable", COUNTS),
    ],
)
def test_weights_meet_their_own_rows(name, weights, tuned):
    (make, rows), model = SOURCES[name], PROBLEM.model()
    fit(model, F.cross_entropy, make(), weight_decay=0.01, sample_weight=weights, tuned=tuned)
    rows = torch.tensor(rows).repeat_interleave(COUNTS[rows])
    assert replace(PROBLEM, x=PROBLEM.x[rows], y=PROBLEM.y[rows]).gap(model) < 1e-5


@pytest.mark.parametrize(
    ("loader", "rows"),
    [
        (SOURCES["sampler"][0](), len(SOME)),
        (DataLoader(list(DataLoader(Rows(), 50)), batch_size=None, shuffle=True), 203),
        (DataLoader(Rows(), 50, collate_fn=lambda rows: data.default_collate(rows[1:])), 203),
    ],
)
def test_weights_that_cannot_be_matched_are_refused(loader, rows):
    with pytest.raises(ValueError, match="cannot be matched"):
        fit(PROBLEM.model(), F.cross_entropy, loader, sample_weight=torch.ones(rows))
