"""The objective that `fit` minimises is the one that the user wrote."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import flat
from tests.problems import make_problem
from torch_newton_cg import fit

PROBLEM = make_problem("multiclass", rows=300, width=5, classes=3, dtype=torch.float64)
X, Y = (tensor[PROBLEM.y.argsort()] for tensor in PROBLEM.data)
CLASS_WEIGHTS = torch.tensor([0.1, 1, 4], dtype=torch.float64)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def linear(inputs=5, outputs=3):
    return nn.Linear(inputs, outputs).double()


def assert_stationary(model, loss, result):
    trained = [p for p in model.parameters() if p.requires_grad]
    loss = loss + 0.005 * sum(p.square().sum() for p in trained if p.ndim > 1)
    assert result.loss == pytest.approx(loss.item(), rel=1e-8)
    assert max(g.abs().max() for g in torch.autograd.grad(loss, trained)) < 1e-4


def solve(model, loss_fn, data=(X, Y), **options):
    return fit(model, loss_fn, data, weight_decay=0.01, tol=1e-10, **options)


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def squash(x):
    return x.tanh()


def double_in_place(x):
    return x.mul_(2)


def cap(x):
    return x.clamp(max=2.5)


def cap_in_place(x):
    """It changes none of the first rows."""
    return x.clamp_(max=2.9)


@pytest.mark.parametrize("function", [squash, double_in_place, cap, cap_in_place])
@pytest.mark.parametrize("before", [False, True])
def test_torchscript_is_part_of_the_model(function, before):
    layers = [linear(), Lambda(torch.jit.script(function))]
    nn.init.zeros_(layers[0].weight)
    model = nn.Sequential(*layers[:: -1 if before else 1])
    result = solve(model, F.cross_entropy)
    assert result.tuned is before
    assert_stationary(model, F.cross_entropy(model(X.clone()), Y), result)


COUPLED = {
    "class weights and a term": lambda z, y: (
        F.cross_entropy(z, y, CLASS_WEIGHTS) + z.square().mean()
    ),
    "own divisor": lambda z, y: (
        F.cross_entropy(z, y, reduction="none") @ (y + 1.0).double() / (y + 1).sum()
    ),
    "variance": lambda z, y: F.cross_entropy(z, y) + z.var(0, correction=0).sum(),
    "risk sets": lambda z, y: (z.logcumsumexp(0) - z).mean() + F.cross_entropy(z, y),
}


@pytest.mark.parametrize("name", COUPLED)
def test_a_loss_that_couples_rows_is_taken_whole(name):
    model = linear()
    nn.init.zeros_(model.weight)
    result = solve(model, COUPLED[name], batch_size=50)
    assert_stationary(model, COUPLED[name](model(X), Y), result)


@pytest.mark.parametrize("batch_size", [None, 50])
@pytest.mark.parametrize(
    "mix", [lambda x: x / x.abs().amax(0), lambda x: x.cumsum(0) / 9, lambda x: x + x[:1]]
)
def test_a_model_that_couples_rows_is_taken_whole(mix, batch_size):
    model = nn.Sequential(Lambda(mix), linear())
    result = solve(model, F.cross_entropy, batch_size=batch_size)
    assert_stationary(model, F.cross_entropy(model(X), Y), result)


def test_a_divisor_that_only_rare_rows_change_is_found():
    def loss_fn(z, y):
        weights = 1 + 99 * (y == 2).double()
        return F.cross_entropy(z, y, reduction="none") @ weights / weights.sum()

    y = (Y % 2).index_fill(0, torch.tensor([102, 103]), 2)
    result = solve(model := linear(), loss_fn, (X, y), batch_size=50)
    assert_stationary(model, loss_fn(model(X), y), result)


@pytest.mark.parametrize("in_model", [False, True])
def test_a_model_or_a_loss_made_for_all_rows_gets_them(in_model):
    graph = torch.rand(300, 300).double().mul(20).softmax(1)
    model = nn.Sequential(Lambda(graph.matmul) if in_model else nn.Identity(), linear())

    def loss_fn(z, y):
        return F.cross_entropy(z if in_model else graph @ z, y)

    result = solve(model, loss_fn)
    assert_stationary(model, loss_fn(model(X), Y), result)


def test_parameters_of_the_loss_are_not_passed_over_in_silence():
    loss_fn = nn.CrossEntropyLoss()
    loss_fn.temperature = nn.Parameter(torch.ones(()))
    with pytest.warns(UserWarning, match="only the model's are fitted"):
        solve(linear(), loss_fn)


def test_coupled_rows_that_cannot_be_kept_together_are_named():
    loader = DataLoader(list(zip(X, Y, strict=True)), 100)
    with pytest.warns(UserWarning, match="averaged over fixed batches"):
        result = solve(model := linear(), COUPLED["variance"], loader)
    assert_stationary(model, sum(COUPLED["variance"](model(x), y) for x, y in loader) / 3, result)
    with pytest.raises(ValueError, match="not a plain mean"):
        solve(linear(), COUPLED["variance"], sample_weight=Y + 1)


WEIGHTED = {
    "smoothed": nn.CrossEntropyLoss(CLASS_WEIGHTS, label_smoothing=0.2),
    "squeezed": lambda z, y: F.mse_loss(z[:, :1].squeeze(), y.double()) + z.square().mean(),
    "masked": lambda z, y: F.cross_entropy(z, y) + z[z > 0].square().sum() / len(z),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_whole_weights_repeat_rows_under_any_loss(name):
    x, y, counts = X[::7], Y[::7], torch.arange(43) % 3
    result = solve(model := linear(), WEIGHTED[name], (x, y), sample_weight=counts, tuned=False)
    x, y = (tensor.repeat_interleave(counts, 0) for tensor in (x, y))
    assert_stationary(model, WEIGHTED[name](model(x), y), result)


@pytest.mark.parametrize("tuned", [True, False])
def test_a_row_of_weight_zero_has_no_effect(tuned):
    x, y, weights = X.clone(), Y.clone(), torch.ones(300)
    x[0], y[1], weights[:2] = torch.nan, 77, 0
    models = [PROBLEM.model(), PROBLEM.model()]
    solve(models[0], F.cross_entropy, (x, y), sample_weight=weights, tuned=tuned)
    solve(models[1], F.cross_entropy, (x[2:], y[2:]), tuned=tuned)
    torch.testing.assert_close(*map(flat, models))
    y[200] = 9
    with pytest.raises(ValueError, match="Row 200 has the label 9"):
        solve(linear(), F.cross_entropy, (x, y), sample_weight=weights, tuned=tuned)


HEADS = {
    "tokens": (linear, lambda z, y: F.cross_entropy(z.mT, y[:, None].expand(-1, 2)), (300, 2, 5)),
    "pixels": (
        lambda: nn.Conv1d(2, 3, 1).double(),
        lambda z, y: F.cross_entropy(z.mean(2), y),
        (300, 2, 5),
    ),
    "in place": (lambda: nn.Sequential(linear(), nn.ELU(inplace=True)), F.cross_entropy, (300, 5)),
}


@pytest.mark.parametrize("name", HEADS)
def test_a_frozen_backbone_runs_about_once_under_any_head(name):
    make, loss_fn, shape = HEADS[name]
    backbone, x, rows = linear(5, 5).requires_grad_(False), torch.randn(shape).double(), []
    backbone.register_forward_hook(lambda _module, _inputs, output: rows.append(len(output)))
    model = nn.Sequential(backbone, nn.Tanh(), make())
    result = solve(model, loss_fn, DataLoader(TensorDataset(x, Y), 64))
    assert sum(rows) < 2 * 300
    assert_stationary(model, loss_fn(model(x), Y), result)


def test_a_head_that_branches_on_its_output_is_not_replayed():
    branch = Lambda(lambda z: z * (1.0 if z.abs().max().item() < 1e-3 else 3.0))
    model = nn.Sequential(linear(5, 5).requires_grad_(False), linear(), branch)
    nn.init.zeros_(model[1].weight)
    model[1].bias.data.zero_()
    result = solve(model, F.cross_entropy)
    assert_stationary(model, F.cross_entropy(model(X), Y), result)
