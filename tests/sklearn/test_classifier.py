import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_newton_cg.sklearn import NewtonCGClassifier

X, DIGITS = (array[:300] for array in load_digits(return_X_y=True))


@parametrize_with_checks([NewtonCGClassifier()])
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
