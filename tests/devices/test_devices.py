import functools
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration

from tests.problems import Problem
from torch_newton_cg import fit
from torch_newton_cg.data.shards import Ranks


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot register a device from Python.",
)
@pytest.mark.parametrize("setting", ["plain", "default device, no float64"])
def test_every_entry_point_gives_the_cpus_answer(setting):
    command = [sys.executable, "-m", "tests.devices.entry_points", setting]
    root = Path(__file__).parents[2]
    assert subprocess.check_output(command, cwd=root, text=True) == ""


class CoarseProducts(TorchFunctionMode):
    """Rounds the factors of float32 products to bfloat16, as the setting below allows."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ in ("matmul", "__matmul__", "bmm") and args[0].dtype == torch.float32:
            args = [factor.bfloat16().float() for factor in args]
        return func(*args, **kwargs or {})


@pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")
def test_coarse_products_do_not_cost_the_optimum(request):
    x = torch.randn(200, 4)
    problem = Problem("ridge", x, x @ torch.randn(4, 1) + 0.01 * torch.randn(200, 1), 1, 0.0)
    settings = torch.backends.mkldnn.matmul
    request.addfinalizer(functools.partial(setattr, settings, "fp32_precision", "none"))
    settings.fp32_precision = "bf16"
    model = nn.Linear(4, 1)
    with CoarseProducts():
        assert fit(model, F.mse_loss, problem.data).converged
    assert problem.gap(model) < 1e-5


def test_nccl_gets_contiguous_tensors(monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend", lambda group: "nccl")
    monkeypatch.setattr(torch.Tensor, "cuda", torch.Tensor.clone)  # Both keep the strides.
    assert Ranks()._buffer(torch.ones(3, 4).T).is_contiguous()
