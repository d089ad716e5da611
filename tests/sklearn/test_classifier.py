import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from sklearn.datasets import load_digits, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_newton_cg.sklearn import NewtonCGClassifier, NewtonCGClassifierCV

X, DIGITS = (array[:300] for array in load_digits(return_X_y=True))


@parametrize_with_checks(
    [NewtonCGClassifier(), NewtonCGClassifier(l1_ratio=0.5), NewtonCGClassifierCV([0.1, 1], cv=2)]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"C": 0.01, "fit_intercept": False},
        {"class_weight": "balanced"},
        {"class_weight": {"a": 5}},
    ],
)
def test_matches_logistic_regression(classes, options):
    y, weights = (
        np.array(list("abc"))[DIGITS % 7 % classes],
        np.random.default_rng(0).random(len(X)),
    )
    ours = NewtonCGClassifier(**options).fit(X, y, weights)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12, **options).fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert list(ours.predict(X)) == list(theirs.predict(X))
    assert ours.intercept_.shape == theirs.intercept_.shape


def test_frames_pipelines_grid_search_and_pickle():
    frame = pd.DataFrame(X.astype(np.float32)).add_prefix("pixel")
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), NewtonCGClassifier())
    search = GridSearchCV(pipeline, {"newtoncgclassifier__C": [1e-5, 1.0]}, cv=2).fit(frame, DIGITS)
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert best[-1].C == 1
    assert best[-1].coef_.dtype == np.float32
    assert list(best[-1].feature_names_in_) == list(frame)
    assert best.score(frame, DIGITS) > 0.99


def test_sparse_input_gives_the_dense_solution():
    dense, sparse = (NewtonCGClassifier().fit(x, DIGITS) for x in (X, scipy.sparse.coo_array(X)))
    np.testing.assert_allclose(sparse.coef_, dense.coef_, atol=1e-6)


def test_warm_start_goes_on_from_an_unconverged_fit():
    estimator = NewtonCGClassifier(warm_start=True, max_iter=7)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        estimator.fit(X, DIGITS)
    estimator.set_params(max_iter=100).fit(X, DIGITS)
    assert estimator.n_iter_[0] < NewtonCGClassifier().fit(X, DIGITS).n_iter_[0]


WINE, CULTIVARS = load_wine(return_X_y=True)
SCALED = StandardScaler().fit_transform(WINE) + 0.3


def test_it_takes_every_argument_of_logistic_regression():
    assert set(inspect.signature(LogisticRegression).parameters) <= set(
        NewtonCGClassifier().get_params()
    )


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Inconsistent values")
@pytest.mark.parametrize(
    ("classes", "options"),
    [
        (2, {"l1_ratio": 1.0, "solver": "saga"}),
        (3, {"l1_ratio": 1.0, "solver": "saga"}),
        (3, {"l1_ratio": 0.4, "solver": "saga", "fit_intercept": False}),
        (2, {"penalty": "l1", "solver": "saga"}),
        (2, {"solver": "liblinear", "dual": True}),
        (2, {"solver": "liblinear", "intercept_scaling": 3.0, "l1_ratio": 1.0}),
        (3, {"solver": "newton-cg", "intercept_scaling": 3.0, "n_jobs": 2, "verbose": 0}),
    ],
)
def test_its_arguments_describe_the_same_problem(classes, options):
    y, options = CULTIVARS % classes, options | {"C": 0.2}
    ours = NewtonCGClassifier(**options).fit(SCALED, y)
    theirs = LogisticRegression(tol=1e-10, max_iter=10**5, random_state=0, **options).fit(SCALED, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(SCALED), theirs.predict_proba(SCALED), atol=1e-6)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)


@pytest.mark.parametrize(
    "options",
    [{"solver": "liblinear"}, {"solver": "adam"}, {"penalty": "l3"}, {"l1_ratio": 2}, {"tol": -1}],
)
def test_wrong_arguments_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        NewtonCGClassifier(**options).fit(WINE, CULTIVARS)


def test_an_overridden_argument_draws_a_warning():
    with pytest.warns(UserWarning, match="overrides l1_ratio"):
        NewtonCGClassifier(penalty="l2", l1_ratio=0.5).fit(WINE, CULTIVARS)


def test_separable_classes_without_a_penalty_draw_a_warning():
    with pytest.warns(ConvergenceWarning, match="NO_MINIMISER"):
        NewtonCGClassifier(penalty=None).fit(WINE, CULTIVARS)


def test_an_offset_acts_as_a_fixed_coefficient():
    y = CULTIVARS == 1
    plain = NewtonCGClassifier().fit(WINE, y)
    shifted = NewtonCGClassifier().fit(WINE, y, offset=np.full(len(y), 3.0))
    assert shifted.intercept_ == pytest.approx(plain.intercept_ - 3)
    assert shifted.predict_proba(WINE, 3.0) == pytest.approx(plain.predict_proba(WINE))
    scores = (NewtonCGClassifierCV(3).fit(WINE, y, offset=o).scores_ for o in (None, 3.0))
    assert np.array_equal(*scores)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_cross_validation_matches_scikit_learns():
    options = {"Cs": [10, 0.01, 0.3], "cv": 3, "scoring": "neg_log_loss"}
    ours = NewtonCGClassifierCV(**options).fit(WINE, CULTIVARS)
    theirs = LogisticRegressionCV(solver="newton-cholesky", tol=1e-12, **options).fit(
        WINE, CULTIVARS
    )
    np.testing.assert_allclose(ours.scores_[:, 0], theirs.scores_[0], rtol=1e-6)
    assert theirs.C_[0] == ours.C_
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


def test_cross_validation_sweeps_l1_ratios():
    search = NewtonCGClassifierCV([0.01, 1], l1_ratios=[0, 1], cv=2, scoring="neg_log_loss")
    search.fit(X, DIGITS)
    alone = NewtonCGClassifier(1, l1_ratio=1)
    expected = cross_val_score(alone, X, DIGITS % 3, cv=2, scoring="neg_log_loss")
    assert search.coefs_paths_.shape == (2, 2, 2, 10, 65)
    assert search.fit(X, DIGITS % 3).scores_[:, 1, 1] == pytest.approx(expected, rel=1e-4)


def test_a_negative_class_weight_is_refused():
    with pytest.raises(ValueError, match="class_weight"):
        NewtonCGClassifier(class_weight={0: -0.01}).fit(X, DIGITS)


def test_cross_validation_scores_by_its_scorer():
    search = NewtonCGClassifierCV([0.01], cv=2, scoring="neg_log_loss").fit(X, DIGITS)
    expected = search.predict_log_proba(X)[np.arange(len(X)), DIGITS].mean()
    assert search.score(X, DIGITS) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:The least populated")
@pytest.mark.parametrize("scoring", ["neg_log_loss", "neg_brier_score"])
@pytest.mark.parametrize("names", [["ham", "spam"], ["a", "b", "c", "rare"]])
def test_scorers_get_all_labels(scoring, names):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 3))
    labels = (X + rng.gumbel(size=X.shape))[:, : len(names)].argmax(1)
    labels[:3] = len(names) - 1
    options = {"Cs": [0.1, 1], "scoring": scoring, "l1_ratios": [0.0], "tol": 1e-10}
    ours = NewtonCGClassifierCV(**options).fit(X, np.array(names)[labels])
    theirs = LogisticRegressionCV(solver="newton-cg", use_legacy_attributes=False, **options)
    np.testing.assert_allclose(ours.scores_, theirs.fit(X, labels).scores_, rtol=1e-3)


def test_routed_groups_reach_the_splitter():
    X, groups = np.random.default_rng(0).normal(size=(60, 2)), np.arange(60) % 4
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), NewtonCGClassifierCV(2, cv=LeaveOneGroupOut()))
        assert len(pipeline.fit(X, X[:, 0] > 0, groups=groups)[-1].scores_) == 4
