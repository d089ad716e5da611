"""Bad input gets an error that names the cause, and the parameters stay as they were."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import flat, mlp, run
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, NewtonCG, fit, parts

ROWS = 20_000  # Enough for the first gradient to be sampled.


def spoiled(tensor, value, row=12_345):
    tensor = tensor.clone()
    tensor[row] = value
    return tensor


X = torch.randn(ROWS, 3, generator=torch.Generator().manual_seed(0))
LABELS = (X[:, 0] + X[:, 1].sin() * X[:, 2] > 0).long()
COLUMN = LABELS.float()[:, None]
BINARY = F.binary_cross_entropy_with_logits


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize(
    ("outputs", "loss_fn", "data", "message"),
    [
        (2, F.cross_entropy, (X[:0], LABELS[:0]), "empty"),
        (2, F.cross_entropy, (X, LABELS[:-1]), "same length"),
        (2, F.cross_entropy, X, "tuple"),
        (2, F.cross_entropy, (X,), "no target"),
        (2, F.cross_entropy, (X, spoiled(LABELS, 2)), "Row 12345 has the label 2.*0 to 1"),
        (2, F.cross_entropy, (X, spoiled(LABELS, -1, row=0)), "Row 0 has the label -1"),
        (2, F.cross_entropy, (X, LABELS * 0 - 100), "No row counts"),
        (1, BINARY, (X, 2 * COLUMN - 1), "label -1.*from 0 to 1"),
        (1, BINARY, (X, spoiled(COLUMN, math.nan)), "Row 12345 of the targets"),
        (2, F.cross_entropy, (spoiled(X, math.nan), LABELS), "Row 12345 of the (features|inputs)"),
        (2, F.cross_entropy, (spoiled(X, math.inf), LABELS), "Row 12345 of the (features|inputs)"),
        (2, nn.CrossEntropyLoss(reduction="none"), (X, LABELS), "scalar"),
        (2, nn.CrossEntropyLoss(reduction="sum"), (X, LABELS), "is a sum"),
        (1, lambda z, y: (z - y).square().sum(), (X, COLUMN), "is a sum"),
        (1, lambda z, y: F.mse_loss(z, y).item(), (X, COLUMN), "as a tensor"),
        (1, nn.MSELoss, (X, COLUMN), "instance"),
        (1, F.mse_loss, (X, COLUMN[:, 0]), "broadcast"),
        (1, BINARY, (X, COLUMN[:, 0]), "unsqueeze"),
        (1, F.poisson_nll_loss, (X, COLUMN[:, 0]), "broadcast"),
        (1, lambda z, y: ((z - y) ** 2).mean(), (X, COLUMN[:, 0]), "broadcast"),
        (1, lambda z, y: (z.square() + 1e3).exp().mean(), (X, COLUMN), "holds no NaN.*overflows"),
    ],
)
@pytest.mark.filterwarnings("ignore:Using a target size")
def test_wrong_data(outputs, loss_fn, data, message, tuned):
    model = nn.Linear(3, outputs)
    before = flat(model)
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, loss_fn, data, tuned=tuned)
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr"),
        ({"eps": -1}, "eps"),
        ({"rate": 0}, "rate"),
        ({"rate": (1e-2, 1e-3)}, "lowest, highest"),
        ({"rate": "auto"}, "rate"),
        ({"lr": math.nan}, "lr"),
        ({"weight_decay": -1}, "weight_decay"),
        ({"tol": "1e-4"}, "tol"),
        ({"seed": 1.5}, "seed"),
        ({"max_passes": 0}, "max_passes"),
        ({"batches": "many"}, "batches"),
        ({"curvature": "fisher"}, "curvature"),
        ({"forcing": 0.1}, "ConstantForcing"),
        ({"line_search": parts.Armijo}, "line_search"),
        ({"betas": (0.9, 1.0)}, "betas"),
        ({"betas": 0.9}, "betas"),
    ],
)
def test_wrong_options_fail_at_construction(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        NewtonCG(nn.Linear(2, 2).parameters(), **options)


def test_what_newton_cg_cannot_train_is_refused():
    with pytest.raises(TypeError, match="view_as_real"):
        NewtonCG(nn.Linear(2, 2, dtype=torch.cfloat).parameters())
    for name, value in {"lr": 0, "rate": 0.1, "maximize": True}.items():
        with pytest.raises(ValueError, match=name):
            fit(nn.Linear(3, 2), F.cross_entropy, (X, LABELS), **{name: value})
    with pytest.raises(TypeError, match="float32"):
        fit(nn.Linear(3, 2).half(), F.cross_entropy, (X.half(), LABELS))
    model = nn.Linear(3, 2)
    optimizer = NewtonCG(model.parameters(), weight_decay=0.1, decoupled_weight_decay=True)
    with pytest.raises(ValueError, match="decoupled_weight_decay=False"):
        optimizer.step(FiniteSum(model, F.cross_entropy, (X, LABELS)))


def test_a_nan_parameter_is_named():
    model = nn.Linear(3, 2)
    nn.init.constant_(model.bias, math.nan)
    with pytest.raises(ValueError, match="A parameter already holds"):
        fit(model, F.cross_entropy, (X, LABELS))


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("closure", [False, True])
def test_a_step_is_all_or_nothing(error, closure):
    problem = make_problem("multiclass")

    def train(fail_at):
        torch.manual_seed(0)
        model, calls, failures = (
            nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.1), mlp(8, 5, 4)),
            [],
            0,
        )

        def loss_fn(output, target):
            calls.append(1)
            if len(calls) == fail_at:
                raise error
            return F.cross_entropy(output, target)

        objective = FiniteSum(model, loss_fn, problem.data)
        optimizer = NewtonCG(model.parameters())
        while not optimizer.report or optimizer.report.iteration < 2:
            before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
            try:
                optimizer.step(
                    (lambda: loss_fn(model(problem.x), problem.y)) if closure else objective
                )
            except error:
                failures += 1
                torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
        assert failures == (fail_at > 0)
        return model.state_dict(), len(calls)

    expected, calls = train(fail_at=0)
    for fail_at in range(1, calls + 1):
        torch.testing.assert_close(train(fail_at)[0], expected, rtol=0, atol=0)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_non_finite_trial_is_rejected(bad):
    x = nn.Parameter(torch.zeros(2))
    optimizer = NewtonCG.paper([x], batches="fixed")

    def closure():
        return (x - 3).square().sum() + (bad if x.max() > 1.2 else 0)

    reports = run(optimizer, closure, 2)
    assert [report.accepted for report in reports] == [False, False]
    assert not x.any()
    assert run(optimizer, closure, 1)[0].accepted
