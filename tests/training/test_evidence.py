"""A status needs evidence, at any size and for any kind of model."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import nn

from tests.harsh import Harsh
from tests.helpers import run
from tests.problems import make_problem
from torch_newton_cg import ConvergenceWarning, FiniteSum, NewtonCG, Status, fit
from torch_newton_cg.linear import float64 as precise
from torch_newton_cg.method.step import Ending
from torch_newton_cg.sklearn import NewtonCGClassifier
from torch_newton_cg.solvers import direct

BCE = F.binary_cross_entropy_with_logits


def visits(rows=1500, extra=2):
    """The signal is a visit's length, which only its two timestamps give."""
    rng = np.random.default_rng(0)
    arrival, hours = rng.uniform(1.6e9, 1.62e9, rows), rng.gamma(2, 1, rows)
    x = np.c_[arrival, arrival + 3600 * hours, rng.normal(size=(rows, extra))].astype("float32")
    y = (hours + rng.logistic(size=rows) > 2).astype("float32")[:, None]
    return Harsh("binary", x, y, None, 1, 0.0, 1e-6, False, True, "zero")


def assert_optimal(problem):
    status, weight, bias = problem.solve()
    assert status is Status.CONVERGED
    assert problem.false_status(status, weight, bias) is None


@pytest.mark.parametrize("tuned", [True, False])
def test_timestamps_in_float32(tuned):
    assert_optimal(replace(visits(), tuned=tuned))


def test_weighted_rows_are_checked_under_a_loss_that_refuses_mixed_dtypes():
    assert_optimal(replace(visits(300), kind="huber", weights=1 + np.arange(300) % 3, tuned=False))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_head_too_large_to_factor(monkeypatch, sparse):
    monkeypatch.setattr(precise, "FACTOR_FLOPS", 0)
    monkeypatch.setattr(precise, "WHITENED_SPARSE_COLUMNS", 16)
    rng = np.random.default_rng(0)
    year, level = rng.integers(1980, 2024, 6000), rng.integers(80, size=6000)
    x = np.c_[year[:, None] ** np.arange(1.0, 4), np.eye(80)[level]]
    y = (np.cos(year / 9) + level / 40 + rng.normal(size=6000))[:, None]
    assert_optimal(Harsh("ridge", x, y, None, 1, 0.0, 1e-6, sparse, True, "random"))


@pytest.mark.parametrize("as_closure", [False, True])
def test_a_model_of_bare_parameters_is_checked_too(as_closure):
    class Bare(nn.Module):
        def __init__(self):
            super().__init__()
            self.w, self.b = nn.Parameter(torch.zeros(1, 4)), nn.Parameter(torch.zeros(1))

        def forward(self, x):
            return (x @ self.w.T).float() + self.b

    problem, model = visits(), Bare()
    x, y = torch.tensor(problem.x), torch.tensor(problem.y)
    objective = (lambda: BCE(model(x), y)) if as_closure else FiniteSum(model, BCE, (x, y))
    report = run(NewtonCG(model.parameters()), objective, 200)[-1]
    gap = problem.value(model.w.detach().numpy(), model.b.detach().numpy()) / problem.optimum() - 1
    assert gap < (1e-5 if report.status is Status.CONVERGED else 1e-3)
    assert report.status in (Status.CONVERGED, Status.STALLED)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_ordinary_head_pays_for_no_float64(monkeypatch, sparse):
    monkeypatch.delattr(precise.PreciseHead, "value")
    problem = make_problem("multiclass", rows=5000)
    x = scipy.sparse.csr_matrix(problem.x) if sparse else problem.x
    assert fit(problem.model(), F.cross_entropy, (x, problem.y), weight_decay=1e-4).converged


@pytest.mark.parametrize("loss_fn", [F.l1_loss, lambda z, y: F.relu(1 - z * y.sign()).mean()])
def test_a_kink_is_named(loss_fn):
    x = torch.randn(300, 6)
    with pytest.warns(ConvergenceWarning, match="not smooth"):
        fit(nn.Linear(6, 1), loss_fn, (x, x[:, :1] + torch.randn(300, 1)), weight_decay=1e-3)


def test_inference_mode_trains_or_names_the_parameters():
    problem = make_problem("multiclass")
    model = problem.model()
    with torch.inference_mode():
        data = problem.x * 1, problem.y * 1
        fit(model, F.cross_entropy, data, weight_decay=problem.weight_decay, tuned=False)
        with pytest.raises(ValueError, match="created under inference_mode"):
            fit(problem.model(), F.cross_entropy, data)
    assert problem.gap(model) < 1e-5


def test_a_finished_run_goes_on_under_another_activation():
    problem, activation = make_problem("multiclass"), nn.Sequential(nn.Tanh())
    model = nn.Sequential(activation, problem.model())
    optimizer = NewtonCG(model.parameters(), weight_decay=0.01)
    run(optimizer, FiniteSum(model, F.cross_entropy, problem.data))
    activation[0] = nn.ReLU()
    assert len(run(optimizer, FiniteSum(model, F.cross_entropy, problem.data))) > 2


def test_a_masked_gradient_holds_its_entries_through_a_new_solve():
    problem = visits()
    model = nn.Linear(4, 1)
    model.weight.data[:, :2] = 0
    model.weight.register_hook(lambda gradient: gradient * torch.tensor([1.0, 1, 1, 0]))
    held = model.weight[0, 3].item()
    assert fit(model, BCE, (problem.x, problem.y)).converged
    assert model.weight[0, 3] == held


@pytest.mark.parametrize(("weight", "ending"), [(-10, Ending.KINK), (-100, Ending.STUCK)])
def test_a_search_that_fails_on_saturated_logits_shows_no_kink(monkeypatch, weight, ending):
    problems, minimise = [], direct.minimise
    monkeypatch.setattr(
        direct, "minimise", lambda *args: problems.append(args[0]) or minimise(*args)
    )
    rows = np.arange(50)
    NewtonCGClassifier(np.inf, fit_intercept=False).fit(1 + rows[:, None] / 5000, rows % 2)

    monkeypatch.setattr(direct, "_search", lambda problem, here, step, noise: (here, False))
    start = problems[0].value(torch.tensor([weight], dtype=torch.float64))
    assert minimise(problems[0], start, 1e-6)[0] is ending
