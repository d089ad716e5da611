import os

import pytest
import torch

# Child processes get one thread, since a fork of a process that has started OpenMP's threads can
# deadlock. This process keeps the threads that it has. pytest-xdist's workers are children too.
torch.set_num_threads(torch.get_num_threads())
os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
