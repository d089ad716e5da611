"""Data as people hold it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import nn

from tests.problems import Problem
from torch_newton_cg import fit

RNG = np.random.default_rng(0)
X = np.c_[RNG.integers(5, size=(80, 2)), RNG.integers(2, size=80)]
Y = (X[:, 0] + RNG.logistic(size=80) > 2).astype(int)
PROBLEM = Problem("multiclass", torch.tensor(X).float(), torch.tensor(Y), 2, 0.01)
COLUMNS = {"a": X[:, 0], "b": X[:, 1] * 1.0, "c": X[:, 2] > 0}
PATHS = pytest.mark.parametrize("tuned", [True, False])


def packed():
    records = np.zeros(80, [("flag", "u1"), ("x", "f4", 3)])
    records["x"] = X
    return records["x"]


FEATURES = {
    "integers": X,
    "unsigned": X.astype("uint16"),
    "long double": X.astype(np.longdouble),
    "big-endian": X.astype(">f4"),
    "objects": np.array([[Decimal(int(v)) for v in row] for row in X]),
    "reversed": X[::-1].copy()[::-1],
    "record field": packed(),
    "integer CSR": scipy.sparse.csr_matrix(X),
    "DOK": scipy.sparse.dok_matrix(X),
    "column of vectors": pd.Series(list(X)),
    "vectors in a frame": pl.DataFrame({"vector": X[:, :2].tolist(), "c": X[:, 2]}),
    "mixed frame": pd.DataFrame(COLUMNS),
    "nullable frame": pd.DataFrame(COLUMNS).convert_dtypes(),
    "polars": pl.DataFrame(COLUMNS),
}
LABELS = [
    Y.astype("int8"),
    Y > 0,
    pd.Series(Y, dtype="Int32"),
    pd.Series(Y, dtype="category"),
    pl.Series(Y),
]


def gap(data, tuned=True):
    model = PROBLEM.model()
    assert fit(model, F.cross_entropy, data, weight_decay=0.01, tuned=tuned).tuned is tuned
    return PROBLEM.gap(model)


@PATHS
@pytest.mark.parametrize("name", FEATURES)
def test_features(name, tuned):
    assert gap((FEATURES[name], Y), tuned) < 1e-5


@PATHS
@pytest.mark.parametrize("labels", LABELS)
def test_labels(labels, tuned):
    assert gap((X, labels), tuned) < 1e-5


def holed(make):
    return make({"a": [1.0] * 80, "b": [None if row == 41 else row for row in range(80)]})


@PATHS
@pytest.mark.parametrize(
    ("features", "column"),
    [
        (holed(pd.DataFrame).convert_dtypes(), "'b'"),
        (holed(pd.DataFrame), "'b'"),
        (holed(pl.DataFrame), "'b'"),
        (holed(pd.DataFrame).to_numpy(), "1"),
        (np.ma.masked_invalid(holed(pd.DataFrame).to_numpy()), "1"),
        (scipy.sparse.csr_matrix(holed(pd.DataFrame).to_numpy()), "1"),
    ],
)
def test_a_missing_value_is_named(features, column, tuned):
    with pytest.raises(ValueError, match=f"Row 41 .* column {column}"):
        fit(nn.Linear(2, 2), F.cross_entropy, (features, Y), tuned=tuned)
    weights = np.arange(80) != 41
    assert fit(nn.Linear(2, 2), F.cross_entropy, (features, Y), sample_weight=weights).converged


def test_a_column_of_text_is_named():
    with pytest.raises(TypeError, match="column 'town'"):
        fit(nn.Linear(1, 2), F.cross_entropy, (pd.DataFrame({"town": ["x"] * 80}), Y))


def test_a_lazy_module():
    model = nn.LazyLinear(2)
    assert fit(model, F.cross_entropy, (X, Y), weight_decay=0.01).tuned
    assert PROBLEM.gap(model) < 1e-5


@PATHS
def test_a_model_gets_the_dtype_that_it_can_use(tuned):
    class Centring(nn.Sequential):
        def forward(self, seconds):
            return super().forward((seconds - 10**12).float())

    model = Centring(PROBLEM.model())
    fit(model, F.cross_entropy, (X + 1e12, Y), weight_decay=0.01, tuned=tuned)
    assert PROBLEM.gap(model[0]) < 1e-5


@PATHS
def test_class_labels_may_be_whole_floats(tuned):
    model, labels = PROBLEM.model(), Y.astype(float)
    fit(model, F.cross_entropy, (X, labels), weight_decay=0.01, tuned=tuned)
    assert PROBLEM.gap(model) < 1e-5
    labels[70] = 0.5
    with pytest.raises(TypeError, match=r"whole numbers, but one is 0\.5"):
        fit(model, F.cross_entropy, (X, labels), tuned=tuned)
