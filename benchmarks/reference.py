"""A check of each f* by a solver that is not ours."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

# It takes the first number of iterations, or as many as the multiplications pay for.
ITERATIONS, MULTIPLICATIONS = 200, 1e12


def checked_optimum(
    X: Any,
    target: Tensor,
    loss_fn: Callable[[Tensor, Tensor], Tensor],
    solution: np.ndarray,
    gap: float,
    l2: float = 0.0,
    l1: float = 0.0,
    is_positive: bool = False,
) -> float:
    """SciPy's L-BFGS-B goes on in float64 from our `solution`, which has the bias last.

    It may gain a tenth of the race's `gap` at most. An L1 penalty is smooth once each weight is
    split into a positive and a negative part.
    """
    X, is_weight = X.astype(float), np.arange(solution.shape[1]) < X.shape[1]
    start = np.stack([solution.clip(0), (-solution).clip(0)] if l1 else [solution]).astype(float)
    signs = np.array([1.0, -1.0])[: len(start), None, None]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        parts = flat.reshape(start.shape)
        both = (signs * parts).sum(0)
        weights = both * is_weight
        logits = torch.tensor(X @ both[:, :-1].T + both[:, -1], requires_grad=True)
        (loss := loss_fn(logits, target)).backward()
        slopes = logits.grad.numpy()
        gradient = np.c_[(X.T @ slopes).T, slopes.sum(0)] + l2 * weights
        value = loss.item() + l2 / 2 * np.square(weights).sum() + l1 * (parts * is_weight).sum()
        return value, (signs * gradient + l1 * is_weight).ravel()

    iterations = min(ITERATIONS, math.ceil(MULTIPLICATIONS / (X.size * len(solution))))
    options = {"maxiter": iterations, "maxcor": 30, "ftol": 0, "gtol": 0}
    bounds = scipy.optimize.Bounds(0, np.inf) if l1 else None
    if is_positive:
        bounds = scipy.optimize.Bounds(np.where(is_weight, 0, -np.inf), np.inf)
    found = scipy.optimize.minimize(
        objective, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    gain = (objective(start.ravel())[0] - found.fun) / abs(found.fun)
    if gain > gap / 10:
        raise SystemExit(f"Our optimum is none: L-BFGS-B improves on it by {gain:.0e}.")
    return found.fun
