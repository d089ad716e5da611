"""`NewtonCGRegressor`: generalised linear models, and Huber's regression."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch.nn.functional as F
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ..core.checks import check_non_negative, check_positive
from ..linear.families.negative_binomial import negative_binomial_loss
from ..linear.families.tweedie import tweedie_loss
from ..linear.intercept import intercept_only
from ..losses import TweedieLoss
from .linear import (
    LinearEstimator,
    check_flag,
    check_l1_ratio,
    checked_table,
    coefficients,
    first_guess,
    linear_outputs,
    solved,
)

LOG_LINKED = ("poisson", "gamma", "tweedie", "negative_binomial")
FAMILIES = ("gaussian", "huber", *LOG_LINKED)
# The family that reads each option, and the option's default.
OPTIONS = {"power": ("tweedie", 1.5), "dispersion": ("negative_binomial", 1), "delta": ("huber", 1)}


class NewtonCGRegressor(RegressorMixin, LinearEstimator):
    """It minimises `mean loss + alpha * (l1_ratio * |coef|_1 + (1 - l1_ratio) * |coef|^2 / 2)`.

    The loss is half the deviance, as in scikit-learn's `ElasticNet` and `PoissonRegressor`.

    Args:
        family: "gaussian" or "huber", or with a log link "poisson", "gamma", "tweedie" or
            "negative_binomial".
        alpha: The penalty. 0 is none.
        l1_ratio: The share of it that is L1.
        power: For "tweedie": the variance is in proportion to `mean^power`.
        dispersion: For "negative_binomial": the variance is `mean + dispersion * mean^2`.
        delta: For "huber": the error at which the loss turns linear.
        positive: Keep the coefficients at 0 or above. The intercept is free.
        fit_intercept, warm_start, tol, max_iter, random_state: As for `NewtonCGClassifier`.

    Attributes:
        coef_, intercept_, n_iter_, n_features_in_, feature_names_in_: As in `PoissonRegressor`.
    """

    def __init__(
        self,
        family: str = "gaussian",
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        power: float = 1.5,
        dispersion: float = 1.0,
        delta: float = 1.0,
        positive: bool = False,
        fit_intercept: bool = True,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int = 200,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.family = family
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.power = power
        self.dispersion = dispersion
        self.delta = delta
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> NewtonCGRegressor:
        """`offset` is added before the link is undone, as the logarithm of an exposure is."""
        check_non_negative("alpha", self.alpha)
        check_l1_ratio(self.l1_ratio)
        check_flag("positive", self.positive)
        loss = self._loss()
        table = checked_table(self, X, y, sample_weight, offset, y_numeric=True)
        known = table.head(loss, 1, self.fit_intercept)
        start = first_guess(self, known, self.warm_start)
        start = start if start.any() else intercept_only(known.head)
        alpha = self.alpha * (2 if self.family == "gaussian" else 1)  # `mse_loss` is not halved.
        l2, l1 = alpha * (1 - self.l1_ratio), alpha * self.l1_ratio
        outcome = solved(self, known, start, l2, l1, is_positive=self.positive)
        (self.coef_,), (self.intercept_,) = coefficients(known, outcome.x)
        self.n_iter_ = outcome.iterations
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean."""
        outputs = linear_outputs(self, X, offset)[:, 0]
        return np.exp(outputs) if self.family in LOG_LINKED else outputs

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R²."""
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in LOG_LINKED
        return tags

    def _loss(self) -> Any:
        if self.family not in FAMILIES:
            raise ValueError(f"family must be one of {FAMILIES}, but is {self.family!r}.")
        check_positive("dispersion", self.dispersion)
        check_positive("delta", self.delta)
        for name, (family, default) in OPTIONS.items():
            if self.family != family and getattr(self, name) != default:
                warnings.warn(
                    f"{name}={getattr(self, name)!r} has no effect with family={self.family!r}. "
                    f"It belongs to family={family!r}.",
                    stacklevel=3,
                )
        return {
            "gaussian": (F.mse_loss, {}),
            "huber": (F.huber_loss, {"delta": self.delta}),
            "poisson": (tweedie_loss, {"power": 1.0}),
            "gamma": (tweedie_loss, {"power": 2.0}),
            "tweedie": (tweedie_loss, {"power": TweedieLoss(self.power).power}),
            "negative_binomial": (negative_binomial_loss, {"alpha": self.dispersion}),
        }[self.family]
