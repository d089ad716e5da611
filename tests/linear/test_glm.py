"""Coefficients and standard errors against statsmodels, on real tables in their own units."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from torch_newton_cg import fit, losses

FAIR, ANES = sm.datasets.fair.load(), sm.datasets.anes96.load()
X, AFFAIRS = FAIR.exog.to_numpy()[::3], FAIR.endog.to_numpy()[::3]
DESIGN, OFFSET = np.c_[X, np.ones(len(X))], np.log(X[:, 1] - 10)
LOG = sm.families.links.Log()
FAMILIES = {
    "gaussian": (F.mse_loss, AFFAIRS, sm.families.Gaussian()),
    "logistic": (nn.BCEWithLogitsLoss(), 1.0 * (AFFAIRS > 0), sm.families.Binomial()),
    "poisson": (nn.PoissonNLLLoss(), AFFAIRS.round(), sm.families.Poisson()),
    "gamma": (losses.GammaLoss(), 1e4 * (AFFAIRS + 1), sm.families.Gamma(LOG)),
    "tweedie": (losses.TweedieLoss(1.4), AFFAIRS, sm.families.Tweedie(LOG, 1.4)),
    "negative binomial": (
        losses.NegativeBinomialLoss(2.0),
        AFFAIRS.round(),
        sm.families.NegativeBinomial(alpha=2.0),
    ),
    "probit": (
        lambda z, y: -torch.special.log_ndtr((2 * y - 1) * z).mean(),
        1.0 * (AFFAIRS > 0),
        sm.families.Binomial(sm.families.links.Probit()),
    ),
}


def fitted(loss_fn, x, y, outputs=1, **options):
    model = nn.Linear(x.shape[1], outputs, dtype=torch.float64)
    return model, fit(model, loss_fn, (x, y[:, None] if outputs == 1 else y), tol=1e-14, **options)


def joined(named):
    return torch.cat([named["weight"], named["bias"][:, None]], 1).squeeze(0).numpy()


def observed(family, y, design=DESIGN, cov_type="nonrobust", **options):
    """Newton's method makes statsmodels use the Hessian, and not its expected value."""
    model = sm.GLM(y, design, family, **options)
    return model.fit(model.fit(tol=1e-12).params, method="newton", tol=1e-13, cov_type=cov_type)


@pytest.mark.parametrize(("offset", "tuned"), [(None, True), (OFFSET, True), (OFFSET, False)])
@pytest.mark.parametrize("name", FAMILIES)
def test_coefficients_and_errors_match_statsmodels(name, offset, tuned):
    loss_fn, y, family = FAMILIES[name]
    model, result = fitted(loss_fn, X, y, offset=offset, tuned=tuned)
    assert result.tuned is tuned
    for robust, kind in enumerate(("nonrobust", "HC0")):
        theirs = observed(family, y, cov_type=kind, offset=offset)
        np.testing.assert_allclose(joined(model.state_dict()), theirs.params, rtol=1e-6)
        np.testing.assert_allclose(joined(result.standard_errors(robust)), theirs.bse, rtol=1e-5)


@pytest.mark.parametrize("robust", [False, True])
def test_multinomial_errors_match_statsmodels(robust):
    x, y = ANES.exog.to_numpy(), ANES.endog.to_numpy().astype(int)
    model, result = fitted(F.cross_entropy, x, y, 7)
    kind = "HC0" if robust else "nonrobust"
    theirs = sm.MNLogit(y, np.c_[x, np.ones(len(x))]).fit(disp=0, tol=1e-13, cov_type=kind)
    ours, errors = joined(model.state_dict()), joined(result.standard_errors(robust, reference=0))
    np.testing.assert_allclose((ours - ours[0])[1:], theirs.params.T, rtol=1e-6)
    np.testing.assert_allclose(errors[1:], theirs.bse.T, rtol=1e-5)
    centring = np.kron((np.eye(7) - 1 / 7)[:, 1:], np.eye(6))
    expected = np.diag(centring @ theirs.cov_params() @ centring.T) ** 0.5
    np.testing.assert_allclose(joined(result.standard_errors(robust)).ravel(), expected, rtol=1e-5)


@pytest.mark.parametrize("loss_fn", [nn.HuberLoss(delta=0.5), nn.SmoothL1Loss(beta=0.5)])
def test_huber_matches_scipy_and_its_sandwich(loss_fn):
    model, result = fitted(loss_fn, X, AFFAIRS)
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    best = scipy.optimize.least_squares(
        lambda w: DESIGN @ w - AFFAIRS,
        np.zeros(9),
        lambda _: DESIGN,
        loss="huber",
        f_scale=0.5,
        **tight,
    )
    np.testing.assert_allclose(joined(model.state_dict()), best.x, rtol=1e-6)
    errors = DESIGN @ best.x - AFFAIRS
    bread = np.linalg.inv(DESIGN.T * (abs(errors) <= 0.5) @ DESIGN)
    expected = np.diag(bread @ (DESIGN.T * errors.clip(-0.5, 0.5) ** 2 @ DESIGN) @ bread) ** 0.5
    np.testing.assert_allclose(joined(result.standard_errors(True)), expected, rtol=1e-5)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("name", ["gaussian", "logistic", "gamma", "probit"])
def test_weights_count_as_repeated_rows(name, robust):
    (loss_fn, y, _), counts = FAMILIES[name], np.arange(len(X)) % 3
    weighted = fitted(loss_fn, X, y, sample_weight=counts, offset=OFFSET)[1]
    repeated = fitted(loss_fn, X.repeat(counts, 0), y.repeat(counts), offset=OFFSET.repeat(counts))[
        1
    ]
    torch.testing.assert_close(weighted.standard_errors(robust), repeated.standard_errors(robust))


def test_several_outputs_have_the_errors_of_separate_fits():
    for name in ("gaussian", "poisson"):
        loss_fn, y, _ = FAMILIES[name]
        both = fitted(loss_fn, X, np.c_[3 * y[::-1], y], 2)[1].standard_errors()
        np.testing.assert_allclose(
            joined(both)[1], joined(fitted(loss_fn, X, y)[1].standard_errors())
        )


def test_under_penalties_they_come_from_the_nonzeros_penalised_hessian():
    loss_fn, y, _ = FAMILIES["logistic"]
    model, result = fitted(loss_fn, X, y, l1=0.02, weight_decay=0.1)
    w, errors = joined(model.state_dict()), joined(result.standard_errors())
    p = 1 / (1 + np.exp(-DESIGN @ w))
    hessian = DESIGN.T * p * (1 - p) @ DESIGN + 0.1 * len(X) * np.diag([1.0] * 8 + [0])
    assert 0 < np.isnan(errors).sum() == (w == 0).sum()
    expected = np.linalg.inv(hessian[w != 0][:, w != 0]).diagonal() ** 0.5
    np.testing.assert_allclose(errors[w != 0], expected)


def test_errors_that_cannot_be_had_say_why():
    result = fitted(F.mse_loss, np.c_[X, X[:, 2] - 2 * X[:, 5]], AFFAIRS)[1]
    with pytest.raises(
        ValueError, match=r"singular.*column 2 of weight, column 5 of weight, column 8"
    ):
        result.standard_errors()
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(result)).standard_errors()
    with pytest.raises(ValueError, match="reference"):
        result.standard_errors(reference=0)
    wide = fit(
        nn.Linear(5000, 1),
        F.mse_loss,
        (torch.randn(9, 5000), torch.ones(9, 1).cumsum(0)),
        weight_decay=1,
    )
    with pytest.raises(ValueError, match="5,001 parameters are too many"):
        wide.standard_errors()


@pytest.mark.parametrize("tuned", [True, False])
def test_offsets_meet_their_rows_in_a_shuffled_loader(tuned):
    loss_fn, y, family = FAMILIES["poisson"]
    model = nn.Linear(8, 1, dtype=torch.float64)
    loader = DataLoader(list(zip(X, y[:, None], strict=True)), 500, shuffle=True)
    fit(model, loss_fn, loader, offset=OFFSET, tuned=tuned, tol=1e-12)
    expected = observed(family, y, offset=OFFSET).params
    np.testing.assert_allclose(joined(model.state_dict()), expected, rtol=1e-4)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["poisson", "gamma", "tweedie"])
def test_an_overflowing_start_is_left(name, dtype, tuned):
    loss_fn, y, _ = FAMILIES[name]
    x, expected = X * np.logspace(0, 4, 8), fitted(loss_fn, X, y)[1].loss
    for sign in (1, -1):
        model = nn.Linear(8, 1, dtype=dtype)
        nn.init.constant_(model.weight, sign * 0.1)
        result = fit(model, loss_fn, (x, y[:, None]), tuned=tuned)
        assert result.loss == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize(
    ("loss_fn", "wrong"),
    [
        (losses.GammaLoss(), 0),
        (losses.TweedieLoss(), -1),
        (losses.NegativeBinomialLoss(), -1),
        (losses.SquaredHingeLoss(), 0),
        (nn.PoissonNLLLoss(), -1),
        (lambda z, y: 2 * losses.GammaLoss()(z, y), 0),
    ],
)
def test_a_target_outside_the_domain_is_named(loss_fn, wrong, tuned):
    y = np.ones(len(X))
    y[1234] = wrong
    with pytest.raises(ValueError, match=f"Row 1234 has the label {wrong}"):
        fitted(loss_fn, X, y, tuned=tuned)


@pytest.mark.parametrize(
    ("offset", "message"),
    [
        (OFFSET[1:], "offset must hold one number for each"),
        (np.where(np.arange(len(X)) == 77, -np.inf, 0), "row 77 has -inf"),
        (X, "offset has shape"),
    ],
)
def test_a_wrong_offset_is_refused(offset, message):
    with pytest.raises(ValueError, match=message):
        fitted(F.mse_loss, X, AFFAIRS, offset=offset)


def test_huber_is_quick_when_nearly_all_errors_exceed_its_threshold():
    x = torch.randn(30_000, 10, dtype=torch.float64)
    y = 2e5 + 1e4 * (x.sum(1) + torch.randn(30_000))
    best = sm.QuantReg(y.numpy(), sm.add_constant(x.numpy())).fit(p_tol=1e-3).fittedvalues
    quick = fit(nn.Linear(10, 1).double(), F.huber_loss, (x, y[:, None]), tol=1e-7)
    assert quick.passes < 500
    assert quick.loss == pytest.approx(F.huber_loss(torch.tensor(best), y).item(), rel=2e-6)


def test_a_hand_written_squared_error_has_the_errors_of_least_squares():
    ours = fitted(lambda z, y: 0.3 * (z - y).square().mean(), X, AFFAIRS)[1].standard_errors()
    np.testing.assert_allclose(joined(ours), sm.OLS(AFFAIRS, DESIGN).fit().bse, rtol=1e-5)


@pytest.mark.parametrize(
    "loss_fn",
    [lambda z, y: (z.exp() - y * z).mean(), lambda z, y: 50 * (1 + (z - y).square()).sqrt().mean()],
    ids=["overdispersed counts", "no family"],
)
def test_plain_errors_of_a_loss_that_is_no_likelihood_draw_a_warning(loss_fn):
    with pytest.warns(UserWarning, match="Use robust=True"):
        fitted(loss_fn, X, AFFAIRS)[1].standard_errors()


def test_a_multiple_of_a_likelihood_has_its_errors():
    loss_fn, y, _ = FAMILIES["logistic"]
    found = fitted(lambda z, y: 5 * loss_fn(z, y), X, y)[1].standard_errors()
    np.testing.assert_allclose(joined(found), sm.Logit(y, DESIGN).fit(disp=0).bse, rtol=1e-5)


def test_a_difference_from_the_reference_has_an_error_if_either_weight_does():
    x, y = ANES.exog.to_numpy(), ANES.endog.to_numpy().astype(int)
    model, result = fitted(F.cross_entropy, x, y, 7, l1=0.02)
    is_zero = model.weight == 0
    assert (is_zero & ~is_zero[0]).any()
    assert torch.equal(result.standard_errors(reference=0)["weight"].isnan(), is_zero & is_zero[0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", losses.__all__)
def test_our_losses_run_in_float32_under_autocast(name, dtype):
    loss_fn, output = (
        getattr(losses, name)(),
        torch.tensor([[7.0], [-300.0 if "Hinge" in name else 9]]),
    )
    target = torch.ones(2, 1) if "Hinge" in name else torch.tensor([[120.0], [80_000.0]])
    with torch.autocast("cpu", dtype):
        found = loss_fn(output.to(dtype), target)
    assert found == loss_fn(output, target)


def test_a_first_step_from_far_away_goes_to_the_best_bias():
    x, y = 4 * torch.randn(2000, 5).double(), 1000 * torch.rand(2000, 1).double() + 1
    model = nn.Linear(5, 1).double()
    first = fit(model, losses.GammaLoss(), (x, y)).history[0]
    best = losses.GammaLoss()(y.mean().log().expand_as(y), y)
    assert first.loss == pytest.approx(best.item(), rel=1e-2)
