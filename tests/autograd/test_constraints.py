"""A fixed closure that cannot go on says so, and one that clamps reaches its bounded optimum."""

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.curves import CURVES
from tests.helpers import run
from torch_newton_cg import NewtonCG, Status


def least_squares(seed, dtype=torch.float64):
    torch.manual_seed(seed)
    matrix = (torch.randn(40, 8) + torch.randn(40, 1)).to(dtype)
    return (
        matrix,
        matrix @ torch.randn(8, dtype=dtype),
        nn.Parameter(torch.zeros(8, dtype=dtype) + seed / 9),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(5))
def test_a_box_is_reached(seed, dtype):
    matrix, target, p = least_squares(seed, dtype)

    def closure():
        p.data.clamp_(0, 0.7)
        return (matrix @ p - target).square().sum() / 2

    assert run(NewtonCG([p]), closure, 100)[-1].status is Status.CONVERGED
    best = scipy.optimize.lsq_linear(matrix.double(), target.double(), (0, 0.7), "bvls").cost
    assert 0 <= p.min() <= p.max() <= 0.7
    assert closure().item() == pytest.approx(best, rel=1e-5)


def on_a_sphere(p, loss):
    p.data = F.normalize(p.data + (not p.any()), dim=0)
    return loss()


@pytest.mark.parametrize(
    "spoil",
    [
        on_a_sphere,
        lambda p, loss: loss() + 30 * p.abs().sum(),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_closure_that_goes_nowhere_says_so(spoil, seed):
    matrix, target, p = least_squares(seed)
    reports = run(
        NewtonCG([p]), lambda: spoil(p, lambda: (matrix @ p - target).square().sum()), 200
    )
    assert reports[-1].status is Status.NOT_SMOOTH


def test_far_starts_seldom_end_short():
    short = 0
    for name in ("exponentials", "rational", "sigmoid", "two rates", "enzyme", "growth"):
        for seed in range(4):
            curve = CURVES[name]
            residuals, p = curve.residuals(seed), nn.Parameter(curve.far_start(seed))
            report = run(NewtonCG([p]), lambda r=residuals, p=p: r(p).square().mean(), 200)[-1]
            short += report.loss > 1.001 * residuals(p.new_tensor(curve.truth)).square().mean()
    assert short <= 1


@pytest.mark.parametrize("seed", [114, 115])
def test_a_start_worse_than_its_far_multiples_is_not_said_to_have_no_minimiser(seed):
    curve = CURVES["thermistor"]
    residuals, p = curve.residuals(seed), nn.Parameter(curve.far_start(seed))
    report = run(NewtonCG([p]), lambda: residuals(p).square().mean(), 300)[-1]
    assert report.status is Status.CONVERGED
    assert report.loss <= residuals(p.new_tensor(curve.truth)).square().mean()


def test_a_step_into_an_overflowing_gradient_is_halved():
    p = nn.Parameter(torch.ones(40))

    def closure():  # Beyond 9 the last term is 0, with a gradient of NaN.
        return (p - 10).square().mean() + (1 / (1 + (10 * p).exp())).mean()

    run(NewtonCG([p]), closure, 12)
    assert 8 < p.min() <= p.max() <= 10
