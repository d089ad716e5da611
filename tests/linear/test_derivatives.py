"""Both oracles against torch's dense derivatives in float64."""

from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd.functional import hessian, jacobian

from tests.helpers import as_function, ask_point, flat, mlp
from torch_newton_cg import FiniteSum, losses
from torch_newton_cg.core.protocols import Sample

pytestmark = pytest.mark.usefixtures("on_both_paths")
ROWS = 300
WEIGHTS = torch.tensor([0.5, 2.0, 1.0], dtype=torch.float64)


def labels(ignored=None):
    y = torch.randint(3, (ROWS,))
    if ignored is not None:
        y[:70] = ignored  # More than a whole chunk.
    return y


def uniform(*shape):
    return torch.rand(ROWS, *shape, dtype=torch.float64)


CASES = {
    "cross-entropy": (nn.CrossEntropyLoss(), 3, labels),
    "class weights": (partial(F.cross_entropy, weight=WEIGHTS), 3, labels),
    "ignored": (nn.CrossEntropyLoss(), 3, lambda: labels(-100)),
    "all options": (
        nn.CrossEntropyLoss(WEIGHTS, ignore_index=1, label_smoothing=0.2),
        3,
        lambda: labels(1),
    ),
    "soft": (F.cross_entropy, 3, lambda: uniform(3).softmax(1)),
    "soft options": (nn.CrossEntropyLoss(WEIGHTS, label_smoothing=0.1), 3, lambda: uniform(3)),
    "binary": (nn.BCEWithLogitsLoss(), 1, lambda: uniform(1).round()),
    "hard multi-label": (nn.BCEWithLogitsLoss(), 3, lambda: uniform(3).round()),
    "multi-label": (nn.BCEWithLogitsLoss(WEIGHTS, pos_weight=WEIGHTS + 1), 3, lambda: uniform(3)),
    "squeezed": (
        lambda z, y: F.binary_cross_entropy_with_logits(z.squeeze(1), y.double()),
        1,
        lambda: labels().clamp(max=1),
    ),
    "squared": (nn.MSELoss(), 3, lambda: uniform(3)),
    "poisson": (nn.PoissonNLLLoss(full=True), 3, lambda: (5 * uniform(3)).round()),
    "gamma": (losses.GammaLoss(), 3, lambda: uniform(3) + 0.1),
    "tweedie": (losses.TweedieLoss(1.3), 3, lambda: (3 * uniform(3)).round()),
    "tweedie at 1": (losses.TweedieLoss(1), 1, lambda: (3 * uniform(1)).round()),
    "negative binomial": (losses.NegativeBinomialLoss(0.3), 3, lambda: (5 * uniform(3)).round()),
    "huber": (nn.HuberLoss(delta=0.4), 3, lambda: uniform(3)),
    "smooth l1": (nn.SmoothL1Loss(beta=0.4), 3, lambda: uniform(3)),
    "squared hinge": (losses.SquaredHingeLoss(), 3, lambda: 2 * uniform(3).round() - 1),
    "custom": (lambda z, y: (z - y).cosh().log().mean(), 3, lambda: uniform(3)),
    "custom, coupled": (lambda z, y: (z.logsumexp(1) - z[:, 0] * y).mean(), 3, uniform),
}


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_value_gradient_product_and_line(case, bias, tuned):
    loss_fn, outputs, targets = CASES[case]
    x, y = uniform(4) - 0.3, targets()
    model = nn.Linear(4, outputs, bias=bias, dtype=torch.float64)
    function, w = as_function(model, loss_fn, x, y), flat(model)
    vector, rows = torch.randn_like(w), Sample(ROWS)
    problem = FiniteSum(model, loss_fn, (x, y), tuned=tuned, batch_size=64)

    def question(point):
        products = [point.curvature(rows, gauss_newton)(vector) for gauss_newton in (True, False)]
        return point.gradient(rows), products, point.line(vector, rows)(0.3).mean

    gradient, products, change = ask_point(problem, model, question)
    assert problem.tuned is tuned
    assert gradient.loss == pytest.approx(float(function(w)), rel=1e-12)
    assert change == pytest.approx(float(function(w + 0.3 * vector) - function(w)), rel=1e-9)
    torch.testing.assert_close(gradient.value, jacobian(function, w))
    for product in products:
        torch.testing.assert_close(product, hessian(function, w) @ vector)


@pytest.mark.parametrize("budget", [0, 2**30])
@pytest.mark.parametrize("make", [lambda: nn.Linear(4, 3).double(), lambda: mlp(4, 5, 3).double()])
def test_a_sample_gives_the_derivatives_of_its_rows(make, budget):
    model, x, y, rows = make(), uniform(4), labels(), torch.arange(5, ROWS, 7)
    function, w = as_function(model, F.cross_entropy, x[rows], y[rows]), flat(model)
    vector, sample = torch.randn_like(w), Sample(len(rows), rows)
    problem = FiniteSum(model, F.cross_entropy, (x, y), batch_size=16, memory_budget=budget)
    gradient, product = ask_point(
        problem, model, lambda p: (p.gradient(sample), p.curvature(sample, False)(vector))
    )
    torch.testing.assert_close(gradient.value, jacobian(function, w))
    torch.testing.assert_close(product, hessian(function, w) @ vector)


@pytest.mark.parametrize(
    "loss_fn",
    [
        nn.CrossEntropyLoss(WEIGHTS, label_smoothing=0.1),
        lambda z, y: F.nll_loss(z.log_softmax(1), y),
        lambda z, y: ((z[:, 0] - y) ** 2).mean() + 3 * z[:, 1].square().mean(),
        lambda z, y: F.mse_loss(z[:, 0], z[:, 1] + y) / 2,
    ],
)
def test_gauss_newton_product_of_a_network(loss_fn):
    model, x, y = mlp(4, 5, 3, dtype=torch.float64), uniform(4)[:20], labels()[:20]
    w = flat(model)
    outputs = as_function(model, lambda z, _: z.flatten(), x, y)
    outer = hessian(lambda z: loss_fn(z.view(20, 3), y), outputs(w))
    vector, inner = torch.randn_like(w), jacobian(outputs, w)
    problem = FiniteSum(model, loss_fn, (x, y))
    product = ask_point(problem, model, lambda point: point.curvature(Sample(20), True)(vector))
    torch.testing.assert_close(product, inner.T @ outer @ inner @ vector)


def test_a_graph_is_built_once_for_all_products():
    model, calls = mlp(4, 5, 3, dtype=torch.float64), []
    model.register_forward_hook(lambda *_: calls.append(1))

    def question(point):
        curvature = point.curvature(Sample(ROWS), False)
        calls.clear()
        return [curvature(torch.randn_like(point.x)) for _ in range(3)]

    ask_point(FiniteSum(model, F.cross_entropy, (uniform(4), labels())), model, question)
    assert not calls


@pytest.mark.parametrize(
    "case",
    [
        "cross-entropy",
        "all options",
        "multi-label",
        "squared",
        "poisson",
        "gamma",
        "tweedie",
        "negative binomial",
        "huber",
        "squared hinge",
        "custom",
    ],
)
def test_kappa_bounds_every_row(case):
    loss_fn, outputs, targets = CASES[case]
    x, y, model = 3 * uniform(4), targets(), nn.Linear(4, outputs, dtype=torch.float64)
    samples = [Sample(1, torch.tensor([row])) for row in range(ROWS)]

    def question(point):
        units = torch.eye(len(point.x), dtype=torch.float64)
        gradient = max(float(point.gradient(sample).value.norm()) for sample in samples)
        hessians = (torch.stack(list(map(point.curvature(s), units))) for s in samples)
        curvature = max(float(torch.linalg.matrix_norm(matrix, 2)) for matrix in hessians)
        return gradient, curvature, point.kappa_g(False), point.kappa_g(True), point.kappa_h()

    gradient, curvature, loose, tight, kappa_h = ask_point(
        FiniteSum(model, loss_fn, (x, y)), model, question
    )
    assert loose >= tight == pytest.approx(gradient)
    assert curvature * (1 - 1e-12) <= kappa_h <= 2 * curvature


def test_rows_drawn_by_curvature_estimate_the_hessian():
    model, x, y = nn.Linear(4, 3, dtype=torch.float64), 6 * uniform(4) - 3, labels()
    vector, rng = torch.randn(15, dtype=torch.float64), np.random.default_rng(0)

    def question(point):
        draws = [point.curvature(point.rows_by_curvature(60, rng))(vector) for _ in range(400)]
        return torch.stack(draws).mean(0), point.curvature(Sample(ROWS))(vector)

    mean, exact = ask_point(FiniteSum(model, F.cross_entropy, (x, y)), model, question)
    assert (mean - exact).norm() < 0.04 * exact.norm()


@pytest.mark.parametrize("rare", [False, True])
def test_leverage_singles_out_a_huge_row_or_a_rare_feature(rare):
    x, model = torch.randn(9000, 4), nn.Linear(4, 1)
    if rare:
        x[:, 0] = 0.01 * (torch.arange(9000) == 777)
    else:
        x[777] = 30
    problem = FiniteSum(model, F.mse_loss, (x, torch.randn(9000, 1)))
    leverage = ask_point(problem, model, lambda point: point.head.leverage)
    assert leverage[777] > 100 * leverage.median()
    assert leverage.median() == pytest.approx(4, rel=0.3)
