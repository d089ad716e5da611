"""Bounded fits against glum: their speed, and how closely the coefficients agree.

python -m benchmarks.bounds race agreement
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch.nn.functional as F
from glum import GeneralizedLinearRegressor

from torch_newton_cg import losses
from torch_newton_cg.sklearn import NewtonCGRegressor

from . import workloads
from .command import run_chosen
from .estimators import Contest, Fitted, Maker

LOSSES = {
    "gaussian": lambda z, y: F.mse_loss(z, y) / 2,
    "poisson": losses.TweedieLoss(1),
    "binomial": F.binary_cross_entropy_with_logits,
}


def _tables() -> Iterator[tuple[str, np.ndarray, dict[str, np.ndarray]]]:
    """Features, and a target for each family. About half of the weights end at zero."""
    rng = np.random.default_rng(0)
    for rows, width in ((100_000, 20), (100_000, 200), (1_000_000, 50)):
        X = rng.normal(size=(rows, width)) + rng.normal(size=(rows, 1)) + 1
        z = (X - 1) @ (rng.exponential(size=width) * rng.choice([1, -0.2], width))
        z /= 2 * z.std()
        targets = z + rng.normal(size=rows), rng.poisson(np.exp(z)), z > rng.logistic(size=rows)
        yield f"{rows:,} x {width}", X, dict(zip(LOSSES, targets, strict=True))
    features, minutes = (part.double().numpy() for part in workloads.flight_delays())
    yield (
        "flights",
        features,
        dict(zip(LOSSES, (minutes, minutes.clip(0), minutes > 15), strict=True)),
    )


def _contests() -> Iterator[tuple[str, Contest, Maker, Maker]]:
    for name, X, targets in _tables():
        for family, y in targets.items():
            alpha, loss_fn = 1 / len(X), LOSSES[family]
            ours: Maker = partial(NewtonCGRegressor, family, alpha=alpha, positive=True)
            if family == "binomial":
                ours = partial(Fitted, loss_fn, alpha, bounds=(0, None))
            options = {"family": family, "alpha": alpha, "lower_bounds": np.zeros(X.shape[1])}

            def glum(tol: float, options: dict[str, Any] = options) -> Any:
                return GeneralizedLinearRegressor(**options, l1_ratio=0, gradient_tol=tol)

            contest = Contest(X, y.astype(float), loss_fn, 1e-6, alpha, is_positive=True)
            yield f"{name}, {family}", contest, ours, glum


def race(data_dir: Path) -> None:
    """Weights of 0 or more, in float64, with a penalty of 1 / N, to a gap of 1e-6."""
    for name, contest, ours, glum in _contests():
        contest.race(name, ours, {"glum": glum})


def agreement(data_dir: Path) -> None:
    """The largest difference of a weight, over the largest weight, with both at a tight `tol`."""
    for name, contest, ours, glum in _contests():
        own, other = ours(tol=1e-15), glum(tol=1e-10)
        own, other = (np.ravel(e.fit(contest.X, contest.y).coef_) for e in (own, other))
        print(f"  {name}: {np.abs(own - other).max() / own.max():.0e}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_chosen(race, agreement)
