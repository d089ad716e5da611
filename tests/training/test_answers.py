"""`fit` with its defaults, against scikit-learn's tight solutions."""

import functools
import warnings
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from torch import nn

from tests.problems import LOSSES, QUIRKS, make_problem
from torch_newton_cg import ConvergenceWarning, Status, fit, parts


@functools.cache
def scikit_learn_optimum(kind, quirk, dtype):
    problem = make_problem(kind, quirk, dtype)
    x, y = problem.x.double().numpy(), problem.y.double().numpy().ravel()
    tight = {"solver": "newton-cholesky", "tol": 1e-12, "max_iter": 500}
    estimator = {
        "ridge": Ridge(alpha=0.5, solver="svd"),
        "poisson": PoissonRegressor(alpha=1 / len(y), **tight),
    }.get(kind, LogisticRegression(C=1.0, **tight))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator.fit(x, y)
    return float(
        problem.objective(estimator.coef_.reshape(problem.outputs, -1), estimator.intercept_)
    )


@pytest.mark.parametrize("start", ["zero", "random"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("quirk", QUIRKS)
@pytest.mark.parametrize("kind", LOSSES)
def test_matches_scikit_learn(kind, quirk, dtype, start):
    problem, expected = make_problem(kind, quirk, dtype), scikit_learn_optimum(kind, quirk, dtype)
    model = problem.model(start)
    result = fit(model, problem.loss_fn, problem.data, weight_decay=problem.weight_decay)
    assert result.converged
    assert result.tuned
    assert problem.value(model) - expected <= 1e-5 * abs(expected)
    assert result.loss == pytest.approx(problem.value(model), rel=1e-4)


@pytest.mark.parametrize("quirk", ["scales", "uncentred", "duplicate", "wide"])
@pytest.mark.parametrize("kind", LOSSES)
def test_autograd_path_matches_scikit_learn(kind, quirk):
    problem = make_problem(kind, quirk, torch.float64)
    expected, model = scikit_learn_optimum(kind, quirk, torch.float64), problem.model("random")
    fit(model, problem.loss_fn, problem.data, weight_decay=problem.weight_decay, tuned=False)
    assert problem.value(model) - expected <= 1e-5 * abs(expected)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("kind", LOSSES)
def test_flat_directions_without_a_penalty(kind, tuned):
    for quirk in ("constant", "duplicate"):
        problem = make_problem(kind, quirk, decay=0.0)
        model = problem.model("random")
        fit(model, problem.loss_fn, problem.data, tuned=tuned)
        assert problem.gap(model) < 1e-5


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
class TestEndings:
    @pytest.mark.parametrize("rows", [5, 200])
    def test_zero_loss_converges(self, dtype, tuned, rows):
        x = torch.randn(rows, 10, dtype=dtype)
        model, y = nn.Linear(10, 1, dtype=dtype), x @ torch.randn(10, 1, dtype=dtype) + 1
        assert fit(model, F.mse_loss, (x, y), tuned=tuned).converged
        assert F.mse_loss(model(x), y) < 1e4 * torch.finfo(dtype).eps ** 2

    @pytest.mark.parametrize("one_class", [False, True])
    def test_separable_classes_have_no_minimiser(self, dtype, tuned, one_class):
        x = torch.randn(200, 3, dtype=dtype)
        model, y = nn.Linear(3, 2, dtype=dtype), (x[:, 0] > (9 if one_class else 0)).long()
        with pytest.warns(ConvergenceWarning, match="weight_decay"):
            result = fit(model, F.cross_entropy, (x, y), tuned=tuned, weight_decay=0.1 * one_class)
        assert result.status is Status.NO_MINIMISER
        assert torch.equal(model(x).argmax(1), y)

    def test_an_unreachable_tolerance_stalls(self, dtype, tuned):
        problem = make_problem("multiclass", dtype=dtype)
        model = problem.model()
        with pytest.warns(ConvergenceWarning, match="Round-off"):
            result = fit(
                model,
                problem.loss_fn,
                problem.data,
                weight_decay=problem.weight_decay,
                tol=0,
                tuned=tuned,
            )
        assert result.status is Status.STALLED
        assert problem.gap(model) < 10 * torch.finfo(dtype).eps

    @pytest.mark.parametrize("budget", [{"max_iter": 2}, {"max_passes": 7}])
    def test_a_spent_budget_is_named(self, dtype, tuned, budget):
        problem = make_problem("multiclass", dtype=dtype)
        with pytest.warns(ConvergenceWarning, match=next(iter(budget))):
            result = fit(problem.model(), problem.loss_fn, problem.data, tuned=tuned, **budget)
        assert result.status.name.lower() in budget
        assert not result.converged


def test_the_stop_test_is_blind_to_the_units_of_the_loss():
    problem = make_problem("ridge", dtype=torch.float64)
    gaps = []
    for scale in (1e-6, 1e6):
        result = fit(problem.model(), F.mse_loss, (problem.x, problem.y * scale), tol=1e-3)
        gaps.append([report.gap for report in result.history])
    assert gaps[0] == pytest.approx(gaps[1], rel=1e-3)


def test_biases_are_penalised_only_when_asked():
    x, y = torch.zeros(10, 1), torch.full((10, 1), 3.0)
    for penalize_bias, expected in [(False, 3.0), (True, 1.5)]:
        model = nn.Linear(1, 1)
        fit(
            model,
            F.mse_loss,
            (x, y + torch.tensor([[1.0], [-1.0]]).repeat(5, 1)),
            weight_decay=2.0,
            penalize_bias=penalize_bias,
        )
        assert model.bias.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("scale", "start", "options"),
    [
        (1e3, "zero", {"rows": 100, "width": 30, "classes": 5, "seed": 100}),
        (1e-3, "zero", {"rows": 20, "width": 8, "classes": 3, "seed": 2673, "decay": 1e-6}),
        (1.0, "random", {"rows": 3000, "width": 2, "classes": 5, "seed": 288, "decay": 1e-6}),
    ],
)
@pytest.mark.parametrize("preconditioner", [None, parts.Eigenbasis()])
def test_a_huge_row_that_blocks_one_class_does_not_end_the_run(
    scale, start, options, preconditioner
):
    problem = make_problem("multiclass", "outliers", torch.float64, **options)
    problem = replace(problem, x=scale * problem.x)
    model, limits = problem.model(start), {"tol": 1e-3, "max_iter": 400}
    fit(
        model,
        F.cross_entropy,
        problem.data,
        weight_decay=problem.weight_decay,
        preconditioner=preconditioner,
        **limits,
    )
    assert problem.gap(model) < 1e-2


@pytest.mark.parametrize("preconditioner", [parts.Blocks(), parts.Eigenbasis()])
def test_round_off_does_not_drift_along_the_flat_direction_of_softmax(preconditioner):
    problem = make_problem("multiclass", "scales", rows=3000, width=70, classes=3)
    problem = replace(problem, x=1e3 * problem.x)
    model = problem.model()
    fit(
        model,
        F.cross_entropy,
        problem.data,
        weight_decay=problem.weight_decay,
        preconditioner=preconditioner,
    )
    assert model(problem.x).mean(1).abs().max() < 1e-2
    assert problem.gap(model) < 1e-5
