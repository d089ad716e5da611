"""`NewtonCGClassifier`: scikit-learn's `LogisticRegression`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ..core.checks import check_positive
from .linear import (
    check_flag,
    check_l1_ratio,
    checked_table,
    coefficients,
    first_guess,
    solved,
)
from .logistic import LogisticModel, check_c, logistic_head, numbered_classes

SOLVERS = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")
PENALTIES = ("deprecated", "l1", "l2", "elasticnet", None)


class NewtonCGClassifier(LogisticModel):
    """Logistic regression on `C * sum(loss) + l1_ratio * |coef|_1 + (1 - l1_ratio) * |coef|^2 / 2`.

    Args:
        C: The inverse of the penalty. `inf` is none.
        l1_ratio: The share of the penalty that is L1.
        penalty: scikit-learn's older way to choose: "l1", "l2", "elasticnet" or None.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        class_weight: A dict of weights for the classes, or "balanced".
        warm_start: Start from the last solution.
        tol: The relative optimality gap at which to stop. The default is 1e-6 for float32 data.
            Any other is fitted in float64, to about nine digits.
        max_iter: The most Newton iterations.
        random_state: For the samples. The solution does not depend on it beyond `tol`.
        solver, intercept_scaling: Only "liblinear" changes the problem. It takes two classes, and
            penalises `intercept / intercept_scaling` too.
        dual, verbose, n_jobs: These have no bearing on the optimum, and are not used.

    Attributes:
        classes_, coef_, intercept_, n_iter_, n_features_in_, feature_names_in_: As in
            `LogisticRegression`.
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        l1_ratio: float | None = 0.0,
        penalty: str | None = "deprecated",
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int = 200,
        random_state: int | np.random.RandomState | None = 0,
        solver: str = "lbfgs",
        intercept_scaling: float = 1,
        dual: bool = False,
        verbose: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.solver = solver
        self.intercept_scaling = intercept_scaling
        self.dual = dual
        self.verbose = verbose
        self.n_jobs = n_jobs

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> NewtonCGClassifier:
        """`offset` is added to the decision function. Give the new rows' when you predict."""
        l2, l1 = self._penalties()
        table = checked_table(self, X, y, sample_weight, offset)
        classes, table = numbered_classes(table, self.class_weight)
        bias_units = self._bias_units(len(classes))
        known = logistic_head(table, len(classes), self.fit_intercept)
        is_warm = self.warm_start and np.array_equal(getattr(self, "classes_", ()), classes)
        start = first_guess(self, known, is_warm)
        outcome = solved(self, known, start, l2 / table.mass, l1 / table.mass, bias_units)
        self.classes_ = classes
        self.coef_, self.intercept_ = coefficients(known, outcome.x)
        self.n_iter_ = np.array([outcome.iterations], dtype=np.int32)
        return self

    def _penalties(self) -> tuple[float, float]:
        """L2 and L1, on the summed loss."""
        check_c(self.C)
        if self.penalty not in PENALTIES:
            raise ValueError(f"penalty must be one of {PENALTIES[1:]}, but is {self.penalty!r}.")
        given: Any = (
            0.0 if self.l1_ratio is None and self.penalty != "elasticnet" else self.l1_ratio
        )
        check_l1_ratio(given)
        ratio = {"l1": 1.0, "l2": 0.0, None: 0.0}.get(self.penalty, given)
        if given not in (0, ratio) or (self.penalty is None and self.C not in (1, np.inf)):
            overridden = "l1_ratio" if self.penalty else "C and l1_ratio"
            warnings.warn(f"penalty={self.penalty!r} overrides {overridden}.", stacklevel=3)
        strength = 0.0 if self.penalty is None else 1 / self.C
        return strength * (1 - ratio), strength * ratio

    def _bias_units(self, classes: int) -> float:
        check_flag("dual", self.dual)
        check_positive("intercept_scaling", self.intercept_scaling)
        if self.solver not in SOLVERS:
            raise ValueError(f"solver must be one of {SOLVERS}, but is {self.solver!r}.")
        if self.solver == "liblinear" and classes > 2:
            raise ValueError(
                'solver="liblinear" describes a problem with two classes, but the data has '
                f"{classes}. Leave out solver, or use OneVsRestClassifier."
            )
        return 1 / self.intercept_scaling if self.solver == "liblinear" else 0.0
