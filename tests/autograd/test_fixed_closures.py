import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import least_squares
from torch import nn

from benchmarks.curves import CURVES
from examples.models import PoissonEquation
from tests.helpers import run
from torch_newton_cg import FiniteSum, NewtonCG, parts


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
    # A sum's terms may come in any order.
    np.testing.assert_allclose(np.sort(p.detach()), np.sort(expected), rtol=1e-6)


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


DESIGN = torch.randn(60, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
DESIGN = DESIGN.cumsum(1)  # Correlated columns, so that a Newton step mixes them.
TARGET = DESIGN.sin().sum(1)


@pytest.mark.parametrize("mask", ["hook", "in place"])
def test_masked_weights_stay_and_the_others_reach_their_optimum(mask):
    p, free = nn.Parameter(torch.zeros(4, dtype=torch.float64)), torch.tensor([1, 0, 1, 1]).bool()
    if mask == "hook":
        p.register_hook(lambda gradient: gradient * free)

    def closure():
        loss = F.mse_loss(DESIGN @ p, TARGET)
        loss.backward()
        p.grad *= free
        return loss

    run(NewtonCG([p]), closure if mask == "in place" else lambda: F.mse_loss(DESIGN @ p, TARGET))
    assert p[1] == 0
    torch.testing.assert_close(p[free], DESIGN[:, free].pinverse() @ TARGET)


def test_backward_fills_other_gradients_and_zero_grad_drops_a_loss():
    p, other = (nn.Parameter(torch.ones(n, dtype=torch.float64)) for n in (4, 1))
    optimizer = NewtonCG([p], batches="fixed")

    def closure():
        p.exp().sum().backward()
        p.grad = other.grad = None
        loss = F.mse_loss(DESIGN @ p, TARGET) + 3 * other.sum()
        loss.backward()
        return loss

    run(optimizer, closure)
    torch.testing.assert_close(p.detach(), DESIGN.pinverse() @ TARGET)
    assert other.grad == 3


def test_a_group_at_lr_0_stays_and_the_largest_lr_is_the_longest_step():
    model = nn.Linear(4, 1, dtype=torch.float64)
    bias, groups = (
        model.bias.item(),
        [{"params": [model.bias], "lr": 0}, {"params": [model.weight]}],
    )
    reports = run(NewtonCG(groups, lr=0.5), lambda: F.mse_loss(model(DESIGN)[:, 0], TARGET), 60)
    assert model.bias == bias
    assert max(report.step_length for report in reports) == 0.5
    expected = DESIGN.pinverse() @ (TARGET - bias)
    torch.testing.assert_close(model.weight[0], expected, atol=1e-3, rtol=0)


def test_a_loss_that_is_changed_in_place_takes_the_same_steps():
    ends = []
    for add, divide in ((torch.add, torch.div), (torch.Tensor.add_, torch.Tensor.div_)):
        p = nn.Parameter(torch.ones(4, dtype=torch.float64))

        def closure(p=p, add=add, divide=divide):
            return divide(add(F.mse_loss(DESIGN @ p, TARGET), p.square().sum()), 100)

        run(NewtonCG([p]), closure, 3)
        ends.append(p.detach())
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("batches", ["auto", "fixed"])
def test_a_weighted_l1_loss_keeps_its_weight(batches):
    p = nn.Parameter(torch.ones(4, dtype=torch.float64))

    def closure():
        return F.l1_loss(DESIGN @ p, TARGET, weight=TARGET.square())

    assert closure().item() == pytest.approx(NewtonCG([p], batches=batches).step(closure).item())


@pytest.mark.parametrize("finite_sum", [False, True])
def test_a_trial_outside_the_domain_is_rejected(finite_sum):
    model, refusals = nn.Linear(1, 1, bias=False), []
    nn.init.constant_(model.weight, 30.0)
    x, y = torch.ones(8, 1), torch.full((8, 1), 2.0)

    def loss_fn(rate, y):
        refusals.append(bool((rate <= 0).any()))
        return -torch.distributions.Exponential(rate).log_prob(y).mean()

    objective = FiniteSum(model, loss_fn, (x, y)) if finite_sum else lambda: loss_fn(model(x), y)
    run(NewtonCG(model.parameters(), damping=parts.NoDamping()), objective)
    assert any(refusals)
    assert model.weight.item() == pytest.approx(0.5, rel=1e-2)


def test_a_forward_pass_outside_a_fixed_closure_is_refused():
    model = nn.Linear(4, 1, dtype=torch.float64)
    output = model(DESIGN)[:, 0]
    with pytest.raises(TypeError, match="inside the closure"):
        NewtonCG(model.parameters(), batches="fixed").step(lambda: F.mse_loss(output, TARGET))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Sequential(nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 9, 3, padding="same")),
        lambda: nn.LazyLinear(40),
        lambda: torch.jit.trace(nn.Linear(4, 40), DESIGN.float()),
    ],
)
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_unusual_layers_are_analysed(make):
    model = make()
    optimizer = NewtonCG(model.parameters(), batches="fixed")
    reports = run(optimizer, lambda: model(DESIGN.float()).square().mean(), 8)
    assert reports[-1].loss < reports[0].loss / 100


@pytest.mark.parametrize("seed", [107, 119, 127])
def test_a_sigmoid_that_starts_on_its_plateau_finds_the_way_out(seed):
    curve = CURVES["sigmoid"]
    residuals, p = curve.residuals(seed), nn.Parameter(curve.far_start(seed))
    run(NewtonCG([p]), lambda: residuals(p).square().mean(), 40)
    torch.testing.assert_close(p.detach(), p.new_tensor(curve.truth), rtol=0.02, atol=0)
