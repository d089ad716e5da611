import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch import nn

from benchmarks.curves import CURVES
from examples.models import PoissonEquation
from tests.helpers import run
from torch_newton_cg import NewtonCG


@pytest.mark.parametrize("name", CURVES)
def test_curve_fits_match_scipy_to_six_digits(name):
    curve = CURVES[name]
    residuals = curve.residuals()
    expected = least_squares(
        lambda p: residuals(torch.tensor(p)).numpy(),
        curve.truth,
        lambda p: torch.autograd.functional.jacobian(residuals, torch.tensor(p)).numpy(),
        x_scale=np.abs(curve.truth),
        **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
    ).x
    p = nn.Parameter(torch.tensor(curve.start, dtype=torch.float64))
    optimizer = NewtonCG([p])
    run(optimizer, lambda: residuals(p).square().mean(), 200)
    assert optimizer.converged
    np.testing.assert_allclose(p.detach(), expected, rtol=1e-6)


@pytest.mark.parametrize("curvature", ["hessian", "gauss-newton"])
@pytest.mark.parametrize("size", [2, 50])
def test_rosenbrock_and_steps_after_convergence(size, curvature):
    x = nn.Parameter(torch.tensor([-1.2, 1.0], dtype=torch.float64).repeat(size // 2))
    optimizer = NewtonCG([x], curvature=curvature)

    def closure():
        return (100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2).sum()

    run(optimizer, closure, 150)
    solution = x.detach().clone()
    torch.testing.assert_close(solution, torch.ones_like(x))
    for _ in range(5):
        assert optimizer.step(closure).isfinite()
        assert optimizer.converged
        assert torch.equal(x, solution)


def test_negative_curvature_leads_downhill():
    x = nn.Parameter(torch.tensor([0.01, -0.02, 0.3]))
    optimizer = NewtonCG([x])
    run(optimizer, lambda: x.cos().sum())
    assert optimizer.converged
    torch.testing.assert_close(x.cos().detach(), -torch.ones(3))


def test_a_new_fixed_objective_reopens_the_run():
    x = nn.Parameter(torch.zeros(3))
    optimizer = NewtonCG([x])
    for target in (1.0, -2.0):
        run(optimizer, lambda target=target: (x - target).cosh().sum())
        assert optimizer.converged
        torch.testing.assert_close(x.detach(), torch.full((3,), target), atol=1e-3, rtol=0)


def test_a_physics_informed_network():
    equation = PoissonEquation(width=10, side=8)
    run(NewtonCG(equation.parameters()), equation.loss, 120)
    points = torch.rand(200, 2, dtype=torch.float64)
    assert (equation.u(points)[:, 0] - equation.solution(points)).abs().max() < 0.02
