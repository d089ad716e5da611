"""`NewtonCGClassifier`: scikit-learn's L2 `LogisticRegression`, solved by `fit`."""

from __future__ import annotations

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from ..core.checks import check_count
from ..core.report import Status
from ..core.settings import outside_inference_mode
from ..training.run import Run

try:
    from scipy.special import log_softmax
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "NewtonCGClassifier needs scikit-learn 1.6 or newer. Install the extra named sklearn."
    ) from error


# scikit-learn checks that equivalent inputs give the same probabilities to about seven digits.
# Newton's last iterations double the digits each, so float64 data gets them.
DEFAULT_TOL = {"float32": 1e-6, "float64": 1e-18}


class NewtonCGClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression that minimises `C * sum(loss) + |coef|^2 / 2`.

    Args:
        C: The inverse of the penalty. `inf` is none.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        class_weight: A dict of weights for the classes, or "balanced".
        warm_start: Start from the last solution.
        tol: The relative optimality gap at which to stop. The default is 1e-6 for float32 data,
            and 1e-18 for any other, which is fitted in float64.
        max_iter: The most Newton iterations.
        random_state: For the samples. The solution does not depend on it beyond `tol`.

    Attributes:
        classes_, coef_, intercept_, n_iter_, n_features_in_, feature_names_in_: As in
            `LogisticRegression`.
    """

    classes_: np.ndarray
    coef_: np.ndarray
    intercept_: np.ndarray

    def __init__(
        self,
        C: float = 1.0,
        *,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int = 200,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.C = C
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> NewtonCGClassifier:
        if not (isinstance(self.C, Real) and self.C > 0):
            raise ValueError(f"C must be a number above 0, but is {self.C!r}.")
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32])
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"The data has only one class, {classes[0]!r}. It needs at least two.")
        weights = self._row_weights(classes, y, labels, sample_weight)
        binary = len(classes) == 2

        check_count("max_iter", self.max_iter)
        with outside_inference_mode():
            model = self._start(X, classes)
            result = Run(
                model,
                F.binary_cross_entropy_with_logits if binary else F.cross_entropy,
                (X, labels[:, None].astype(X.dtype) if binary else labels),
                sample_weight=weights,
                weight_decay=1 / (self.C * (len(y) if weights is None else weights.sum())),
                tol=DEFAULT_TOL[X.dtype.name] if self.tol is None else self.tol,
                seed=check_random_state(self.random_state).randint(2**31),
                progress=False,
            ).solve(self.max_iter)
        at_precision = result.status is Status.STALLED and result.history[-1].gap < 1e-8
        if not (result.converged or (at_precision and self.tol is None)):
            warnings.warn(str(result.status), exceptions.ConvergenceWarning, stacklevel=2)

        self.classes_ = classes
        self.coef_ = model.weight.detach().numpy()
        bias = model.bias if self.fit_intercept else model.weight.new_zeros(len(self.coef_))
        self.intercept_ = bias.detach().numpy()
        self.n_iter_ = np.array([len(result.history)], dtype=np.int32)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.coef_) == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_log_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return log_softmax(
            np.stack([0 * scores, scores], 1) if scores.ndim == 1 else scores, axis=1
        )

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _start(self, X: Any, classes: np.ndarray) -> nn.Linear:
        outputs, dtype = 1 if len(classes) == 2 else len(classes), getattr(torch, X.dtype.name)
        model = nn.utils.skip_init(
            nn.Linear, X.shape[1], outputs, self.fit_intercept, dtype=dtype, device="cpu"
        )
        warm = self.warm_start and np.array_equal(getattr(self, "classes_", ()), classes)
        warm = warm and self.coef_.shape == model.weight.shape
        with torch.no_grad():
            for parameter, name in zip(model.parameters(), ("coef_", "intercept_"), strict=False):
                parameter.copy_(torch.tensor(getattr(self, name) if warm else 0.0, device="cpu"))
        return model

    def _row_weights(
        self, classes: np.ndarray, y: np.ndarray, labels: np.ndarray, sample_weight: Any
    ) -> np.ndarray | None:
        if sample_weight is None and self.class_weight is None:
            return None
        weights = np.ones(len(y))
        if sample_weight is not None:
            given = np.full(len(y), sample_weight) if np.isscalar(sample_weight) else sample_weight
            weights = check_array(
                given, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
            )
            if weights.shape != y.shape:
                raise ValueError(f"sample_weight has shape {weights.shape}, but y has {y.shape}.")
        if self.class_weight == "balanced":
            totals = np.bincount(labels, weights)
            weights = weights * (totals.mean() / np.where(totals > 0, totals, math.inf))[labels]
        elif self.class_weight is not None:
            weights = (
                weights * compute_class_weight(self.class_weight, classes=classes, y=y)[labels]
            )
        if not weights.any():
            raise ValueError("Every row has the weight zero. At least one must be above zero.")
        return weights
