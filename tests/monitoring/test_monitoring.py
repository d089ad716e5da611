import dataclasses
import math
import subprocess
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from tests.batch.common import train
from tests.helpers import mlp, run
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, NewtonCG, StepReport, TensorBoardHook, fit

PROBLEM = make_problem("multiclass")


def assert_logged(folder, reports):
    events = EventAccumulator(str(folder)).Reload()
    tags = {tag.split("/")[1]: tag for tag in events.Tags()["scalars"]}
    assert {tag.split("/")[0] for tag in tags.values()} == {"progress", "samples", "solver"}
    for name in {field.name for field in dataclasses.fields(StepReport)} - {"iteration", "status"}:
        points = events.Scalars(tags[name])
        assert [point.step for point in points] == [report.iteration for report in reports]
        assert [p.value for p in points] == pytest.approx(
            [float(getattr(r, name)) for r in reports]
        )
    texts = {tag: str(events.Tensors(tag)[-1].tensor_proto) for tag in events.Tags()["tensors"]}
    assert "| tol | `1e-06` |" in texts["options/text_summary"]
    assert "CONVERGED" in texts["status/text_summary"]


def test_fit_logs_every_number(tmp_path):
    result = fit(PROBLEM.model(), PROBLEM.loss_fn, PROBLEM.data, log_dir=tmp_path / "new")
    assert_logged(tmp_path / "new", result.history)


@pytest.mark.parametrize("own_writer", [False, True])
def test_a_hook_that_is_never_closed_loses_nothing(tmp_path, own_writer):
    model = PROBLEM.model()
    optimizer = NewtonCG(model.parameters())
    optimizer.register_report_hook(
        TensorBoardHook(SummaryWriter(tmp_path) if own_writer else tmp_path)
    )
    assert_logged(tmp_path, run(optimizer, FiniteSum(model, PROBLEM.loss_fn, PROBLEM.data)))


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (False, False), (True, True)])
def test_the_bar_stays_out_of_a_pipe_unless_asked(capsys, progress, shown):
    fit(PROBLEM.model(), PROBLEM.loss_fn, PROBLEM.data, progress=progress)
    assert ("gap" in capsys.readouterr().err) is shown


def test_importing_loads_no_extra_and_not_tensorboard():
    code = "import sys, torch_newton_cg; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"tensorboard", "sklearn", "torchvision", "jsonargparse"} & set(loaded)


@pytest.mark.parametrize("bare", [False, True])
def test_the_batch_step_logs_what_it_knows(tmp_path, bare):
    model, reports = mlp(16, 8, 3), []
    optimizer = NewtonCG(model.parameters())
    optimizer.register_report_hook(TensorBoardHook(tmp_path))
    optimizer.register_report_hook(reports.append)
    train(model, optimizer, 40, bare=bare)
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = set(events.Tags()["scalars"])
    assert ({"batch/curvature", "progress/loss"} <= tags) is not bare
    assert not any(math.isnan(point.value) for tag in tags for point in events.Scalars(tag))
    for name in ("rate", "rate_min", "rate_max", "gradient_noise"):
        points = events.Scalars(f"batch/{name}")
        assert [point.step for point in points[-2:]] == [310, 320]
        expected = [getattr(reports[point.step - 1], name) for point in points]
        assert [point.value for point in points] == pytest.approx(expected)


@pytest.mark.parametrize("noise", [0.1, 1.0, 3.0])
def test_the_gradient_noise_is_its_share_of_the_squared_norm(noise):
    p = torch.zeros(100, 100, requires_grad=True)
    optimizer = NewtonCG([p])
    for _ in range(80):
        p.grad = 1 + noise * torch.randn_like(p)
        optimizer.step()
    assert optimizer.report.gradient_noise == pytest.approx(noise**2 / (1 + noise**2), abs=0.03)
