import math

import numpy as np
import pytest
import torch

from tests.helpers import run
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, NewtonCG, parts
from torch_newton_cg.method.numerics.draws import (
    GrowingSample,
    inclusion_probabilities,
    systematic_draw,
)


def first_report(problem, **options):
    model = problem.model()
    optimizer = NewtonCG.paper(model.parameters(), seed=0, **options)
    return run(optimizer, FiniteSum(model, problem.loss_fn, problem.data), 1)[0]


def test_sizes_follow_the_papers_formulas():
    problem = make_problem("binary", rows=200_000, width=3, dtype=torch.float64)
    report = first_report(
        problem,
        forcing=parts.ConstantForcing(0.5),
        gradient_sample=parts.BernsteinGradient(delta=0.2, shrink=0.7),
        hessian_sample=parts.BernsteinHessian(delta=0.05, accuracy=1.5),
    )
    # At zero every residual is 1/2 and every curvature 1/4.
    largest = float(problem.x.square().sum(1).max() + 1)
    kappa_g, kappa_h = math.sqrt(largest) / 2, largest / 4
    gamma = kappa_g * 0.7 ** (report.accuracy_rounds - 1)
    assert gamma <= 0.5 * report.grad_norm < gamma / 0.7 * 1.1
    ratio = kappa_g / gamma
    assert report.gradient_sample_size == math.ceil(4 * ratio * (ratio + 1 / 3) * math.log(5 / 0.2))
    ratio = kappa_h / (1.5 * 0.5)
    assert report.hessian_sample_size == math.ceil(4 * ratio * (ratio + 1 / 3) * math.log(8 / 0.05))
    assert report.gradient_sample_size < 200_000


def test_the_accuracy_loop_computes_no_row_twice():
    problem = make_problem("binary", rows=50_000, width=3)
    report = first_report(problem, hessian_sample=parts.FixedSize(100))
    assert report.accuracy_rounds > 2
    # One pass for f with kappa_g, one for the trial.
    rows = 2 * 50_000 + report.gradient_sample_size + 100 * report.cg_iterations
    assert report.passes * 50_000 == pytest.approx(rows)


def test_the_accuracy_loop_ends_at_a_zero_gradient():
    model = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.zeros_(model.weight)
    data = torch.ones(1000, 1), torch.tensor([[1.0], [-1.0]]).repeat(500, 1)
    optimizer = NewtonCG.paper(model.parameters())
    optimizer.step(FiniteSum(model, torch.nn.MSELoss(), data))
    assert optimizer.converged
    assert optimizer.report.gradient_sample_size == 1000


@pytest.mark.parametrize(("rule", "size"), [(parts.FixedSize(77), 77), (parts.AllRows(), 400)])
def test_simple_rules(rule, size):
    report = first_report(make_problem("ridge"), gradient_sample=rule, hessian_sample=rule)
    assert (report.gradient_sample_size, report.hessian_sample_size) == (size, size)


@pytest.mark.parametrize(("total", "sizes"), [(20, (3, 8, 20)), (40_000, (2000, 4000))])
def test_a_growing_sample_is_nested_distinct_and_uniform(total, sizes):
    rng, counts = np.random.default_rng(0), np.zeros(10)
    for _ in range(40_000 // sizes[1]):
        sample = GrowingSample(total, rng)
        pieces = [sample.grow(size).rows.numpy() for size in sizes]
        assert len(set(np.concatenate(pieces))) == sum(map(len, pieces)) == sizes[-1]
        counts += np.bincount(pieces[1] * 10 // total, minlength=10)
    assert counts.std() < 0.04 * counts.mean()


def test_a_weighted_draw_is_unbiased():
    scores, rng = torch.rand(200, dtype=torch.float64) ** 4, np.random.default_rng(0)
    chances = inclusion_probabilities(scores, 50)
    assert float(chances.sum()) == pytest.approx(50, rel=0.02)
    drawn = torch.cat([systematic_draw(chances, rng.random()) for _ in range(2000)])
    torch.testing.assert_close(
        drawn.bincount(minlength=200).double() / 2000, chances, atol=0.04, rtol=0
    )


def test_a_draw_has_its_size_when_a_few_rows_hold_nearly_all_the_score():
    scores = torch.stack([torch.logspace(0, -30, 1000), (torch.arange(1000) < 10).float()])
    chances = inclusion_probabilities(scores, 300)
    assert chances.sum(1).tolist() == pytest.approx([300, 10], rel=0.02)
    assert chances.max() == 1


def test_a_draw_is_evenly_spread_across_its_spans(monkeypatch):
    monkeypatch.setattr("torch_newton_cg.method.numerics.draws.SPAN", 3)
    assert systematic_draw(torch.full((21,), 0.25), 0.9).tolist() == [3, 7, 11, 15, 19]
