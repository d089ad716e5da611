"""What the estimators share: their data, their solves and their coefficients."""

from __future__ import annotations

import inspect
import math
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..core.checks import check_count, check_non_negative
from ..core.errors import BadData
from ..core.report import Status
from ..data.sources import check_offsets
from ..method.numerics.box import Box
from ..method.penalty import Penalty
from ..tracing.validation import check_offset_shape
from ..training.array_head import ArrayHead, Outcome
from ..training.explanation import growing

# scikit-learn checks that equivalent inputs give the same predictions to about seven digits.
# Newton's last iterations double the digits each, so float64 data gets them.
DEFAULT_TOL = {torch.float32: 1e-6, torch.float64: 1e-18}
# The duality gap of a pure L1 fit falls as the coefficients' error does, and not as its square.
L1_TOL = 1e-10
AT_PRECISION = 1e-8  # With the default tol, a fit that stalls below this gap has done all it can.


@dataclass(frozen=True)
class Table:
    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None

    @property
    def mass(self) -> float:
        return len(self.y) if self.weights is None else float(self.weights.sum())

    def only(self, rows: np.ndarray) -> Table:
        weights, offset = (
            part if part is None else part[rows] for part in (self.weights, self.offset)
        )
        return Table(self.X[rows], self.y[rows], weights, offset)

    def head(self, loss: Any, outputs: int, has_bias: bool) -> ArrayHead:
        if self.weights is None or self.weights.all():
            return ArrayHead(loss, self.X, self.y, self.weights, self.offset, outputs, has_bias)
        if not len(rows := np.flatnonzero(self.weights)):
            raise ValueError("Every row has the weight zero. At least one must be above zero.")
        try:
            return self.only(rows).head(loss, outputs, has_bias)
        except BadData as error:  # Name the row as the user counts.
            raise (
                error if error.row is None else type(error)(error.problem, int(rows[error.row]))
            ) from None

    def weighted(self, factors: np.ndarray) -> Table:
        return replace(self, weights=factors if self.weights is None else self.weights * factors)


def check_l1_ratio(ratio: object) -> None:
    if not (isinstance(ratio, Real) and 0 <= float(ratio) <= 1):
        raise ValueError(f"l1_ratio must be a number from 0 to 1, but is {ratio!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")


def by_row(name: str, given: Any, rows: int, most_axes: int = 1) -> np.ndarray | None:
    if given is None:
        return None
    given = np.full(rows, given) if np.isscalar(given) else given
    options = {"dtype": np.float64, "input_name": name, "ensure_all_finite": name != "offset"}
    values = check_array(given, ensure_2d=False, **options)
    if len(values) != rows or values.ndim > most_axes:
        raise ValueError(f"{name} has shape {values.shape}, but X has {rows} rows.")
    return values


class LinearEstimator(BaseEstimator):
    coef_: np.ndarray
    intercept_: Any
    fit_intercept: bool
    tol: float | None
    max_iter: int
    random_state: int | np.random.RandomState | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the newer arguments."""
        arguments = inspect.signature(type(self)).parameters.values()
        super().__setstate__(
            {a.name: a.default for a in arguments if a.default is not a.empty} | state
        )


def checked_table(
    estimator: LinearEstimator, X: Any, y: Any, sample_weight: Any, offset: Any, **checks: Any
) -> Table:
    check_count("max_iter", estimator.max_iter)
    check_non_negative("tol", 0 if estimator.tol is None else estimator.tol)
    check_flag("fit_intercept", estimator.fit_intercept)
    check_flag("warm_start", getattr(estimator, "warm_start", False))
    X, y = validate_data(
        estimator, X, y, accept_sparse="csr", dtype=[np.float64, np.float32], **checks
    )
    weights = by_row("sample_weight", sample_weight, len(y))
    if weights is not None and weights.min() < 0:
        row = weights.argmin()
        raise ValueError(f"sample_weight cannot be negative, but row {row} has {weights[row]}.")
    offset = by_row("offset", offset, len(y), most_axes=2)
    if offset is not None:
        check_offsets(
            torch.tensor(offset, device="cpu"),
            None if weights is None else torch.tensor(weights, device="cpu"),
        )
    return Table(X, y, weights, offset)


def solved(
    estimator: LinearEstimator,
    known: ArrayHead,
    start: Tensor,
    l2: float,
    l1: float,
    bias_units: float = 0.0,
    is_positive: bool = False,
) -> Outcome:
    """The bias is penalised as a weight of `bias_units` times its size would be."""
    decay = known.spread(l2, l2 * bias_units**2, start.dtype)
    lasso = known.spread(l1, l1 * bias_units, torch.float64) if l1 else None
    penalty = Penalty(decay, lasso, covers_weights=l2 + l1 > 0)
    if is_positive:
        lower = known.spread(0.0, -math.inf, start.dtype)
        penalty = replace(penalty, box=Box(lower, torch.full_like(lower, math.inf)))
    default = max(DEFAULT_TOL[start.dtype], L1_TOL if l1 and not l2 else 0.0)
    seed: Any = estimator.random_state  # Making a RandomState takes as long as a small fit's step.
    seed = seed if isinstance(seed, int) else check_random_state(seed).randint(2**31)
    tol = default if estimator.tol is None else estimator.tol
    with torch.autocast("cpu", enabled=False):
        outcome = known.solve(penalty.clamp(start), penalty, tol, estimator.max_iter, seed)
    at_precision = outcome.status is Status.STALLED and outcome.gap < AT_PRECISION
    if not (outcome.status is Status.CONVERGED or (at_precision and estimator.tol is None)):
        message = f"{outcome.status} {_growing(estimator, known, outcome.diverging)}".strip()
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return outcome


def _growing(estimator: LinearEstimator, known: ArrayHead, entries: list[int]) -> str:
    head, labels = known.head, getattr(estimator, "feature_names_in_", None)
    columns = [entry % head.width for entry in entries if entry < head.outputs * head.width]
    names = [f"column {j if labels is None else repr(labels[j])}" for j in sorted(set(columns))]
    return growing(names + ["the intercept"] * (len(columns) < len(entries)))


def first_guess(estimator: LinearEstimator, known: ArrayHead, is_warm: bool) -> Tensor:
    x = known.spread(0.0, 0.0, known.head.like.dtype)
    weight, bias = known.head.split(x)
    if is_warm and np.atleast_2d(getattr(estimator, "coef_", ())).shape == weight.shape:
        weight.numpy()[:] = estimator.coef_
        if bias is not None:
            bias.numpy()[:, 0] = estimator.intercept_
    return x


def linear_outputs(estimator: LinearEstimator, X: Any, offset: Any) -> np.ndarray:
    """(rows, outputs)."""
    check_is_fitted(estimator)
    X = validate_data(estimator, X, accept_sparse="csr", reset=False)
    outputs = X @ np.atleast_2d(estimator.coef_).T + estimator.intercept_
    offset = by_row("offset", offset, len(outputs), most_axes=2)
    if offset is None:
        return outputs
    check_offset_shape(offset, outputs.shape[1])
    return outputs + offset.reshape(len(outputs), -1)


def coefficients(known: ArrayHead, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
    weight, bias = known.head.split(x)
    bias = weight.new_zeros(len(weight), 1) if bias is None else bias
    return weight.numpy().copy(), bias[:, 0].numpy().copy()
