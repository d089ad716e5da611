"""The length of the batch step, with and without a closure."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.batch.common import BATCHES, X, Y, accuracy, train
from tests.helpers import as_function, flat, mlp
from torch_newton_cg import NewtonCG
from torch_newton_cg.batch.watch import Watch

BOTH = pytest.mark.parametrize("bare", [False, True])


@BOTH
@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1.0, 30.0])
def test_the_rate_suits_weights_of_any_size(scale, bare):
    model, truth = nn.Linear(8, 2, bias=False), torch.randn(8, 2)
    nn.init.zeros_(model.weight)
    batches = [(x / scale, x @ truth + 0.1 * torch.randn(32, 2)) for x in torch.randn(250, 32, 8)]
    train(model, None, 1, F.mse_loss, batches, bare)
    assert (model.weight.T / scale - truth).norm() < 0.1 * truth.norm()


@BOTH
def test_noise_does_not_end_the_search_at_a_tiny_rate(bare):
    model, x = mlp(8, 32, 1, activation=nn.ReLU), torch.randn(600, 2, 8)
    batches = list(zip(x, x[..., :1] + 2 * torch.randn(600, 2, 1), strict=True))
    train(model, None, 1, F.mse_loss, batches, bare)
    assert F.mse_loss(model(x), x[..., :1]) < 0.5


@BOTH
def test_scaling_the_loss_changes_no_step(bare):
    ends, batches = [], [(x.double(), y) for x, y in BATCHES]
    for scale in (1.0, 2.0**-24, 2.0**20):
        torch.manual_seed(0)
        model = mlp(16, 20, 3, dtype=torch.float64)
        train(model, None, 4, lambda z, y, c=scale: c * F.cross_entropy(z, y), batches, bare)
        ends.append(flat(model))
    torch.testing.assert_close(ends[1:], [ends[0]] * 2, atol=1e-5, rtol=0)


@pytest.mark.parametrize("constant", [-50.0, -0.5, 1000.0])
def test_a_constant_in_the_loss_does_no_harm(constant):
    model = mlp(16, 32, 3)
    train(model, loss_fn=lambda z, y: F.cross_entropy(z, y) + constant)
    assert accuracy(model) > 0.85


def test_a_probe_measures_the_gauss_newton_matrix():
    model, x = mlp(16, 5, 3, dtype=torch.float64), X.double()
    direction = {p: torch.randn_like(p) for p in model.parameters()}
    watch = Watch(list(direction), lambda: direction, keeps_gradient=False)
    watch.run(lambda: F.cross_entropy(model(x), Y).backward())
    u = torch.cat([piece.flatten() for piece in direction.values()])
    z, move = torch.func.jvp(as_function(model, lambda z, _: z, x, Y), (flat(model),), (u,))
    _, product = torch.autograd.functional.hvp(lambda z: F.cross_entropy(z, Y), z, move)
    assert watch.curvature == pytest.approx((move * product).sum().item())


def test_hessian_products_shorten_the_search():
    rates = []
    for bare in (False, True):
        torch.manual_seed(0)
        report = train(nn.Linear(16, 3), None, 1, batches=BATCHES[:4], bare=bare).report
        assert math.isnan(report.curvature) is bare
        rates.append(report.rate)
    assert rates[0] > 1.5 * rates[1]


def test_without_a_schedule_the_noise_averages_out():
    labels = torch.where(torch.rand(512) < 0.3, torch.randint(3, (512,)), Y)
    batches, model = list(zip(X.split(16), labels.split(16), strict=True)), nn.Linear(16, 3)
    optimizer = train(model, epochs=3, batches=batches, bare=True)
    early = optimizer.report.rate
    train(model, optimizer, 40, batches=batches, bare=True)
    assert optimizer.report.rate < early / 3


def test_each_groups_lr_multiplies_its_step():
    parameters = [nn.Parameter(torch.zeros(3, 3, dtype=torch.float64)) for _ in range(3)]
    optimizer = NewtonCG(
        {"params": [p], "lr": lr} for p, lr in zip(parameters, (0.0, 0.25, 1.0), strict=True)
    )
    for gradient in torch.randn(20, 3, 3, dtype=torch.float64):
        for p in parameters:
            p.grad = gradient
        optimizer.step()
    assert not parameters[0].any()
    assert parameters[2].all()
    torch.testing.assert_close(4 * parameters[1], parameters[2])


def test_an_unfrozen_backbone_begins_a_new_search():
    model = mlp(16, 64, 3)
    optimizer = train(model, NewtonCG(model[2].parameters()), bare=True)
    found = optimizer.report.rate
    optimizer.add_param_group({"params": model[0].parameters()})
    assert train(model, optimizer, 1, batches=BATCHES[:1], bare=True).report.rate < found / 3
    train(model, optimizer, bare=True)
    assert accuracy(model) > 0.9
