import dataclasses
import math
import re
import subprocess
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard import SummaryWriter

from tests.batch.common import train
from tests.helpers import mlp, run
from tests.problems import make_problem
from torch_newton_cg import (
    FiniteSum,
    NewtonCG,
    StepReport,
    TensorBoardHook,
    fit,
    fit_path,
    parts,
    theory,
)

PROBLEM = make_problem("multiclass")


def assert_logged(folder, reports):
    events = EventAccumulator(str(folder)).Reload()
    tags = {tag.split("/")[1]: tag for tag in events.Tags()["scalars"] if "result/" not in tag}
    tags |= {"gradient_accuracy": tags["gamma"], "required_accuracy": tags["t_eta_g"]}
    tags |= {"required_sample_size": tags["size_asked"]}
    assert events.Scalars("result/loss")[-1].value == pytest.approx(reports[-1].loss)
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


def curve(folder, tag):
    return {
        point.step: point.value for point in EventAccumulator(str(folder)).Reload().Scalars(tag)
    }


def hparams(folder):
    content = EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams")
    values = HParamsPluginData.FromString(content["_hparams_/session_start_info"])
    return {
        k: v.string_value or v.number_value for k, v in values.session_start_info.hparams.items()
    }


def accuracy_loop(folder, **options):
    problem = make_problem("binary", rows=100_000, width=2)
    fit(problem.model(), problem.loss_fn, problem.data, log_dir=folder, **options)
    names = "gamma", "t_eta_g", "size_asked", "size_drawn"
    rows = list(zip(*(curve(folder, f"accuracy_loop/{n}").values() for n in names), strict=True))
    assert rows[0][-1] < rows[-1][-1] == 100_000
    return [row for row in rows if row[-1] < 100_000]


def test_the_papers_accuracy_loop_draws_bernsteins_size_for_a_small_enough_gamma(tmp_path):
    rule, known = parts.BernsteinGradient(kappa=3.0), {"n": 3, "delta_g": 0.1, "rows": 10**9}
    for gamma, required, asked, drawn in accuracy_loop(tmp_path, paper=True, gradient_sample=rule):
        assert gamma <= required
        expected = theory.gradient_sample_size(kappa_g=3.0, gamma=gamma, **known)
        assert drawn == math.ceil(asked) == expected


def test_the_default_loop_reaches_its_accuracy_when_it_draws_what_was_asked(tmp_path):
    for gamma, required, asked, drawn in accuracy_loop(tmp_path):
        assert asked <= drawn
        assert required * asked / drawn <= gamma <= required * (asked / drawn) ** 0.5


def test_a_users_numbers_join_the_run_at_its_step(tmp_path):
    model, hook = mlp(16, 8, 3), TensorBoardHook(tmp_path)
    train(model, optimizer := NewtonCG(model.parameters()), 1, bare=True)
    optimizer.register_report_hook(hook)
    hook.log(accuracy=0.25)
    train(model, optimizer, 2, bare=True)
    hook.log(loss=torch.tensor(2.0, requires_grad=True), accuracy=0.5, **{"validation/loss": 3})
    with pytest.raises(TypeError, match=r"errors has shape \(2,\)"):
        hook.log(errors=torch.ones(2))
    hook.close()
    hook.log(late=1)
    hook.close()
    assert curve(tmp_path, "user/late") == {24: 1}
    assert curve(tmp_path, "user/accuracy") == {8: 0.25, 24: 0.5}
    assert curve(tmp_path, "progress/loss") == curve(tmp_path, "result/loss") == {24: 2}
    assert curve(tmp_path, "validation/loss") == {24: 3}
    assert hparams(tmp_path)["solver"] == "batch step"


@pytest.mark.parametrize("further_steps", [0, 1])
def test_numbers_that_come_after_a_run_erase_none_of_it(further_steps, tmp_path):
    optimizer = NewtonCG((model := PROBLEM.model()).parameters())
    problem = FiniteSum(model, PROBLEM.loss_fn, PROBLEM.data)
    for steps in (2, further_steps):
        with optimizer.register_report_hook(hook := TensorBoardHook(tmp_path)):
            hook.log(accuracy=0.5)
            for _ in range(steps):
                optimizer.step(problem)
        hook.close()
    assert list(curve(tmp_path, "progress/loss")) == [1, 2, 3][: 2 + further_steps]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {"weight_decay": 0.5},
            {"preconditioner": "Blocks()", "path": "tuned", "weight_decay": 0.5},
        ),
        (
            {"tuned": False},
            {"preconditioner": "Dense()", "path": "autograd", "status": "CONVERGED"},
        ),
        ({"paper": True}, {"solver": "Algorithm 5.1", "damping": "NoDamping()"}),
        ({"l1": 0.25}, {"solver": "proximal Newton", "l1": 0.25}),
        ({"callback": bool}, {"status": "STOPPED_BY_CALLBACK"}),
    ],
)
def test_hparams_name_what_really_ran(options, expected, tmp_path):
    fit(PROBLEM.model(), PROBLEM.loss_fn, PROBLEM.data, log_dir=tmp_path, **options)
    assert expected.items() <= hparams(tmp_path).items()


def test_hparams_of_a_fixed_closure_name_newton_cg(tmp_path):
    optimizer = NewtonCG((model := PROBLEM.model()).parameters())
    optimizer.register_report_hook(TensorBoardHook(tmp_path))
    run(optimizer, lambda: PROBLEM.loss_fn(model(PROBLEM.x), PROBLEM.y))
    assert {"solver": "Newton-CG", "hessian_sample": "AllRows()"}.items() <= hparams(
        tmp_path
    ).items()


def test_hparams_open_on_the_columns_that_tell_runs_apart(tmp_path):
    fit(PROBLEM.model(), PROBLEM.loss_fn, PROBLEM.data, log_dir=tmp_path)
    content = EventAccumulator(str(tmp_path)).Reload().PluginTagToContent("hparams")
    columns = HParamsPluginData.FromString(content["_hparams_/experiment"]).experiment.hparam_infos
    assert {c.name for c in columns if c.differs} == {
        "solver",
        "status",
        "weight_decay",
        "l1",
        "lr",
    }


def test_a_path_logs_its_grid_one_status_and_all_of_its_passes(tmp_path):
    options = {"validation": PROBLEM.data, "metric": "accuracy", "log_dir": tmp_path}
    path = fit_path(
        PROBLEM.model(), PROBLEM.loss_fn, PROBLEM.data, weight_decays=[0.1, 0], **options
    )
    events = EventAccumulator(str(tmp_path)).Reload()
    (status,) = events.Tensors("status/text_summary")
    assert "CONVERGED" in str(status.tensor_proto)
    text = str(events.Tensors("options/text_summary")[-1].tensor_proto)
    assert "| weight_decay | `[0.1, 0.0]` |" in text
    assert "| metric | `accuracy` |" in text
    (passes,) = curve(tmp_path, "result/passes").values()
    assert passes == pytest.approx(sum(result.passes for result in path.results))


def test_a_path_is_drawn_against_its_penalty_and_every_chart_has_curves(tmp_path):
    task = PROBLEM.loss_fn, (PROBLEM.x[:40], PROBLEM.y[:40])
    options = {"validation": PROBLEM.data, "metric": "accuracy", "log_dir": tmp_path}
    path = fit_path(PROBLEM.model(), *task, l1s=[1e-2, 0, 1], weight_decay=0.01, **options)
    scores = path.validation_scores
    found = curve(tmp_path, "path_by_penalty/validation_accuracy")
    assert found == pytest.approx({0: scores[2], 200: scores[0]})
    assert hparams(tmp_path)["l1"] == path.best_l1
    events = EventAccumulator(str(tmp_path)).Reload()
    (config,) = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val
    tags = {*events.Tags()["scalars"], "validation/loss", "validation/top5", "batch/rate", "user/x"}
    tags.add("accuracy_loop/log10_gamma")
    for category in Layout.FromString(config).category:
        for chart in category.chart:
            assert all(any(re.match(p, tag) for tag in tags) for p in chart.multiline.tag), chart
