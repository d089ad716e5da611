"""Hessian products on a sample of each row's classes, forced on whatever the problem's size."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.autograd.functional import hessian

from tests.helpers import as_function, ask_point, flat
from torch_newton_cg import FiniteSum, NewtonCG, fit, parts
from torch_newton_cg.core.protocols import Sample
from torch_newton_cg.kernels import native
from torch_newton_cg.linear.families import softmax
from torch_newton_cg.linear.features import fused
from torch_newton_cg.linear.hessian import curvature, thinned

pytestmark = pytest.mark.skipif(native.chosen == "torch", reason="Only the kernels skip zeros.")
ROWS, WIDTH, CLASSES = 1501, 5, 30


@pytest.fixture(autouse=True)
def drawn(monkeypatch):
    """Each thinned Hessian."""
    made = []
    monkeypatch.setattr(fused, "MOST_ROWS", 500)
    monkeypatch.setattr(softmax, "LEAN", 0.0)  # So that the matrix estimates the Hessian itself.
    for name, value in {"SMALLEST_PRODUCT": 0, "ROW_COST": 0, "PAIR_COST": 0.1}.items():
        monkeypatch.setattr(thinned, name, value)
    monkeypatch.setattr(
        curvature, "thinned", lambda *a: made.append(thinned.thinned(*a)) or made[-1]
    )
    return made


def clusters():
    """Classes from common to rare, and a model that tells them apart fairly well."""
    y = torch.multinomial(1 / torch.arange(1.0, CLASSES + 1), ROWS, replacement=True)
    y[:CLASSES] = torch.arange(CLASSES)
    means, model = 2 * torch.randn(CLASSES, WIDTH), nn.Linear(WIDTH, CLASSES)
    model.load_state_dict({"weight": means, "bias": -means.square().sum(1) / 2})
    return model.double(), (means[y] + torch.randn(ROWS, WIDTH)).double(), y


def dense_matrix(model, data, rough, **options):
    def columns(point):
        identity = torch.eye(len(flat(model)), dtype=torch.float64)
        curvature = point.curvature(Sample(ROWS), True).approximated(identity[0] * 0, rough)
        return torch.stack([curvature(column) for column in identity])

    return ask_point(FiniteSum(model, F.cross_entropy, data, **options), model, columns)


def test_few_pairs_give_a_close_semidefinite_matrix(drawn):
    model, *data = clusters()
    exact = hessian(as_function(model, F.cross_entropy, *data), flat(model))
    found = dense_matrix(model, data, rough=True)
    assert len(drawn[0].p) < ROWS * CLASSES / 4
    torch.testing.assert_close(found, found.T)
    assert torch.linalg.eigvalsh(found)[0] > -1e-12
    assert (found - exact).norm() < 0.03 * exact.norm()


def test_a_class_that_is_unlikely_everywhere_keeps_its_curvature():
    model, *data = clusters()
    model.bias.data[-1] -= 25
    exact = hessian(as_function(model, F.cross_entropy, *data), flat(model))
    assert dense_matrix(model, data, rough=True)[-1, -1] / exact[-1, -1] == pytest.approx(1, 0.2)


def test_rows_without_weight_are_left_out():
    model, x, y = clusters()
    exact = hessian(as_function(model, F.cross_entropy, x[:500], y[:500]), flat(model))
    found = dense_matrix(model, (x, y.where(torch.arange(ROWS) < 500, -100)), True)
    assert (found - exact).norm() < 0.05 * exact.norm()


def test_the_step_that_ends_a_run_has_all_pairs(drawn):
    model, *data = clusters()
    problem = FiniteSum(model, F.cross_entropy, data)
    optimizer, counts = NewtonCG(model.parameters(), weight_decay=1e-4), []
    while not optimizer.converged and len(counts) < 50:
        optimizer.step(problem)
        counts.append(len(drawn))
    assert optimizer.converged
    assert 0 < counts[-2] == counts[-1]


@pytest.mark.parametrize("preconditioner", [parts.Blocks, parts.Eigenbasis, parts.Diagonal])
@pytest.mark.parametrize(("bias", "dtype"), [(True, torch.float32), (False, torch.float64)])
def test_fits_reach_the_optimum(drawn, preconditioner, bias, dtype):
    (_, x, y), decay = clusters(), 1e-4
    peer = LogisticRegression(
        C=1 / (decay * ROWS), fit_intercept=bias, solver="newton-cg", tol=1e-10
    ).fit(x.numpy(), y.numpy())

    def objective(weight, logits):
        return float(F.cross_entropy(logits, y) + decay / 2 * weight.square().sum())

    model, options = nn.Linear(WIDTH, CLASSES, bias, dtype=dtype), {"weight_decay": decay}
    data = x.to(dtype), y
    assert fit(model, F.cross_entropy, data, preconditioner=preconditioner(), **options).converged
    assert drawn
    best = objective(*map(torch.tensor, (peer.coef_, peer.decision_function(x.numpy()))))
    model.double().requires_grad_(False)
    assert objective(model.weight, model(x)) == pytest.approx(best, rel=2e-6)
