"""Covariances against statsmodels and SciPy."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from statsmodels.discrete.conditional_models import ConditionalLogit
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from tests.helpers import flat, mlp
from torch_newton_cg import ConvergenceWarning, fit, fit_path

RNG = np.random.default_rng(0)
X, GROUPS = RNG.normal(size=(600, 3)) + 1, RNG.integers(40, size=600)
DESIGN, SCORES = np.c_[X, np.ones(600)], X @ [0.5, -0.4, 0.1] + RNG.normal(size=40)[GROUPS] / 2
BITS, COUNTS = 1.0 * (RNG.logistic(size=600) < SCORES), 1.0 * RNG.poisson(np.exp(SCORES))
BCE, NEWTON = nn.BCEWithLogitsLoss(), {"method": "newton", "tol": 1e-13, "disp": 0}
EITHER_PATH = pytest.mark.parametrize("tuned", [True, False])


def fitted(model, loss_fn, data, **options):
    return fit(model.double(), loss_fn, data, **{"tol": 1e-14} | options)


def logit(data=(X, BITS[:, None]), **options):
    return fitted(nn.Linear(3, 1), BCE, data, **options)


def assert_agrees(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7 * np.abs(expected).max())


@EITHER_PATH
@pytest.mark.parametrize(
    ("loss_fn", "y", "peer"),
    [
        (BCE, BITS, sm.Logit),
        (nn.PoissonNLLLoss(), COUNTS, sm.Poisson),
        (F.mse_loss, COUNTS, sm.OLS),
    ],
)
def test_plain_robust_and_clustered(loss_fn, y, peer, tuned):
    result = fitted(nn.Linear(3, 1), loss_fn, (X, y[:, None]), tuned=tuned, batch_size=250)
    for ours, theirs in (
        ({}, {}),
        ({"robust": True}, {"cov_type": "HC0"}),
        (
            {"robust": True, "cluster": GROUPS},
            {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
        ),
    ):
        expected = peer(y, DESIGN).fit(**theirs, **{} if peer is sm.OLS else NEWTON)
        assert_agrees(result.covariance(**ours), expected.cov_params())
        assert_agrees(result.standard_errors(**ours)["weight"][0], expected.bse[:3])


@EITHER_PATH
@pytest.mark.parametrize("bias", [False, True])
def test_conditional_logit(bias, tuned):
    y = (SCORES + RNG.gumbel(size=600)).reshape(150, 4).argmax(1)
    model = nn.Sequential(nn.Linear(3, 1, bias), nn.Flatten())
    found = fitted(model, F.cross_entropy, (X.reshape(150, 4, 3), y), tuned=tuned).covariance()
    peer = ConditionalLogit(np.eye(4)[y].ravel(), X, groups=np.arange(600) // 4)
    assert_agrees(found[:3, :3], peer.fit(**NEWTON).cov_params())
    assert found[3:].isnan().all()


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize(
    "mean",
    [
        lambda terms, events: (terms * events).mean(),
        lambda terms, events: terms @ events / events.sum(),
        lambda terms, events: (terms * events).sum() / (events.sum() + 1e-3),
        lambda terms, events: -(-terms[events > 0]).mean(),
    ],
)
def test_cox_has_only_the_plain_one_whatever_it_divides_by(mean, bias):
    def cox(risks, outcomes):
        order = outcomes[:, 0].argsort(descending=True)
        return mean(risks[order, 0].logcumsumexp(0) - risks[order, 0], outcomes[order, 1])

    times = np.random.default_rng(1).exponential(size=600) / np.exp(SCORES)
    events = 1.0 * (np.arange(600) % 3 > 0)
    result = fitted(model := nn.Linear(3, 1, bias), cox, (X, np.c_[times, events]))
    assert not bias or abs(model.bias) < 1  # It has stayed at its start.
    assert_agrees(result.covariance()[:3, :3], sm.PHReg(times, X, events).fit().cov_params())
    for options in ({"robust": True}, {"cluster": GROUPS}):
        with pytest.raises(ValueError, match="couples the rows"):
            result.covariance(**options)


@pytest.mark.parametrize("divided", [lambda terms: terms / 600, lambda terms: terms * (1 / 600)])
def test_a_division_before_the_sum_is_not_taken_for_none(divided):
    def cox(risks, times):
        risks = risks[times.argsort(descending=True), 0]
        return divided(risks.logcumsumexp(0) - risks).sum()

    times = np.random.default_rng(1).exponential(size=600) / np.exp(SCORES)
    with pytest.warns(UserWarning, match="cannot confirm"):
        found = fitted(nn.Linear(3, 1, False), cox, (X, times)).covariance()
    assert_agrees(found, sm.PHReg(times, X).fit().cov_params())


@EITHER_PATH
@pytest.mark.parametrize("n", [1 + GROUPS % 19, 1 + GROUPS % 3 // 2, np.full(600, 10)])
@pytest.mark.parametrize("weights", [None, 1.0 + GROUPS % 3])
@pytest.mark.parametrize("family", [sm.families.Poisson(), sm.families.Binomial()])
def test_exposures_and_trials_are_part_of_the_likelihood(family, weights, n, tuned):
    rng, z = np.random.default_rng(1), X[:, 0] / 2
    if isinstance(family, sm.families.Poisson):
        link, k = torch.exp, rng.poisson(n * np.exp(z))
        peer = sm.GLM(k, DESIGN, family, exposure=n, freq_weights=weights)
    else:
        link, k = lambda z: -F.logsigmoid(-z), rng.binomial(n, scipy.special.expit(z))
        peer = sm.GLM(np.c_[k, n - k], DESIGN, family, freq_weights=weights)

    def loss_fn(z, y):
        return (y[:, 1:] * link(z) - y[:, :1] * z).mean()

    options = {"sample_weight": weights, "tuned": tuned}
    result = fitted(nn.Linear(3, 1), loss_fn, (X, 1.0 * np.c_[k, n]), **options)
    assert_agrees(result.covariance(), peer.fit(tol=1e-13).cov_params())


def test_the_scale_of_weights_inside_the_loss_does_not_matter():
    def covariance(scale):
        def loss_fn(z, y):
            return F.binary_cross_entropy_with_logits(z, y, scale * (1 + y / 10))

        return fitted(nn.Linear(3, 1), loss_fn, (X, BITS[:, None])).covariance().numpy()

    assert_agrees(covariance(0.5), covariance(3))


def test_a_summed_loss_may_divide_inside_its_terms():
    def cox(risks, times):
        rates = risks[(times / 365).argsort(descending=True), 0].exp()
        return -(rates / rates.cumsum(0)).log().sum()

    times = np.random.default_rng(1).exponential(size=600) / np.exp(SCORES)
    found = fitted(nn.Linear(3, 1, False), cox, (X, times)).covariance()
    assert_agrees(found, sm.PHReg(times, X).fit().cov_params())


def test_each_output_has_its_own_weight_and_its_own_rows():
    def loss_fn(z, y):
        return ((z - y).square() * (y < 99) * torch.tensor([1, 0.1])).mean()

    y = np.c_[COUNTS, np.where(GROUPS < 10, SCORES, 99)]
    found = fitted(nn.Linear(3, 2), loss_fn, (X, y)).standard_errors()["weight"]
    for errors, own in zip(found, y.T, strict=True):
        assert_agrees(errors, sm.OLS(own[own < 99], DESIGN[own < 99]).fit().bse[:3])


@EITHER_PATH
def test_a_ridge_fit_with_more_weights_than_rows_has_effective_degrees_of_freedom(tuned):
    x, y = np.random.default_rng(1).normal(size=(30, 40)), COUNTS[:30]
    result = fitted(
        nn.Linear(40, 1, False), F.mse_loss, (x, y[:, None]), weight_decay=2, tuned=tuned
    )
    hat = x @ (inverse := np.linalg.inv(x.T @ x + 30 * np.eye(40))) @ x.T
    assert_agrees(result.covariance(), np.square(y - hat @ y).sum() / (30 - hat.trace()) * inverse)


def test_a_link_may_be_inside_mse_loss():
    def errors(tuned):
        data, loss_fn = (X, COUNTS[:, None]), lambda z, y: F.mse_loss(z.exp(), y)
        result = fitted(nn.Linear(3, 1), loss_fn, data, tuned=tuned)
        assert result.tuned is tuned
        return result.covariance().numpy()

    assert_agrees(errors(True), errors(False))


def test_a_second_derivative_of_nan_is_named():
    class Hill(nn.Module):
        def __init__(self):
            super().__init__()
            self.power = nn.Parameter(torch.ones(1))

        def forward(self, dose):
            return dose**self.power / (1 + dose**self.power)

    doses = torch.arange(50.0).double() / 10
    result = fitted(Hill(), F.mse_loss, (doses, doses.tanh()), tol=1e-6)
    with pytest.raises(ValueError, match="second derivative of the loss is NaN"):
        result.covariance()


@pytest.mark.parametrize("labels", [GROUPS, GROUPS.astype(str), torch.tensor(GROUPS)])
def test_clusters_may_be_a_list_of_scalars(labels):
    result = logit()
    assert_agrees(
        result.covariance(cluster=list(labels)), result.covariance(cluster=GROUPS).numpy()
    )


@pytest.mark.parametrize("loss_fn", [F.mse_loss, lambda z, y: 3 * (z - y).square().mean()])
def test_a_curve_has_the_covariance_of_curve_fit(loss_fn):
    class Decay(nn.Module):
        def __init__(self):
            super().__init__()
            self.height, self.rate = nn.Parameter(torch.ones(())), nn.Parameter(torch.ones(()))

        def forward(self, t):
            return self.height * (-self.rate * t).exp()

    t = np.linspace(0, 3, 50)
    y = 2 * np.exp(-0.7 * t) + 1e-3 * np.sin(40 * t)
    expected = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y)[1]
    np.testing.assert_allclose(fitted(Decay(), loss_fn, (t, y)).covariance(), expected, rtol=1e-3)


@EITHER_PATH
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_units_of_the_targets_do_not_matter(unit, tuned):
    result = fitted(nn.Linear(3, 1), F.mse_loss, (X, unit * COUNTS[:, None]), tuned=tuned)
    assert_agrees(result.covariance(), sm.OLS(unit * COUNTS, DESIGN).fit().cov_params())


@EITHER_PATH
@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda z, y: BCE(z[y >= 0], y[y >= 0]),
        lambda z, y: F.binary_cross_entropy(z[y >= 0].sigmoid(), y[y >= 0]),
        lambda z, y: ((F.softplus(z) - y * z) * (y >= 0)).sum() / (y >= 0).sum(),
    ],
)
def test_masked_labels_do_not_count(loss_fn, tuned):
    y = np.where(kept := np.arange(600) % 4 == 0, BITS, -1)
    result = fitted(nn.Linear(3, 1), loss_fn, (X, y[:, None]), tuned=tuned)
    assert_agrees(result.covariance(), sm.Logit(y[kept], DESIGN[kept]).fit(**NEWTON).cov_params())


def test_a_penalty_inside_a_masked_loss_is_not_taken_for_its_divisor():
    def loss_fn(z, y):
        return BCE(z[y >= 0], y[y >= 0]) + 0.05 * model.weight.square().sum()

    model, y = nn.Linear(3, 1), np.where(kept := np.arange(600) % 4 == 0, BITS, -1)
    expected = logit((X[kept], y[kept, None]), weight_decay=0.1).covariance()
    assert_agrees(fitted(model, loss_fn, (X, y[:, None])).covariance(), expected.numpy())


def test_a_root_of_a_mean_and_changed_data_draw_warnings():
    result = fitted(nn.Linear(3, 1), lambda z, y: F.mse_loss(z, y).sqrt(), (X, COUNTS[:, None]))
    with pytest.warns(UserWarning, match="cannot confirm"):
        result.covariance()
    result = logit((x := X.copy(), BITS[:, None]))
    x *= 2
    with pytest.warns(UserWarning, match="has changed since"):
        result.covariance()


def test_the_order_is_the_models():
    class Product(nn.Module):
        def __init__(self):
            super().__init__()
            self.b, self.w = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(3, 2))

        def forward(self, x):
            return x @ self.w + self.b

    data = X, np.c_[BITS, COUNTS > 1]
    order = [6, 7, 0, 3, 1, 4, 2, 5]
    expected = fitted(nn.Linear(3, 2), BCE, data).covariance(True)[order][:, order]
    for tuned in (True, False):
        assert_agrees(fitted(Product(), BCE, data, tuned=tuned).covariance(True), expected.numpy())


@EITHER_PATH
def test_a_samples_positions_count_together(tuned):
    tokens = fitted(
        nn.Linear(3, 1), BCE, (X.reshape(150, 4, 3), BITS.reshape(150, 4, 1)), tuned=tuned
    )
    expected = logit().covariance(cluster=np.arange(600) // 4) * 149 / 150 * 596 / 599
    assert_agrees(tokens.covariance(robust=True), expected.numpy())


@EITHER_PATH
def test_clusters_follow_weights_and_samplers(tuned):
    counts, names = np.arange(600) % 3, pd.Series(GROUPS).map("firm {}".format)
    repeated = logit((X.repeat(counts, 0), BITS.repeat(counts)[:, None]))
    found = logit(sample_weight=counts, tuned=tuned).covariance(cluster=names)
    assert_agrees(found, repeated.covariance(cluster=GROUPS.repeat(counts)).numpy())
    rows = TensorDataset(torch.tensor(X), torch.tensor(BITS[:, None]))
    loader = DataLoader(rows, 64, sampler=SubsetRandomSampler(range(100, 500)))
    expected = logit((X[100:500], BITS[100:500, None])).covariance(cluster=GROUPS[100:500])
    assert_agrees(logit(loader, tuned=tuned).covariance(cluster=GROUPS), expected.numpy())


@EITHER_PATH
def test_a_weight_at_its_bound_is_left_out(tuned):
    found = logit(bounds=(0, None), tuned=tuned).covariance()
    kept = ~found.diagonal().isnan()
    assert not kept[1]
    assert_agrees(found[kept][:, kept], sm.Logit(BITS, DESIGN[:, kept]).fit(**NEWTON).cov_params())


def test_through_autograd_softmaxs_biases_are_centred_and_collinear_columns_named():
    data = X, (COUNTS.clip(max=2)).astype(int)
    results = (
        fitted(nn.Linear(3, 3), F.cross_entropy, data, weight_decay=0.1, tuned=t) for t in (1, 0)
    )
    expected, found = (result.covariance(robust=True) for result in results)
    assert_agrees(found, expected.numpy())
    data = np.c_[X, X[:, 0] - X[:, 2]], BITS[:, None]
    with pytest.raises(ValueError, match="column 0 of weight, column 2 of weight, column 3"):
        fitted(nn.Linear(4, 1), BCE, data, tuned=False, tol=1e-8).covariance()


def test_each_result_of_a_sweep_keeps_its_own_optimum():
    options = {"weight_decays": [1, 0.01], "tuned": False, "tol": 1e-14}
    path = fit_path(nn.Linear(3, 1).double(), BCE, (X, BITS[:, None]), **options)
    assert_agrees(path.results[0].covariance(), logit(weight_decay=1).covariance().numpy())


@EITHER_PATH
@pytest.mark.parametrize("request_", [{}, {"cluster": GROUPS}], ids=["plain", "clustered"])
def test_the_scale_of_the_class_weights_does_not_matter(request_, tuned):
    def errors(weight):
        model = nn.Sequential(nn.Linear(3, 2))
        options = {"tuned": tuned, "weight_decay": 0.01}
        result = fitted(model, nn.CrossEntropyLoss(weight), (X, BITS.astype(int)), **options)
        return result.standard_errors(**request_)["0.weight"]

    assert_agrees(errors(torch.full((2,), 1 / 300, dtype=torch.float64)), errors(None).numpy())


@EITHER_PATH
def test_squares_behind_a_link_get_their_dispersion(tuned):
    y = scipy.special.expit(SCORES) + 0.05 * np.cos(np.arange(600))
    model = nn.Sequential(nn.Linear(3, 1), nn.Sigmoid())
    result = fitted(model, F.mse_loss, (X, y[:, None]), tuned=tuned)
    assert result.tuned is tuned

    def squares(w):
        return (torch.sigmoid(torch.tensor(DESIGN) @ w) - torch.tensor(y)).square().sum()

    hessian = torch.func.hessian(squares)(w := flat(model))
    assert_agrees(result.covariance(), (2 * squares(w) / (600 - 4) * hessian.inverse()).numpy())


@EITHER_PATH
def test_known_variances_are_not_estimated_again(tuned):
    def loss_fn(z, y):
        return F.gaussian_nll_loss(z, y[:, :1], y[:, 1:])

    variances = 0.5 + GROUPS / 10
    y = X[:, 0] + np.random.default_rng(1).normal(0, variances**0.5)
    result = fitted(nn.Linear(3, 1), loss_fn, (X, np.c_[y, variances]), tuned=tuned)
    expected = sm.WLS(y, DESIGN, 1 / variances).fit(cov_type="fixed scale")
    assert_agrees(result.covariance(), expected.cov_params())


def test_an_unused_layer_does_not_look_like_changed_data():
    model = nn.Linear(3, 1)
    model.unused = nn.Linear(3, 3)
    result = fitted(model, BCE, (X, BITS[:, None]), weight_decay=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = result.covariance()[:4, :4]
    assert_agrees(found, logit(weight_decay=0.1).covariance().numpy())


def test_weights_that_add_up_to_one_and_a_named_sandwich_do_not_pass_in_silence():
    result = logit(sample_weight=np.full(600, 1 / 600))
    with pytest.warns(UserWarning, match="add up to 1,"):
        result.covariance(robust=True)
    with pytest.raises(TypeError, match="'HC3'"):
        result.covariance(robust="HC3")


def test_a_loss_that_is_no_likelihood_draws_a_warning():
    result = fitted(nn.Linear(3, 1), lambda z, y: 5 * BCE(z, y), (X, BITS[:, None]), tuned=False)
    with pytest.warns(UserWarning, match="robust=True"):
        result.covariance()


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        (GROUPS[1:], "each of the 600 rows"),
        (np.c_[GROUPS, GROUPS], "shape"),
        (np.zeros(600), "only one label"),
        (np.where(GROUPS, GROUPS, np.nan), "missing"),
        (["a", "b", np.nan] * 200, "missing"),
    ],
)
def test_wrong_clusters_are_refused(cluster, message):
    with pytest.raises(ValueError, match=message):
        logit().covariance(cluster=cluster)


def test_a_point_that_is_no_minimum_is_refused():
    with pytest.warns(ConvergenceWarning):
        result = fitted(mlp(3, 4, 1), F.mse_loss, (X, COUNTS[:, None]), max_iter=1)
    with pytest.warns(ConvergenceWarning), pytest.raises(ValueError, match="negative curvature"):
        result.covariance()
