"""L1 fits, judged by the optimality conditions from torch's own gradient."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from tests.helpers import flat, mlp
from tests.problems import LOSSES, QUIRKS, Problem, make_problem
from torch_newton_cg import ConvergenceWarning, Status, fit, fit_path
from torch_newton_cg.linear import small
from torch_newton_cg.solvers.lasso import hessians as models
from torch_newton_cg.solvers.lasso import solver

pytestmark = pytest.mark.usefixtures("on_both_paths")
PROBLEM = make_problem("multiclass", dtype=torch.float64, width=20)


def assert_optimal(problem, model, l1, decay=0.0, atol=1e-7):
    weight = model.weight.detach()
    loss = problem.loss_fn(model(problem.x), problem.y)
    slopes, bias_slopes = torch.autograd.grad(loss, [model.weight, model.bias])
    slopes = slopes + decay * weight
    excess = torch.where(weight == 0, (slopes.abs() - l1).relu(), slopes + l1 * weight.sign())
    assert (excess.abs() / (1 + problem.x.abs().amax(0))).max() < atol
    assert bias_slopes.abs().max() < atol


@pytest.mark.parametrize("quirk", QUIRKS)
@pytest.mark.parametrize("kind", LOSSES)
def test_every_quirk_reaches_the_optimum(kind, quirk):
    problem = make_problem(kind, quirk, torch.float64)
    model = problem.model("random")
    fit(model, problem.loss_fn, problem.data, l1=0.02, tol=1e-9)
    assert_optimal(problem, model, 0.02)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("products", [0, 1e9])
@pytest.mark.parametrize("kind", ["binary", "multiclass"])
def test_working_sets_and_cg_give_the_same_zeros(kind, products, sparse, monkeypatch):
    problem = make_problem(kind, dtype=torch.float64, width=60, classes=3)
    problem = replace(problem, x=problem.x.relu())
    exact, model = problem.model(), problem.model("random")
    fit(exact, problem.loss_fn, problem.data, l1=0.01, tol=1e-9)
    monkeypatch.setattr(solver, "LEAST_NEW", 4)
    monkeypatch.setattr(small, "SMALL_FLOPS", 0)
    monkeypatch.setattr(models, "AFFORDABLE_PRODUCTS", products)
    x = problem.x.to_sparse_csr() if sparse else problem.x
    fit(model, problem.loss_fn, (x, problem.y), l1=0.01, tol=1e-9)
    assert_optimal(problem, model, 0.01)
    assert torch.equal(model.weight == 0, exact.weight == 0)
    assert 0 < model.weight.count_nonzero() < model.weight.numel() / 1.5


def test_the_reported_gap_bounds_the_true_one():
    result = fit(PROBLEM.model(), F.cross_entropy, PROBLEM.data, l1=0.003, tol=1e-12)
    assert len(result.history) > 3
    assert all(r.loss - result.loss <= r.gap * r.loss + 1e-15 for r in result.history)


def test_a_wide_fit_from_a_cold_start_takes_few_products():
    x = torch.randn(60, 900, dtype=torch.float64)
    y = torch.poisson((x[:, :3] @ x.new_tensor([4.0, 3.0, -2.0])).exp())[:, None]
    problem, model = Problem("poisson", x, y, 1, 0.0), nn.Linear(900, 1).double()
    result = fit(model, problem.loss_fn, problem.data, l1=1.0, tol=1e-9)
    assert_optimal(problem, model, 1.0, atol=1e-3)
    assert sum(report.cg_iterations for report in result.history) < 500


def test_penalties_may_differ_by_feature():
    l1, decay = torch.arange(20.0) % 3 / 30, torch.arange(20.0) % 2
    model = PROBLEM.model()
    fit(model, F.cross_entropy, PROBLEM.data, l1=l1.tolist(), weight_decay=decay.numpy(), tol=1e-13)
    assert_optimal(PROBLEM, model, l1, decay)
    for tuned in (True, False):
        model = PROBLEM.model()
        fit(model, F.cross_entropy, PROBLEM.data, weight_decay=decay, tuned=tuned, tol=1e-15)
        assert_optimal(PROBLEM, model, 0, decay)


def test_a_backbone_in_float32_behind_a_loader():
    problem, backbone = make_problem("multiclass"), mlp(8, 30, 30).requires_grad_(False)
    model = nn.Sequential(backbone, nn.Linear(30, 4))
    fit(model, F.cross_entropy, DataLoader(list(zip(*problem.data, strict=True)), 64), l1=0.005)
    assert_optimal(replace(problem, x=backbone(problem.x)), model[1], 0.005, atol=1e-5)


def test_a_checkpoint_resumes_bit_for_bit_and_knows_its_penalty(tmp_path):
    problem, path = make_problem("multiclass"), tmp_path / "lasso.pt"
    whole, resumed = problem.model(), problem.model()
    expected = fit(whole, F.cross_entropy, problem.data, l1=0.01)
    with pytest.warns(ConvergenceWarning):
        fit(problem.model(), F.cross_entropy, problem.data, l1=0.01, max_iter=2, checkpoint=path)
    for other in ({"l1": 0.02}, {"l1": 0.01, "offset": problem.x[:, :4]}):
        with pytest.raises(ValueError, match="another problem"):
            fit(resumed, F.cross_entropy, problem.data, checkpoint=path, **other)
    result = fit(resumed, F.cross_entropy, problem.data, l1=0.01, checkpoint=path)
    assert result.history == expected.history
    assert torch.equal(flat(resumed), flat(whole))


def test_a_path_sweeps_from_warm_starts():
    l1s, model = [0.01, 1.0, 0.011, 0.1], PROBLEM.model()
    options = {"weight_decay": 0.01, "tol": 1e-14, "validation": PROBLEM.data}
    path = fit_path(model, F.cross_entropy, PROBLEM.data, l1s=l1s, **options)
    assert (path.best_l1, path.best_weight_decay) == (0.01, 0.01)
    assert not path.parameters[1]["weight"].any()
    for l1, parameters in zip(l1s, path.parameters, strict=True):
        model.load_state_dict(parameters)
        assert_optimal(PROBLEM, model, l1, 0.01)
    cold = fit(
        PROBLEM.model(), F.cross_entropy, PROBLEM.data, l1=0.01, weight_decay=0.01, tol=1e-14
    )
    assert path.results[0].passes < cold.passes


@pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")
def test_budgets_and_a_single_class_end_the_run():
    result = fit(PROBLEM.model(), F.cross_entropy, PROBLEM.data, l1=0.01, max_passes=6)
    assert result.status is Status.MAX_PASSES
    assert result.passes <= 6
    data = PROBLEM.x, torch.ones(400, 1).double()
    result = fit(nn.Linear(20, 1).double(), nn.BCEWithLogitsLoss(), data, l1=0.01)
    assert result.status is Status.NO_MINIMISER


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: mlp(20, 3, 4).double(), {"l1": 0.1}, "needs a linear head"),
        (lambda: mlp(20, 3, 4).double(), {"weight_decay": [1] * 20}, "single weight matrix"),
        (PROBLEM.model, {"l1": 0.1, "paper": True}, "method of its own"),
        (PROBLEM.model, {"l1": [0.1] * 19}, "each of the 20 features"),
        (PROBLEM.model, {"l1": [0.1] * 19 + [-1]}, "0 or more"),
    ],
)
def test_what_cannot_work_is_refused(make, options, message):
    before = flat(model := make())
    with pytest.raises(ValueError, match=message):
        fit(model, F.cross_entropy, PROBLEM.data, **options)
    assert torch.equal(flat(model), before)


def test_partial_steps_are_refused():
    with pytest.raises(ValueError, match="Leave out lr"):
        fit(PROBLEM.model(), PROBLEM.loss_fn, PROBLEM.data, l1=0.02, lr=0.5)
