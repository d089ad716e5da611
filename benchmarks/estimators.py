"""Our estimators against other libraries', each at its loosest tolerance that reaches the gap.

python -m benchmarks.estimators --data-dir data small families lasso folds
"""

from __future__ import annotations

import math
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from sklearn import linear_model, svm
from sklearn.model_selection import StratifiedKFold

from torch_newton_cg import fit, losses
from torch_newton_cg.sklearn import NewtonCGClassifier, NewtonCGClassifierCV, NewtonCGRegressor

from . import workloads
from .command import run_chosen, timed
from .peers import TOLERANCES, as_arrays
from .reference import checked_optimum

FAMILY_ROWS, FOLD_ROWS = 100_000, 10_000
Maker = Callable[..., Any]  # It takes `tol`, and returns an estimator.


@dataclass(frozen=True)
class Contest:
    X: Any
    y: np.ndarray
    loss_fn: Callable[..., torch.Tensor]
    gap: float
    l2: float = 0.0
    l1: float = 0.0
    is_positive: bool = False

    def objective(self, fitted: Any) -> float:
        """In float64. An output of the loss is a column."""
        weight = np.atleast_2d(fitted.coef_).astype(float)
        outputs = torch.tensor(self.X @ weight.T + fitted.intercept_)
        y = torch.tensor(self.y)
        loss = self.loss_fn(outputs, y.double()[:, None] if len(weight) == 1 else y)
        return float(loss) + self.l2 / 2 * np.square(weight).sum() + self.l1 * np.abs(weight).sum()

    def optimum(self, fitted: Any) -> float:
        solution, y = np.c_[np.atleast_2d(fitted.coef_), fitted.intercept_], torch.tensor(self.y)
        problem = self.X, y.double()[:, None] if len(solution) == 1 else y, self.loss_fn
        return checked_optimum(*problem, solution, self.gap, self.l2, self.l1, self.is_positive)

    def loosest(self, make: Maker, best: float, cap: float) -> tuple[float, float]:
        """The tolerance and its time, which is infinite if a run has exceeded `cap`."""
        step, tolerances = 0, [1.0, 0.3, 0.1, 0.03, *TOLERANCES]
        while step < len(tolerances):
            estimator = make(tol=tolerances[step])
            seconds = timed(partial(estimator.fit, self.X, self.y))
            gap = (self.objective(estimator) - best) / abs(best)
            if gap <= self.gap:
                return tolerances[step], seconds
            if seconds > cap and step:  # The first run may have compiled something.
                print(f"    {type(estimator).__name__} is at {gap:.0e} after {seconds:.3g} s")
                break
            step += max(1, int(math.log10(gap / self.gap))) if gap < 1 else 1
        return 0.0, math.inf

    def race(
        self, name: str, ours: Maker, peers: dict[str, Maker], tunes_ours: bool = False
    ) -> None:
        """We get `tol=gap`. With `tunes_ours`, also our loosest tolerance, as the peers do."""
        best = self.optimum(ours(tol=self.gap / 100).fit(self.X, self.y))
        entrants = {"ours": partial(ours, tol=self.gap)}
        own = timed(lambda: entrants["ours"]().fit(self.X, self.y))
        cap = max(6 * own, 0.1)
        if tunes_ours:
            entrants["ours, loosest"] = partial(ours, tol=self.loosest(ours, best, cap)[0])
        for peer, make in peers.items():
            tol, seconds = self.loosest(make, best, cap)
            if seconds < math.inf:
                entrants[peer], cap = partial(make, tol=tol), min(cap, 1.5 * seconds)
        times: dict[str, list[float]] = {entrant: [] for entrant in entrants}
        for _ in range(3 if own > 0.02 else 31):
            for entrant, make in entrants.items():
                time.sleep(0.15 if own > 0.02 else 0)  # NumPy's idle threads spin for 0.1 s.
                times[entrant].append(timed(partial(make().fit, self.X, self.y)))
        medians = {entrant: statistics.median(found) for entrant, found in times.items()}
        rival = min((t for entrant, t in medians.items() if entrant in peers), default=None)
        lead = f"{rival / medians['ours']:.2f}x" if rival else "no peer reached the gap"
        gap = (self.objective(entrants["ours"]().fit(self.X, self.y)) - best) / abs(best)
        listed = ", ".join(f"{entrant} {t:.3g} s" for entrant, t in medians.items())
        print(f"  {name}: {lead} at our gap of {gap:.0e}; {listed}", flush=True)


def _logistic(workload: workloads.Workload, **penalty: float) -> Contest:
    return Contest(*as_arrays(workload), workload.loss_fn, workload.gap, **penalty)


def small(data_dir: Path) -> None:
    """The classifier against `LogisticRegression`, with C = 1."""
    for name in ("wine", "a9a_sparse"):
        workload = workloads.WORKLOADS[name](data_dir)
        solvers = ["newton-cholesky", "newton-cg", "lbfgs"]
        solvers += ["liblinear"] if workload.outputs == 1 else []
        make = partial(linear_model.LogisticRegression, max_iter=1000, intercept_scaling=30)
        peers = {solver: partial(make, solver=solver) for solver in solvers}
        _logistic(workload, l2=workload.weight_decay).race(name, NewtonCGClassifier, peers)


@dataclass
class Fitted:
    """`fit` as an estimator, for a loss that ours do not have."""

    loss_fn: Callable[..., torch.Tensor]
    decay: float
    tol: float
    bounds: Any = None

    def fit(self, X: np.ndarray, y: np.ndarray) -> Fitted:
        model = torch.nn.Linear(X.shape[1], 1, dtype=torch.float64)
        options = {"weight_decay": self.decay, "tol": self.tol, "progress": False}
        fit(model, self.loss_fn, (X, y[:, None]), bounds=self.bounds, **options)
        self.coef_, self.intercept_ = model.weight.detach().numpy(), model.bias.item()
        return self


def _huber_threshold(X: np.ndarray, y: np.ndarray) -> float:
    """`HuberRegressor` fits its threshold too. This is the one at its optimum."""
    epsilon, delta = linear_model.HuberRegressor().epsilon, y.std()
    for _ in range(8):
        errors = y - NewtonCGRegressor("huber", alpha=0, delta=delta).fit(X, y).predict(X)
        for _ in range(100):
            delta = epsilon * np.sqrt(np.square(errors.clip(-delta, delta)).mean())
    return delta


def families(data_dir: Path) -> None:
    """Minutes of delay on 100,000 flights in float64, with a penalty of 1 / N, to a gap of 1e-6."""
    from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution, TweedieDistribution

    features, minutes = workloads.flight_delays()
    rows = np.arange(FAMILY_ROWS) * len(minutes) // FAMILY_ROWS
    X, minutes, alpha = features[rows].double().numpy(), minutes[rows].numpy(), 1 / FAMILY_ROWS
    late = minutes.clip(0)

    def glum(family: Any, tol: float) -> Any:
        return GeneralizedLinearRegressor(family=family, alpha=alpha, l1_ratio=0, gradient_tol=tol)

    for family, power, y in (
        ("gaussian", 0, minutes),
        ("poisson", 1, late),
        ("tweedie", 1.5, late),
        ("gamma", 2, late + 1),
    ):
        loss_fn = losses.TweedieLoss(power) if power else lambda z, y: F.mse_loss(z, y) / 2
        make = partial(linear_model.TweedieRegressor, power=power, alpha=alpha, max_iter=1000)
        peers = {solver: partial(make, solver=solver) for solver in ("newton-cholesky", "lbfgs")}
        peers["glum"] = partial(glum, TweedieDistribution(power))
        if not power:
            peers["Ridge"] = partial(linear_model.Ridge, solver="cholesky")
        ours = partial(NewtonCGRegressor, family, alpha=alpha)
        Contest(X, y, loss_fn, 1e-6, alpha).race(family, ours, peers)

    ours = partial(NewtonCGRegressor, "negative_binomial", alpha=alpha)
    peers = {"glum": partial(glum, NegativeBinomialDistribution(1.0))}
    contest = Contest(X, late, losses.NegativeBinomialLoss(), 1e-6, alpha)
    contest.race("negative binomial", ours, peers)

    def huber(tol: float) -> Any:  # Its tolerance is on the gradient of the summed loss.
        return linear_model.HuberRegressor(alpha=0, max_iter=1000, tol=tol * FAMILY_ROWS)

    delta = _huber_threshold(X, minutes)
    ours = partial(NewtonCGRegressor, "huber", alpha=0, delta=delta)
    Contest(X, minutes, torch.nn.HuberLoss(delta=delta), 1e-6).race("huber", ours, {"lbfgs": huber})

    peers = {"liblinear": partial(svm.LinearSVC, dual=False, intercept_scaling=30, max_iter=10**4)}
    contest = Contest(X, np.where(minutes > 15, 1.0, -1.0), losses.SquaredHingeLoss(), 1e-6, alpha)
    contest.race("squared hinge", partial(Fitted, contest.loss_fn, alpha), peers)


def lasso(data_dir: Path) -> None:
    """L1 logistic regression in float64. On news20 the first ten topics are one class."""
    from skglm import SparseLogisticRegression

    news = workloads.news20(data_dir)
    halves = replace(news, labels=(news.labels < 10).long())
    for name, workload, c in (
        ("a9a", workloads.a9a_sparse(data_dir), 1.0),
        ("news20, C = 1", halves, 1.0),
        ("news20, C = 10", halves, 10.0),
    ):
        contest = _logistic(workload, l1=1 / (c * len(workload.labels)))
        contest = replace(contest, X=contest.X.astype(float))
        options = {"solver": "liblinear", "intercept_scaling": 100, "max_iter": 1000}
        peers = {
            "liblinear": partial(linear_model.LogisticRegression, C=c, l1_ratio=1, **options),
            "skglm": partial(SparseLogisticRegression, contest.l1, max_iter=100),
        }
        contest.race(name, partial(NewtonCGClassifier, c, l1_ratio=1), peers, tunes_ours=True)


def rare_positives(data_dir: Path) -> None:
    """L1 logistic regression on 50,000 x 300 sparse indicators, with 3% positives and C = 1."""
    rng, (rows, width) = np.random.default_rng(0), (50_000, 300)
    X = scipy.sparse.csr_matrix(rng.random((rows, width)) < 0.5 / np.arange(1, width + 1) ** 0.6)
    scores = X @ (rng.normal(size=width) * (rng.random(width) < 0.3)) + rng.logistic(size=rows)
    y = (scores > np.quantile(scores, 0.97)).astype(int)
    contest = Contest(X.astype(float), y, F.binary_cross_entropy_with_logits, 1e-6, l1=1 / rows)
    options = {"solver": "liblinear", "intercept_scaling": 100, "max_iter": 1000}
    peers = {"liblinear": partial(linear_model.LogisticRegression, l1_ratio=1, **options)}
    contest.race("L1", partial(NewtonCGClassifier, l1_ratio=1), peers, tunes_ours=True)


def unscaled(data_dir: Path) -> None:
    """A Gamma loss as a lambda, on 200,000 x 12 in their own units, from `nn.Linear`'s start."""
    rng, units = np.random.default_rng(0), np.geomspace(0.3, 300, 12)
    X = (rng.normal(size=(200_000, 12)) + rng.normal(size=(200_000, 1)) + 2) * units
    y = rng.gamma(2, np.exp(7 + X @ (0.1 * rng.normal(size=12) / units)) / 2)

    def loss_fn(z: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return (z + y * (-z).exp()).mean()

    peer = partial(linear_model.GammaRegressor, alpha=0, solver="newton-cholesky")
    ours = partial(Fitted, loss_fn, 0.0)
    Contest(X, y, loss_fn, 1e-6).race("gamma", ours, {"newton-cholesky": peer})


def multinomial_lasso(data_dir: Path) -> None:
    """pixels with an L1 penalty and C = 1. `saga` gets about six times our time."""
    contest = _logistic(workloads.pixels(data_dir), l1=1 / 60_000)
    ours = NewtonCGClassifier(l1_ratio=1, tol=contest.gap)
    own = timed(lambda: ours.fit(contest.X, contest.y))
    peer = linear_model.LogisticRegression(l1_ratio=1, solver="saga", tol=0, max_iter=1)
    epoch = timed(lambda: peer.fit(contest.X, contest.y))
    seconds = timed(
        lambda: peer.set_params(max_iter=math.ceil(6 * own / epoch)).fit(contest.X, contest.y)
    )
    best = contest.optimum(ours.set_params(tol=contest.gap / 10).fit(contest.X, contest.y))
    gap = contest.objective(peer) / best - 1
    print(f"  ours {own:.3g} s to {contest.gap:g}; saga's gap is {gap:.0e} after {seconds:.3g} s")


def folds(data_dir: Path) -> None:
    """10 values of C and 5 folds on the first rows of resnet, with each fit to a gap of 1e-4."""
    X, y = (part[:FOLD_ROWS] for part in as_arrays(workloads.resnet(data_dir)))
    splits = list(StratifiedKFold(5).split(X, y))

    def objectives(search: Any, judge: Callable = Contest.objective) -> np.ndarray:
        found = []
        for (rows, _), path in zip(splits, search.coefs_paths_, strict=False):
            for c, solution in zip(search.Cs_, path[0], strict=True):
                fitted = NewtonCGClassifier()
                fitted.coef_, fitted.intercept_ = solution[:, :-1], solution[:, -1]
                contest = Contest(X[rows], y[rows], F.cross_entropy, 1e-4, 1 / c / len(rows))
                found.append(judge(contest, fitted))
        return np.array(found)

    ours = NewtonCGClassifierCV(cv=splits, tol=1e-4)
    own = timed(lambda: ours.fit(X, y))
    best = objectives(NewtonCGClassifierCV(cv=splits[:1], tol=1e-6).fit(X, y), Contest.optimum)
    gap = (objectives(ours)[: len(best)] / best).max() - 1
    print(f"  ours {own:.3g} s, worst gap {gap:.0e}", flush=True)
    # The peers run one fold, without the last fit. Their folds share nothing.
    for solver in ("newton-cg", "lbfgs"):
        for tol in (1e-5, 1e-6, 1e-7, 1e-8):
            peer = linear_model.LogisticRegressionCV(
                cv=splits[:1],
                solver=solver,
                tol=tol,
                max_iter=2000,
                refit=False,
                use_legacy_attributes=False,
            )
            seconds = 5 * timed(partial(peer.fit, X, y))
            gap = (objectives(peer) / best).max() - 1
            print(f"  {solver}, tol {tol:g}: {seconds / own:.1f}x, worst gap {gap:.0e}", flush=True)
            if gap <= 1e-4 or seconds > 12 * own:
                break


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_chosen(small, families, unscaled, lasso, rare_positives, multinomial_lasso, folds)
