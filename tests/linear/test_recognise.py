"""Any loss of single rows takes the tuned path. Either path gives the right answer."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.problems import make_problem
from torch_newton_cg import fit


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class Tempered(nn.CrossEntropyLoss):
    def forward(self, z, y):
        return super().forward(z / 3, y)


def hooked(module):
    module.register_forward_hook(lambda _module, _inputs, output: output / 2)
    return module


def frozen_bias():
    layer = nn.Linear(8, 4)
    layer.bias.requires_grad_(False)
    return layer


def lbfgs_optimum(model, loss_fn, x, y, weight_decay):
    model = copy.deepcopy(model).double()
    trained = [p for p in model.parameters() if p.requires_grad]
    optimizer = torch.optim.LBFGS(
        trained, max_iter=500, line_search_fn="strong_wolfe", tolerance_change=1e-14
    )

    def closure():
        optimizer.zero_grad()
        penalty = sum(p.square().sum() for p in trained if p.ndim > 1)
        loss = loss_fn(model(x.double()), y) + weight_decay / 2 * penalty
        loss.backward()
        return loss

    optimizer.step(closure)
    return closure().item()


@pytest.mark.parametrize(
    ("make", "loss_fn", "tuned"),
    [
        (lambda: nn.Sequential(nn.Flatten(), nn.Linear(8, 4)), F.cross_entropy, True),
        (frozen_bias, F.cross_entropy, True),
        (lambda: nn.Sequential(nn.Tanh(), nn.Linear(8, 4)), F.cross_entropy, True),
        (lambda: nn.Linear(8, 4), lambda z, y: F.cross_entropy(z, 3 - y), True),
        (lambda: Doubled(8, 4), F.cross_entropy, False),
        (lambda: hooked(nn.Linear(8, 4)), F.cross_entropy, False),
        (lambda: hooked(nn.Sequential(nn.Linear(8, 4))), F.cross_entropy, False),
        (lambda: nn.Linear(8, 4), hooked(nn.CrossEntropyLoss()), True),
        (lambda: nn.Linear(8, 4), Tempered(), True),
        (lambda: nn.Linear(8, 4), lambda z, y: 5 * F.cross_entropy(z, y), True),
        (lambda: nn.Linear(8, 4), lambda z, y: F.cross_entropy(z.mul_(2), y), True),
        (lambda: nn.Sequential(nn.Linear(8, 4), nn.LogSoftmax(1)), F.nll_loss, False),
        (lambda: nn.Linear(8, 1), lambda z, y: (z[:, 0] - y).cosh().log().mean(), True),
        (lambda: nn.Linear(8, 4), nn.MultiMarginLoss(p=2), True),
    ],
)
@pytest.mark.filterwarnings("ignore:The loss has no second derivative")
def test_path_and_answer(make, loss_fn, tuned):
    problem, model = make_problem("multiclass"), make()
    expected = lbfgs_optimum(model, loss_fn, *problem.data, 0.01)
    result = fit(model, loss_fn, problem.data, weight_decay=0.01)
    assert result.tuned is tuned
    assert result.loss == pytest.approx(expected, rel=1e-5)
