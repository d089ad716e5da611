"""`NewtonCGClassifierCV`: logistic regression whose penalty is chosen by cross-validation."""

from __future__ import annotations

import copy
import inspect
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..core.checks import check_count
from ..training.extrapolation import extrapolated
from .classifier import NewtonCGClassifier
from .linear import (
    Table,
    check_l1_ratio,
    checked_table,
    coefficients,
    first_guess,
    linear_outputs,
    solved,
)
from .logistic import LogisticModel, check_c, logistic_head, numbered_classes


class NewtonCGClassifierCV(LogisticModel):
    """It tries each penalty on each fold, and then fits all rows with the best.

    A fold is swept from the strongest penalty to the weakest. Each fit starts from the earlier
    ones, and goes on with their preconditioner.

    Args:
        Cs: The values of C, or their number, spaced evenly in logarithm from 1e-4 to 1e4.
        l1_ratios: The values of `l1_ratio`.
        cv: The folds, as for `cross_val_score`. The default is 5 stratified ones.
        scoring: A scorer or its name. The default is accuracy.
        fit_intercept, class_weight, tol, max_iter, random_state: As for `NewtonCGClassifier`.

    Attributes:
        C_, l1_ratio_: The penalty with the best mean score. Of equals, it is the strongest.
        Cs_, l1_ratios_: Those that were tried, in the order given.
        scores_: (folds, l1_ratios, Cs).
        coefs_paths_: (folds, l1_ratios, Cs, outputs, features), with any intercept last.
        n_iter_: (folds, l1_ratios, Cs).
        classes_, coef_, intercept_, n_features_in_, feature_names_in_: Of the fit to all rows.
    """

    # With metadata routing the splitter gets its groups unasked, as in `LogisticRegressionCV`.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        Cs: Any = 10,
        *,
        l1_ratios: Any = (0.0,),
        cv: Any = None,
        scoring: Any = None,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        tol: float | None = None,
        max_iter: int = 200,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.Cs = Cs
        self.l1_ratios = l1_ratios
        self.cv = cv
        self.scoring = scoring
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> NewtonCGClassifierCV:
        """`groups` go to the splitter, and `sample_weight` to the scorer too."""
        Cs, ratios = self._grid()
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be one scorer or its name, but is {self.scoring!r}.")
        given = checked_table(self, X, y, sample_weight, offset)
        classes, table = numbered_classes(given, self.class_weight)
        folds = check_cv(self.cv, given.y, classifier=True).split(given.X, given.y, groups)
        paths, scores, counts = [], [], []
        for train, test in folds:
            fits = [self._sweep(table.only(train), len(classes), Cs, ratio) for ratio in ratios]
            paths.append([solutions for solutions, _ in fits])
            counts.append([iterations for _, iterations in fits])
            held_out = given.only(test)
            scores.append([[self._score(w, classes, held_out) for w in path] for path in paths[-1]])

        self.Cs_, self.l1_ratios_, self.classes_ = Cs, ratios, classes
        self.scores_, self.coefs_paths_, self.n_iter_ = map(np.array, (scores, paths, counts))
        means, order = np.nan_to_num(self.scores_.mean(0), nan=-np.inf), Cs.argsort()
        place, which = np.unravel_index(means[:, order].T.argmax(), means.T.shape)
        self.C_, self.l1_ratio_ = float(Cs[order[place]]), float(ratios[which])

        known = logistic_head(table, len(classes), self.fit_intercept)
        start = known.head.as_vector(
            torch.from_numpy(self.coefs_paths_[:, which, order[place]].mean(0))
        )
        strength = 1 / (self.C_ * table.mass)
        outcome = solved(
            self, known, start, strength * (1 - self.l1_ratio_), strength * self.l1_ratio_
        )
        self.coef_, self.intercept_ = coefficients(known, outcome.x)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """By `scoring`."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        solution = np.column_stack([self.coef_, self.intercept_])
        return self._score(solution, self.classes_, Table(X, y, sample_weight, offset))

    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        Cs = self.Cs
        if isinstance(Cs, Integral):
            check_count("Cs", Cs)
            Cs = np.logspace(-4, 4, int(Cs))
        for name, values, check in (
            ("Cs", Cs, check_c),
            ("l1_ratios", self.l1_ratios, check_l1_ratio),
        ):
            if np.ndim(values) != 1 or not len(values):
                raise ValueError(
                    f"{name} must be a list of at least one number, but is {values!r}."
                )
            for value in values:
                check(value)
        return np.array(Cs, float), np.array(self.l1_ratios, float)

    def _sweep(
        self, table: Table, classes: int, Cs: np.ndarray, ratio: float
    ) -> tuple[list[np.ndarray], list[int]]:
        known = logistic_head(table, classes, self.fit_intercept)
        x, outcomes = first_guess(self, known, is_warm=False), {}
        optima: list[tuple[float, Tensor]] = []
        for place in Cs.argsort():
            strength = 1 / (Cs[place] * table.mass)
            guess = None if ratio else extrapolated(optima, strength)
            outcome = solved(
                self, known, x if guess is None else guess, strength * (1 - ratio), strength * ratio
            )
            x, outcomes[place] = outcome.x, outcome
            optima = [*optima[-2:], (strength, x)]
        in_order = [outcomes[place] for place in range(len(Cs))]
        solutions = [known.head.as_matrix(outcome.x).numpy() for outcome in in_order]
        return solutions, [outcome.iterations for outcome in in_order]

    def _score(self, solution: np.ndarray, classes: np.ndarray, held_out: Table) -> float:
        model, X = NewtonCGClassifier(), held_out.X
        model.classes_, model.coef_ = classes, solution[:, : X.shape[1]]
        model.intercept_ = solution[:, X.shape[1] :].sum(1)
        if held_out.offset is not None:  # A scorer passes no offset, so it gets the outputs as X.
            X = linear_outputs(model, X, held_out.offset)
            model.coef_, model.intercept_ = np.eye(len(solution)), 0.0
        weights = {} if held_out.weights is None else {"sample_weight": held_out.weights}
        scorer = _with_labels(check_scoring(model, self.scoring), classes)
        return float(scorer(model, X, held_out.y, **weights))


def _with_labels(scorer: Any, classes: np.ndarray) -> Any:
    """A fold may lack a class, so a metric that takes labels gets all of them.

    scikit-learn has no public way to add an argument to a scorer.
    """
    metric = getattr(scorer, "_score_func", None)
    taken = inspect.signature(metric).parameters if metric else {}
    if "labels" not in taken:
        return scorer
    extra = {"pos_label": classes[-1]} if len(classes) == 2 and "pos_label" in taken else {}
    scorer = copy.copy(scorer)
    scorer._kwargs = {"labels": classes} | extra | scorer._kwargs
    return scorer
