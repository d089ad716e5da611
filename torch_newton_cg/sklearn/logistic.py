"""What the two classifiers share: classes, their weights, and predictions."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch.nn.functional as F
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from ..core.checks import check_non_negative
from ..training.array_head import ArrayHead
from .linear import LinearEstimator, Table, linear_outputs

BINARY = F.binary_cross_entropy_with_logits, {"weight": None, "pos_weight": None}
MULTINOMIAL = F.cross_entropy, {"weight": None, "ignore_index": -100, "label_smoothing": 0.0}


def check_c(C: object) -> None:
    if not (isinstance(C, Real) and float(C) > 0):
        raise ValueError(f"C must be a number above 0, but is {C!r}.")


def numbered_classes(table: Table, class_weight: Any) -> tuple[np.ndarray, Table]:
    """The classes, and the table with their numbers as targets and their weights in the rows'."""
    if table.y.dtype.kind not in "biu":
        check_classification_targets(table.y)
    classes, labels = np.unique(table.y, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"The data has only one class, {classes[0]!r}. It needs at least two.")
    if class_weight == "balanced":
        totals = np.bincount(labels, table.weights)
        table = table.weighted((totals.mean() / np.where(totals > 0, totals, math.inf))[labels])
    elif class_weight is not None:
        weights = compute_class_weight(class_weight, classes=classes, y=table.y)
        for weight in weights.tolist():
            check_non_negative("Each class_weight", weight)
        table = table.weighted(weights[labels])
    return classes, replace(table, y=labels)


def logistic_head(table: Table, classes: int, has_bias: bool) -> ArrayHead:
    loss, outputs = (BINARY, 1) if classes == 2 else (MULTINOMIAL, classes)
    return table.head(loss, outputs, has_bias)


class LogisticModel(ClassifierMixin, LinearEstimator):
    classes_: np.ndarray

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        scores = linear_outputs(self, X, offset)
        return scores[:, 0] if len(self.coef_) == 1 else scores

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        scores = self.decision_function(X, offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        scores = self.decision_function(X, offset)
        return log_softmax(
            np.stack([0 * scores, scores], 1) if scores.ndim == 1 else scores, axis=1
        )

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        return np.exp(self.predict_log_proba(X, offset))
