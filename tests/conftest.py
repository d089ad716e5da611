import os

import pytest
import torch

from torch_newton_cg.kernels import native

# Child processes get one thread, since a fork of a process that has started OpenMP's threads can
# deadlock. This process keeps the threads that it has. pytest-xdist's workers are children too.
torch.set_num_threads(torch.get_num_threads())
os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=sorted({"torch", native.chosen}))
def on_both_paths(request, monkeypatch):
    """With the kernels, and with torch's operations as on a machine with no compiler."""
    monkeypatch.setattr(native, "chosen", request.param)
