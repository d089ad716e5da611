"""Bounds and the penalty's centre, against SciPy and closed forms."""

import copy
import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn.linear_model import ElasticNet
from torch import nn

from tests.helpers import as_function, flat, mlp
from tests.problems import make_problem
from torch_newton_cg import ConvergenceWarning, Status, fit, fit_path
from torch_newton_cg.sklearn import NewtonCGRegressor

CLASSES = make_problem("multiclass")


def regression(rows=400, width=12):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(rows, width)) + rng.normal(size=(rows, 1)) + 1) * np.geomspace(
        1, 30, width
    )
    return X, X @ (rng.normal(size=width) / X.std(0)) + rng.normal(size=rows)


def by_scipy(model, loss_fn, data, lower, upper):
    """L-BFGS-B's loss in float64, from the model's parameters."""
    x, y = (t.double() if t.is_floating_point() else t for t in data)
    function = as_function(copy.deepcopy(model).double(), loss_fn, x, y)

    def objective(w):
        slope, loss = torch.func.grad_and_value(function)(torch.tensor(w))
        return float(loss), slope.numpy()

    return scipy.optimize.minimize(
        objective,
        flat(model).double().numpy(),
        jac=True,
        bounds=scipy.optimize.Bounds(lower, upper),
        options={"ftol": 0, "gtol": 1e-10, "maxiter": 500},
    ).fun


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize(("rows", "width"), [(400, 12), (30_000, 90)])
@pytest.mark.parametrize("bounds", [(0, math.inf), (-0.1, 0.03)])
def test_least_squares_agree_with_scipy_and_lie_exactly_on_their_bounds(bounds, rows, width, tuned):
    (X, y), model = regression(rows, width), nn.Linear(width, 1, dtype=torch.float64)
    assert fit(model, F.mse_loss, (X, y[:, None]), bounds=bounds, tol=1e-14, tuned=tuned).converged
    lower, upper = np.r_[[bounds[0]] * width, -np.inf], np.r_[[bounds[1]] * width, np.inf]
    expected = scipy.optimize.lsq_linear(np.c_[X, np.ones(rows)], y, (lower, upper), "bvls", 1e-14)
    found = flat(model).numpy()
    np.testing.assert_allclose(found, expected.x, rtol=1e-6, atol=1e-8)
    assert expected.active_mask.any()
    assert np.array_equal(1 * (found == upper) - (found == lower), expected.active_mask)


@pytest.mark.parametrize("options", [{}, {"tuned": False}, {"paper": True}], ids=str)
def test_a_float32_classifier_reaches_its_bounded_optimum(options):
    model = nn.Linear(8, 4)
    bounds = {"weight": (-0.1, torch.linspace(0, 0.7, 8)), "bias": (None, 0.01)}
    result = fit(model, F.cross_entropy, CLASSES.data, bounds=bounds, **options)
    lower = np.r_[[-0.1] * 32, [-np.inf] * 4]
    upper = np.r_[np.tile(np.linspace(0, 0.7, 8), 4), [0.01] * 4]
    best = by_scipy(model, F.cross_entropy, CLASSES.data, lower, upper)
    assert result.loss == pytest.approx(best, rel=3e-6)
    weight = model.weight.detach()
    assert weight.min() == -0.1
    assert (weight <= bounds["weight"][1]).all()
    assert not ((weight > -0.1) & (weight < -0.1 + 1e-5)).any()


def test_a_monotone_network_ends_at_a_local_optimum():
    x = torch.rand(200, 2, dtype=torch.float64) * 4 - 2
    data, model = (x, x[:, :1].tanh() - x[:, 1:] / 4), mlp(2, 3, 1, dtype=torch.float64)
    data = x, data[1] + 0.1 * torch.randn_like(data[1])
    result = fit(model, F.mse_loss, data, bounds=(0, 2), tol=1e-8)
    lower, upper = (
        torch.cat([torch.full([p.numel()], b if p.ndim > 1 else far) for p in model.parameters()])
        for b, far in ((0, -math.inf), (2, math.inf))
    )
    assert result.loss == pytest.approx(by_scipy(model, F.mse_loss, data, lower, upper), rel=1e-5)
    assert model[0].weight.min() == 0


def test_the_model_never_runs_outside_its_bounds_once_it_is_fitting():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.variance = nn.Parameter(torch.tensor(-1.0))

        def forward(self, x):
            return x * self.variance.sqrt()

    model, x = Scaled(), torch.randn(100, 1)
    assert fit(model, F.mse_loss, (x, 0.1 * x), bounds={"variance": (0.25, None)}).converged
    assert model.variance == 0.25


def test_bounds_follow_a_weight_that_is_stored_transposed():
    class Product(nn.Module):
        def __init__(self):
            super().__init__()
            self.w = nn.Parameter(torch.zeros(8, 4))

        def forward(self, x):
            return x @ self.w

    lower, centre, model, plain = (
        -torch.rand(4, 8),
        torch.randn(4, 8),
        Product(),
        nn.Linear(8, 4, False),
    )
    shared = F.cross_entropy, CLASSES.data
    fit(plain, *shared, weight_decay=0.1, bounds=(lower, None), toward={"weight": centre})
    assert fit(
        model, *shared, weight_decay=0.1, bounds=(lower.T, None), toward={"w": centre.T}
    ).tuned
    torch.testing.assert_close(model.w.T, plain.weight, atol=2e-3, rtol=0)


@pytest.mark.parametrize("rows", [400, 30_000])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_positive_coefficients_agree_with_scikit_learn(l1_ratio, rows):
    X, y = regression(rows, 12 if rows < 1000 else 90)
    options = {"alpha": 0.05, "l1_ratio": l1_ratio, "positive": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = ElasticNet(**options, tol=1e-13, max_iter=10**5, precompute=True).fit(X, y)
    ours = NewtonCGRegressor(**options).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6, atol=1e-9)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)


@pytest.mark.parametrize("tuned", [True, False])
def test_a_centred_ridge_has_its_closed_form(tuned):
    (X, y), model = regression(), nn.Linear(12, 1, dtype=torch.float64)
    centre, design = flat(model).numpy(), np.c_[X, np.ones(len(X))]
    options = {"weight_decay": 30.0, "penalize_bias": True, "tol": 1e-14, "tuned": tuned}
    fit(model, F.mse_loss, (X, y[:, None]), toward=model.state_dict(), **options)
    matrix = 2 * design.T @ design / len(X) + 30 * np.eye(13)
    expected = np.linalg.solve(matrix, 2 * design.T @ y / len(X) + 30 * centre)
    np.testing.assert_allclose(flat(model), expected, rtol=1e-6)


def test_a_centre_that_cannot_keep_an_absent_class_warns_with_remedies_that_work():
    trained, is_new = CLASSES.model(), CLASSES.y != 2
    fit(trained, F.cross_entropy, CLASSES.data, weight_decay=0.01)

    def still_predicted(trains_bias=True, **options):
        model = copy.deepcopy(trained)
        model.bias.requires_grad_(trains_bias)
        options |= {"weight_decay": 1.0, "toward": trained.state_dict()}
        fit(model, F.cross_entropy, (CLASSES.x[is_new], CLASSES.y[is_new]), **options)
        return bool((model(CLASSES.x).argmax(1) == 2).any())

    with pytest.warns(UserWarning, match="which have no rows: 2\\."):
        assert not still_predicted()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert still_predicted(penalize_bias=True)
        assert still_predicted(trains_bias=False)


def test_an_l1_penalty_stays_at_zero_beside_a_centre_and_bounds():
    model, centre = nn.Linear(8, 4, dtype=torch.float64), torch.randn(4, 8, dtype=torch.float64)
    options = {"weight_decay": 0.05, "l1": 0.03, "bounds": (-0.2, 0.5), "tol": 1e-12}
    fit(model, F.cross_entropy, CLASSES.data, toward={"weight": centre}, **options)
    F.cross_entropy(model(CLASSES.x.double()), CLASSES.y).backward()
    weight = model.weight.detach()
    stepped = F.softshrink(weight - model.weight.grad - 0.05 * (weight - centre), 0.03)
    torch.testing.assert_close(weight, stepped.clamp(-0.2, 0.5), atol=1e-6, rtol=0)
    assert {-0.2, 0, 0.5} <= set(weight.flatten().tolist())


@pytest.mark.parametrize(
    ("bounds", "status"),
    [
        ((0, None), Status.NO_MINIMISER),
        ((None, 3), Status.CONVERGED),
        ((None, 0), Status.CONVERGED),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")
def test_a_separating_column_diverges_only_where_no_bound_stops_it(bounds, status):
    x, y = torch.randn(300, 3), (torch.rand(300, 1) < 0.5).float()
    x[:, 2:] = y * (torch.rand(300, 1) < 0.2)
    model = nn.Linear(3, 1)
    result = fit(model, F.binary_cross_entropy_with_logits, (x, y), bounds=bounds)
    assert result.status is status
    assert bounds[1] is None or model.weight[0, 2] == bounds[1]


def test_pinning_a_class_costs_softmax_few_passes():
    problem, pinned = make_problem("multiclass", rows=1500, width=20), torch.full((4, 1), math.inf)
    pinned[0] = 0
    bounds = {"weight": (-pinned, pinned), "bias": (-pinned[:, 0], pinned[:, 0])}
    free, held = (
        fit(nn.Linear(20, 4), F.cross_entropy, problem.data, bounds=b) for b in (None, bounds)
    )
    assert held.loss == pytest.approx(free.loss, rel=1e-5)
    assert held.passes < 3 * free.passes


def test_bounds_can_keep_a_loss_within_its_domain():
    groups = torch.arange(400) % 4
    y = (torch.rand(400) < torch.tensor([0, 0.3, 0.6, 1])[groups]).float()
    model, data = nn.Linear(4, 1, bias=False), (F.one_hot(groups).float(), y[:, None])
    assert fit(model, nn.BCELoss(), data, bounds=(0.01, 0.99)).converged
    expected = y.view(-1, 4).mean(0).clamp(0.01, 0.99)
    torch.testing.assert_close(model.weight[0], expected, atol=2e-3, rtol=0)


def test_a_shared_weight_cannot_have_two_sets_of_bounds():
    model = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8))
    model[2].weight = model[0].weight
    with pytest.raises(ValueError, match=r"2\.weight has other bounds"):
        fit(model, F.cross_entropy, CLASSES.data, bounds={"0.weight": (0, 9), "2.weight": (0, 1)})


def test_a_pair_of_bounds_names_a_weight_vector_that_it_leaves_free():
    model = nn.Sequential(nn.Linear(8, 4), nn.RMSNorm(4))
    with pytest.warns(UserWarning, match=r"leaves 1\.weight free"):
        fit(model, F.cross_entropy, CLASSES.data, bounds=(0, None), callback=bool)


def test_a_sample_grows_to_all_rows_though_a_strong_centre_makes_its_noise_negligible():
    x, model = torch.randn(6000, 3, dtype=torch.float64), nn.Linear(3, 3, False).double()
    options = {"weight_decay": 1e3, "toward": {"weight": torch.randn(3, 3)}, "tuned": False}
    result = fit(model, F.cross_entropy, (x, x.argmax(1)), bounds=(0, None), max_iter=9, **options)
    assert result.converged


def test_a_sweep_keeps_every_fit_within_the_bounds():
    shared = {"bounds": (0, 0.4), "toward": {"weight": torch.rand(4, 8)}}
    decays = torch.logspace(0, -2, 6).tolist()
    path = fit_path(nn.Linear(8, 4), F.cross_entropy, CLASSES.data, weight_decays=decays, **shared)
    for decay, result, state in zip(decays, path.results, path.parameters, strict=True):
        cold = fit(nn.Linear(8, 4), F.cross_entropy, CLASSES.data, weight_decay=decay, **shared)
        assert result.loss == pytest.approx(cold.loss, rel=1e-5)
        assert torch.equal(state["weight"], state["weight"].clamp(0, 0.4))


@pytest.mark.parametrize("options", [{}, {"l1": 0.01}, {"tuned": False}], ids=str)
def test_a_checkpoint_resumes_bit_for_bit_and_knows_its_bounds(options, tmp_path):
    options = options | {"weight_decay": 0.01, "bounds": (0, 0.4), "toward": {"weight": 0.1}}
    whole, resumed, file = CLASSES.model(), CLASSES.model(), {"checkpoint": tmp_path / "fit.pt"}
    fit(whole, F.cross_entropy, CLASSES.data, **options)
    with pytest.warns(ConvergenceWarning):
        fit(CLASSES.model(), F.cross_entropy, CLASSES.data, max_iter=1, **options, **file)
    for change in ({"bounds": (0, 0.5)}, {"toward": None}):
        with pytest.raises(ValueError, match="another problem"):
            fit(resumed, F.cross_entropy, CLASSES.data, **options | change, **file)
    fit(resumed, F.cross_entropy, CLASSES.data, **options, **file)
    assert torch.equal(flat(resumed), flat(whole))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "bounds of weight are crossed"),
        ({"bounds": {"bias": (torch.arange(4.0), 2)}}, r"bias are crossed.*entry \[3\]"),
        ({"bounds": (math.nan, None)}, "bounds of weight"),
        ({"bounds": (torch.zeros(3), None)}, r"lower bound of weight has shape \(3,\)"),
        ({"bounds": 0}, "bounds of weight must be a pair"),
        ({"bounds": ("a", None)}, "lower bound of weight must be a number"),
        ({"bounds": {"wieght": (0, 1)}}, "'wieght'.* weight, bias"),
        ({"bounds": (0.5, 1), "lr": 0.5}, "Leave out lr"),
        ({"toward": {"weight": torch.zeros(8, 4)}}, r"toward\['weight'\] has shape"),
        ({"toward": {"weight": math.inf}}, "infinity"),
        ({"toward": {"bias": 0}}, "penalize_bias"),
        ({"toward": {"head.weight": 0}}, "'head.weight'"),
        ({"toward": torch.zeros(4, 8)}, "dict by parameter name"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(options, message):
    before = flat(model := nn.Linear(8, 4))
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, F.cross_entropy, CLASSES.data, weight_decay=0.1, **options)
    assert torch.equal(flat(model), before)


def test_a_centre_without_a_penalty_draws_a_warning():
    with pytest.warns(UserWarning, match="toward has no effect"):
        fit(nn.Linear(8, 4), F.cross_entropy, CLASSES.data, toward={"weight": 1})


def test_a_centre_does_not_move_a_padding_row():
    table, ids = nn.Embedding(5, 1, padding_idx=0), torch.arange(50) % 5
    y = torch.arange(50.0)[:, None] / 10
    result = fit(table, F.mse_loss, (ids, y), weight_decay=0.1, toward={"weight": 1.0})
    expected = F.mse_loss(table(ids), y) + 0.05 * (table.weight[1:] - 1).square().sum()
    assert result.loss == pytest.approx(expected.item(), rel=1e-5)
    assert table.weight[0] == 0
