import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from sklearn import linear_model
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_newton_cg.sklearn import NewtonCGRegressor
from torch_newton_cg.sklearn.regressor import FAMILIES

FRAME, PROGRESS = load_diabetes(return_X_y=True, scaled=False, as_frame=True)
TIGHT = {"solver": "newton-cholesky", "tol": 1e-13, "alpha": 0.5}


@parametrize_with_checks([*map(NewtonCGRegressor, FAMILIES), NewtonCGRegressor(l1_ratio=0.5)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("options", "peer"),
    [
        ({}, linear_model.TweedieRegressor(power=0, **TIGHT)),
        ({"family": "poisson"}, linear_model.PoissonRegressor(**TIGHT)),
        ({"family": "gamma"}, linear_model.GammaRegressor(**TIGHT)),
        ({"family": "tweedie", "power": 1.2}, linear_model.TweedieRegressor(power=1.2, **TIGHT)),
        ({"l1_ratio": 0.7}, linear_model.ElasticNet(0.5, l1_ratio=0.7, tol=1e-14, max_iter=10**6)),
        ({"l1_ratio": 1, "alpha": 30}, linear_model.Lasso(30, tol=1e-14, max_iter=10**6)),
    ],
)
def test_it_matches_scikit_learn(options, peer):
    weights = np.arange(len(FRAME)) % 4
    ours = NewtonCGRegressor(**{"alpha": 0.5} | options).fit(FRAME, PROGRESS, weights)
    peer.fit(FRAME, PROGRESS, weights)
    np.testing.assert_allclose(ours.coef_, peer.coef_, rtol=1e-6)
    np.testing.assert_allclose(ours.predict(FRAME), peer.predict(FRAME), rtol=1e-7)
    assert list(ours.feature_names_in_) == list(FRAME)


def test_counts_with_an_exposure_match_statsmodels():
    offset, family = np.log(FRAME["bmi"]), sm.families.NegativeBinomial(alpha=0.2)
    ours = NewtonCGRegressor("negative_binomial", alpha=0, dispersion=0.2)
    ours.fit(FRAME, PROGRESS, offset=offset)
    theirs = sm.GLM(PROGRESS, sm.add_constant(FRAME), family, offset=offset).fit(tol=1e-14)
    np.testing.assert_allclose(ours.predict(FRAME, offset), theirs.mu, rtol=1e-7)


def test_a_parallel_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), NewtonCGRegressor("gamma", l1_ratio=1))
    grid = {"newtoncgregressor__alpha": [10, 0.001]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2).fit(FRAME, PROGRESS)
    assert search.best_estimator_[-1].alpha == 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [({"family": "cauchy"}, "family must be"), ({"family": "gamma"}, "Row 156 .* above 0")],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        NewtonCGRegressor(**options).fit(FRAME, PROGRESS - PROGRESS.min(), np.arange(len(FRAME)))


def test_a_grid_search_scores_with_the_offset():
    offset = np.log(PROGRESS.to_numpy())
    with sklearn.config_context(enable_metadata_routing=True):
        ours = NewtonCGRegressor("poisson").set_fit_request(offset=True)
        search = GridSearchCV(ours.set_score_request(offset=True), {"alpha": [1]}, cv=2)
        assert search.fit(FRAME, PROGRESS, offset=offset).best_score_ == pytest.approx(1)
    with pytest.raises(ValueError, match="offset has shape"):
        search.best_estimator_.predict(FRAME, np.c_[offset, offset])


def test_a_row_without_exposure_needs_the_weight_zero():
    offset, ours = np.zeros(len(FRAME)), NewtonCGRegressor("poisson")
    offset[7] = -np.inf
    expected = NewtonCGRegressor("poisson").fit(FRAME.drop(7), PROGRESS.drop(7)).coef_
    np.testing.assert_allclose(ours.fit(FRAME, PROGRESS, offset == 0, offset).coef_, expected)
    with pytest.raises(ValueError, match="row 7"):
        ours.fit(FRAME, PROGRESS, offset=offset)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_huber_with_l1_converges_when_nearly_all_errors_are_large():
    ours = NewtonCGRegressor("huber", alpha=0.01, l1_ratio=1).fit(FRAME, 1000 * PROGRESS)
    slopes = FRAME.T @ (ours.predict(FRAME) - 1000 * PROGRESS).clip(-1, 1) / len(FRAME)
    np.testing.assert_allclose(slopes, -0.01 * np.sign(ours.coef_), atol=1e-6)


@pytest.mark.parametrize("name", ["power", "dispersion", "delta"])
def test_an_option_of_another_family_is_named(name):
    with pytest.warns(UserWarning, match=f"{name}=1.2 has no effect"):
        NewtonCGRegressor(**{name: 1.2}).fit(np.eye(3), np.arange(3))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", ["gaussian", "huber", "poisson", "gamma"])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("value", [1.0, 3.7])
def test_a_constant_target_converges(family, l1_ratio, value):
    X = np.random.default_rng(0).normal(size=(200, 5))
    model = NewtonCGRegressor(family, alpha=0.1, l1_ratio=l1_ratio).fit(X, np.full(200, value))
    np.testing.assert_allclose(model.predict(X), value)


def test_a_category_with_no_counts_is_named():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=300), "is_new": np.arange(300) < 20})
    with pytest.warns(ConvergenceWarning, match="bound: column 'is_new'\\.$"):
        NewtonCGRegressor("poisson", alpha=0).fit(X, rng.poisson(2, 300) * ~X.is_new)
