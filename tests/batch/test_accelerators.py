"""The path that an accelerator takes, where scalars stay tensors and the host does not wait."""

import collections
import math

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.batch.common import BATCHES, X, Y, accuracy, train
from tests.helpers import flat, mlp
from torch_newton_cg import NewtonCG
from torch_newton_cg.batch import scalars
from torch_newton_cg.kernels import native


class Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.kernels = collections.Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.kernels[func.__name__] += not func.is_view
        if func.__name__.startswith("_foreach"):
            lists = [a for a in args if isinstance(a, list) and torch.is_tensor(a[0])]
            self.kernels["strided lists"] += not all(t.is_contiguous() for a in lists for t in a)
        return func(*args, **kwargs or {})


@pytest.fixture
def _as_accelerator(monkeypatch):
    monkeypatch.setattr(native, "chosen", "torch")
    monkeypatch.setattr(scalars, "HOST_DEVICES", ())


def kernels_of_one_step(depth, steps_before):
    model = mlp(16, *[70] * depth, 3)
    optimizer = train(model, None, 1, batches=(BATCHES * 13)[:steps_before], bare=True)
    reports = []
    optimizer.register_report_hook(reports.append)
    with Counter() as counter:
        optimizer.step()
    return counter.kernels


@pytest.mark.usefixtures("_as_accelerator")
@pytest.mark.parametrize("steps_before", [8, 70])
def test_an_ordinary_step_reads_no_scalar_and_more_layers_add_no_kernel(steps_before):
    shallow, deep = (kernels_of_one_step(depth, steps_before) for depth in (3, 9))
    assert not deep["_local_scalar_dense.default"]
    assert deep.total() <= shallow.total()


@pytest.mark.usefixtures("_as_accelerator")
@pytest.mark.parametrize("steps_before", [1, 7, 8, 99])
def test_lists_of_tensors_are_dense_as_cudas_fused_kernels_need(steps_before):
    assert not kernels_of_one_step(3, steps_before)["strided lists"]


def test_it_takes_the_cpus_steps(monkeypatch):
    ends, batches = [], [(x.double(), y) for x, y in BATCHES]
    for devices in (("cpu",), ()):
        monkeypatch.setattr(scalars, "HOST_DEVICES", devices)
        monkeypatch.setattr(native, "chosen", native.chosen if devices else "torch")
        torch.manual_seed(0)
        model = nn.Linear(16, 3).double()
        train(model, epochs=6, batches=batches)
        ends.append(flat(model))
    torch.testing.assert_close(*ends, atol=1e-3, rtol=0)


@pytest.mark.usefixtures("_as_accelerator")
def test_a_bad_batch_is_skipped_unseen_and_reported_later():
    model = mlp(16, 70, 3)
    optimizer = NewtonCG(model.parameters(), weight_decay=0.1, decoupled_weight_decay=True)
    train(model, optimizer, 1, bare=True)

    before = flat(model)
    train(model, optimizer, 4, batches=[(X * math.nan, Y)], bare=True)
    assert not optimizer.report.accepted
    assert torch.equal(flat(model), before)
    values = [value for state in optimizer.state.values() for value in state.values()]
    assert all(value.isfinite().all() for value in filter(torch.is_tensor, values))
    with pytest.warns(UserWarning, match="skipped"):
        train(model, optimizer, bare=True)
    assert accuracy(model) > 0.9
    with pytest.raises(ValueError, match="in a row"):
        train(model, optimizer, 60, batches=[(X * math.nan, Y)], bare=True)


def test_a_step_is_refused_while_a_graph_is_captured(monkeypatch):
    model = mlp(16, 8, 3)
    optimizer, before = train(model, epochs=1, bare=True), flat(model)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match=r"after graph\.replay"):
        optimizer.step()
    assert torch.equal(flat(model), before)
