"""Wrappers that imply a group, subgroups, and threads."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from accelerate.data_loader import prepare_data_loader
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, TensorDataset

from tests.data.test_distributed import on_ranks
from tests.problems import make_problem
from torch_newton_cg import fit, fit_path

PROBLEM = make_problem("multiclass", rows=101, decay=0.01)
ROWS = TensorDataset(*PROBLEM.data)


def wrapped_fits(rank, folder):
    own = PROBLEM.x[rank::2], PROBLEM.y[rank::2]
    batches = BatchSampler(DistributedSampler(ROWS), 16, False)
    shuffled = DataLoader(ROWS, 16, shuffle=True)
    ways = {
        "compiled": (lambda m: torch.compile(DistributedDataParallel(m)), own),
        "nested": (lambda m: nn.Sequential(DistributedDataParallel(m)), own),
        "lists of keys": (nn.Sequential, DataLoader(ROWS, None, sampler=batches)),
        "accelerate": (nn.Sequential, prepare_data_loader(shuffled, None, 2, rank)),
    }
    gaps = {}
    for name, (wrap, data) in ways.items():
        fit(wrap(model := PROBLEM.model()), F.cross_entropy, data, weight_decay=0.01)
        gaps[name] = PROBLEM.gap(model)

    wrapper = DistributedDataParallel(PROBLEM.model())
    path = fit_path(wrapper, F.cross_entropy, own, weight_decays=[0.01, 1e-3])
    wrapper.load_state_dict(path.parameters[0])
    group = dist.new_group([1])
    if rank:
        fit(
            PROBLEM.model(),
            F.cross_entropy,
            own,
            weight_decay=1,
            process_group=group,
            log_dir=folder / "log",
        )
    return gaps | {"path": PROBLEM.gap(wrapper.module)}


def test_wrappers_on_two_ranks(tmp_path):
    for gaps in on_ranks(2, wrapped_fits, tmp_path):
        assert gaps == pytest.approx(dict.fromkeys(gaps, 0), abs=1e-5)
    assert len(list(tmp_path.glob("log/events.*"))) == 1


def test_fits_in_threads_leave_global_settings_alone():
    def settings():
        stance = torch._dynamo.eval_frame._stance.stance
        return torch.backends.cuda.flash_sdp_enabled(), stance, list(warnings.filters)

    def gap(number):
        model, data = PROBLEM.model(), (PROBLEM.x.numpy(), PROBLEM.y)
        fit(model, F.cross_entropy, data, weight_decay=0.01, tuned=number % 2 == 0)
        return PROBLEM.gap(model)

    gap(1)  # Whatever torch imports on first use may add filters of its own.
    before = settings()
    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(gap, range(12))) < 1e-5
    assert settings() == before
