"""The default on tall data, where early iterations read only samples."""

from dataclasses import replace

import pytest
import torch

from tests.problems import LOSSES, make_problem
from torch_newton_cg import Status, fit

pytestmark = pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")


def solve(problem, **options):
    model = problem.model()
    result = fit(model, problem.loss_fn, problem.data, weight_decay=problem.weight_decay, **options)
    return result, problem.gap(model)


@pytest.mark.parametrize("kind", ["binary", "multiclass"])
@pytest.mark.parametrize("ordered", [False, True])
def test_less_than_one_pass(kind, ordered):
    problem = make_problem(kind, rows=600_000, width=5, classes=3)
    if ordered:
        order = problem.y.flatten().argsort()
        problem = replace(problem, x=problem.x[order], y=problem.y[order])
    result, gap = solve(problem, tol=1e-3, max_passes=1)
    assert result.converged
    assert result.passes < 1
    assert gap < 1e-3
    assert all(report.loss_is_estimate for report in result.history)


def test_cost_follows_accuracy_and_not_the_rows():
    rows = [
        solve(make_problem("binary", rows=n), tol=1e-2)[0].passes * n for n in (100_000, 1_000_000)
    ]
    assert rows[1] < 2 * rows[0]


@pytest.mark.parametrize("tuned", [True, False])
def test_values_become_exact_as_the_samples_fill(tuned):
    result, gap = solve(make_problem("binary", rows=100_000), tuned=tuned)
    first, last = result.history[0], result.history[-1]
    assert (first.loss_is_estimate, last.loss_is_estimate) == (True, False)
    assert first.passes < 0.5
    assert gap < 1e-5


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("kind", LOSSES)
def test_a_few_huge_rows_do_not_fool_it(kind, tuned):
    problem = make_problem(kind, rows=60_000, classes=3)
    problem.x[:3] *= 3000
    problem.y[:3] = problem.y[3:6]
    result, gap = solve(problem, tol=1e-3, tuned=tuned)
    assert result.converged
    assert gap < 1e-2


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("budget", [0.001, 0.1, 0.7, 1, 2.5, 6])
def test_max_passes_counts_every_row_and_is_never_overrun(budget, paper):
    problem, seen = make_problem("binary", rows=50_000), []
    result, _ = solve(problem, tol=1e-12, max_passes=budget, paper=paper)
    assert result.status is Status.MAX_PASSES
    assert result.passes <= budget

    def counted(max_passes):
        model, seen[:] = problem.model(), []
        model.register_forward_hook(lambda _module, _inputs, output: seen.append(len(output)))
        options = {"paper": paper, "tuned": False, "max_passes": max_passes}
        return fit(model, lambda z, y: 2 * problem.loss_fn(z, y), problem.data, **options)

    counted(1e-9)
    set_up = sum(seen)  # The checks of the model and the loss are not counted.
    result = counted(budget)
    assert set_up < 1000
    assert sum(seen) - set_up <= result.passes * 50_000 + 0.5 <= budget * 50_000 + 1


def test_a_sampled_step_into_overflow_is_taken_back():
    problem = make_problem("poisson", rows=400_000, width=2, seed=1)
    problem.x[0] = 1e4 * torch.linalg.lstsq(problem.x, problem.y - problem.y.mean()).solution[:, 0]
    result, gap = solve(problem, tuned=False)
    assert any(report.accepted and not report.cg_iterations for report in result.history)
    assert result.converged
    assert gap < 1e-5
