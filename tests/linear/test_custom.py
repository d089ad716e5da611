"""Losses without a family."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.svm import LinearSVC
from torch import nn

from tests.helpers import flat
from tests.problems import make_problem
from torch_newton_cg import fit, losses

RIDGE, CLASSES = (make_problem(kind, dtype=torch.float64) for kind in ("ridge", "multiclass"))


def margins(z, y):
    misses = (0.5 - z.gather(1, y[:, None]) + z).relu().square()
    return ((misses.sum(1) - 0.25) * (1 + y) / 4).mean()


def focal(z, y):
    log_p = z.log_softmax(1).gather(1, y[:, None])
    return (-((1 - log_p.exp()) ** 2) * log_p).mean()


@pytest.mark.parametrize(
    ("problem", "loss_fn"),
    [
        (RIDGE, lambda z, y: (z - y).square().log1p().mean()),
        (RIDGE, lambda z, y: ((z.squeeze() - y.squeeze()) ** 4).mean()),
        (RIDGE, lambda z, y: -torch.distributions.Normal(z, 2.0).log_prob(y).mean()),
        (CLASSES, focal),
        (CLASSES, margins),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_both_paths_agree(problem, loss_fn, weighted):
    options = {"weight_decay": 0.01, "tol": 1e-12}
    options["sample_weight"] = torch.arange(400) % 3 if weighted else None
    tuned, plain = (
        fit(problem.model(), loss_fn, problem.data, tuned=t, **options) for t in (True, False)
    )
    assert tuned.tuned
    assert tuned.loss == pytest.approx(plain.loss, rel=1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda model: lambda z, y: F.mse_loss(z, y) + model.weight.square().sum(),
        lambda model: lambda z, y: F.mse_loss(z, y).sqrt(),
        lambda model: lambda z, y: F.mse_loss(z, y) + z.var(),
    ],
)
def test_a_loss_of_more_than_single_rows_goes_through_autograd(make):
    model = RIDGE.model("random")
    result = fit(model, make(model), RIDGE.data)
    assert not result.tuned
    assert result.loss == pytest.approx(make(model)(model(RIDGE.x), RIDGE.y).item())


def test_a_float32_constant_survives_float64_work():
    problem, mixing = make_problem("multiclass"), torch.eye(4) + 0.1
    result = fit(
        problem.model(), lambda z, y: F.cross_entropy(z @ mixing, y), problem.data, l1=0.01
    )
    assert result.converged


def test_multi_margin_matches_its_formula():
    built_in = nn.MultiMarginLoss(2, 0.5, torch.arange(1.0, 5).double())
    models = CLASSES.model(), CLASSES.model()
    for model, loss_fn in zip(models, (built_in, margins), strict=True):
        fit(model, loss_fn, CLASSES.data, weight_decay=0.01, tol=1e-14)
    torch.testing.assert_close(*(model.weight for model in models), atol=1e-6, rtol=0)


def test_the_squared_hinge_matches_liblinear():
    problem = make_problem("binary", "plain", torch.float64)
    model, data = problem.model(), (problem.x, 2 * problem.y - 1)
    fit(model, losses.SquaredHingeLoss(), data, weight_decay=1 / 400, penalize_bias=True, tol=1e-14)
    peer = LinearSVC(dual=False, tol=1e-14, max_iter=10**5).fit(problem.x, problem.y[:, 0])
    assert flat(model).tolist() == pytest.approx([*peer.coef_[0], *peer.intercept_], rel=1e-5)
