"""The paper's sample sizes, constants and bounds, as plain functions.

Arguments keep the paper's symbols, and `docs/method.md` lists them. The Hessian and its estimates
lie between `lambda_1 I` and `lambda_n I`. A `theta` of None stands for Algorithm 3.1, or 5.1 when
`eps_f` is 0, and a number for Algorithm 4.1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .core.checks import check_fraction, check_non_negative, check_positive
from .method.numerics.bernstein import size_from_bound, size_from_variance, whole_rows
from .method.parts.line_search import DynamicAccuracy

__all__ = [
    "StepConstants",
    "bounded_noise_iterations",
    "contraction_factor",
    "contraction_probability",
    "dynamic_accuracy_iterations",
    "gradient_sample_size",
    "hessian_sample_size",
    "rate",
    "smallest_gap",
    "step_constants",
    "t_bar",
]


def gradient_sample_size(
    *,
    kappa_g: float,
    gamma: float,
    n: int,
    delta_g: float,
    rows: int,
    variance: float | None = None,
) -> int:
    """The rows, of `rows`, that bring a gradient within `gamma` with probability `1 - delta_g`.

    With the `variance` of a row's gradient, it is Bernstein's size before kappa_g bounds that.
    """
    _check_positive(gamma=gamma, n=n, rows=rows)
    check_non_negative("kappa_g", kappa_g)
    check_fraction("delta_g", delta_g)
    if variance is None:
        return whole_rows(size_from_bound(kappa_g, gamma, n + 1, delta_g), rows)
    check_non_negative("variance", variance)
    return whole_rows(size_from_variance(variance, kappa_g, gamma, n + 1, delta_g), rows)


def hessian_sample_size(
    *, kappa_h: float, accuracy: float, n: int, delta_h: float, rows: int
) -> int:
    """The rows that bring a Hessian within `accuracy = C eta` with probability `1 - delta_h`."""
    _check_positive(accuracy=accuracy, n=n, rows=rows)
    check_non_negative("kappa_h", kappa_h)
    check_fraction("delta_h", delta_h)
    return whole_rows(size_from_bound(kappa_h, accuracy, 2 * n, delta_h), rows)


class StepConstants(NamedTuple):
    """For each CG step, `kappa_1 |g| <= |s| <= kappa_2 |g|` and `-g's >= beta |s|^2`."""

    kappa_1: float
    kappa_2: float
    beta: float


def step_constants(*, lambda_1: float, lambda_n: float, eta_bar: float) -> StepConstants:
    """The constants that Lemma 2.1 guarantees for forcing terms up to `eta_bar`."""
    _check_positive(lambda_1=lambda_1, lambda_n=lambda_n)
    check_fraction("eta_bar", eta_bar)
    if lambda_1 > lambda_n:
        raise ValueError(f"lambda_1 is the lower bound, but {lambda_1} is above {lambda_n}.")
    return StepConstants((1 - eta_bar) / lambda_n, 1 / lambda_1, lambda_1)


def t_bar(
    *, lambda_1: float, lambda_n: float, eta_bar: float, c: float, theta: float | None = None
) -> float:
    """The step length up to which a true iteration succeeds."""
    kappa_1, _, beta = step_constants(lambda_1=lambda_1, lambda_n=lambda_n, eta_bar=eta_bar)
    check_fraction("c", c)
    if theta is not None:
        DynamicAccuracy(c=c, theta=theta)  # It refuses constants that break the conditions.
    return 2 * beta * kappa_1 * (1 - c - 2 * (theta or 0)) / (kappa_1 * lambda_n + 2)


def rate(
    *,
    lambda_1: float,
    lambda_n: float,
    eta_bar: float,
    c: float,
    t_max: float = 1.0,
    theta: float | None = None,
) -> float:
    """M: a true iteration of length t-bar shrinks the gap by the factor `1 - M`, noise aside."""
    check_positive("t_max", t_max)
    kappa_1, _, beta = step_constants(lambda_1=lambda_1, lambda_n=lambda_n, eta_bar=eta_bar)
    length = min(
        t_bar(lambda_1=lambda_1, lambda_n=lambda_n, eta_bar=eta_bar, c=c, theta=theta), t_max
    )
    share = c if theta is None else 2 * (c - 2 * theta)
    return share * beta * kappa_1**2 * lambda_1 * length / (1 + t_max) ** 2


def smallest_gap(*, eps_f: float, rate: float, gamma: float) -> float:
    """The bound of Algorithm 3.1 holds for gaps above `4 eps_f / ((1 - M)^-gamma - 1)`."""
    check_non_negative("eps_f", eps_f)
    check_fraction("rate", rate)
    check_fraction("gamma", gamma)
    return 4 * eps_f / math.expm1(-gamma * math.log1p(-rate))


def bounded_noise_iterations(
    *,
    first_gap: float,
    eps: float,
    eps_f: float,
    rate: float,
    gamma: float,
    delta_g: float,
    t_bar: float,
    t_0: float = 1.0,
    tau: float = 0.5,
) -> float:
    """A bound on the expected iterations of Algorithm 3.1 until `f - f* <= eps`."""
    floor = smallest_gap(eps_f=eps_f, rate=rate, gamma=gamma)
    if not eps > floor:
        raise ValueError(
            f"With this noise the bound holds only for eps above {floor:g}, not {eps:g}."
        )
    return _iterations(first_gap, eps, rate, gamma, delta_g, t_bar, t_0, tau)


def dynamic_accuracy_iterations(
    *,
    first_gap: float,
    eps: float,
    rate: float,
    delta_g: float,
    t_bar: float,
    t_0: float = 1.0,
    tau: float = 0.5,
) -> float:
    """A bound on the expected iterations of Algorithm 4.1 until `f - f* <= eps`."""
    check_fraction("rate", rate)
    return _iterations(first_gap, eps, rate, 0.0, delta_g, t_bar, t_0, tau)


def contraction_factor(
    *,
    lambda_1: float,
    lambda_n: float,
    lipschitz_h: float,
    distance: float,
    hessian_accuracy: float,
    eta: float,
    eta_bar: float,
) -> float:
    """How a full step shrinks `distance = |x - x*|`, if below 1. `hessian_accuracy` is C."""
    step_constants(lambda_1=lambda_1, lambda_n=lambda_n, eta_bar=eta_bar)
    check_fraction("eta", eta)
    errors = lipschitz_h / 2 * distance + hessian_accuracy * eta
    return (errors + 2 * lambda_n * eta / (1 - eta_bar)) / lambda_1


def contraction_probability(*, delta_g: float, delta_h: float, iterations: int = 1) -> float:
    """The least probability that this many full steps in a row contract."""
    check_fraction("delta_g", delta_g)
    check_fraction("delta_h", delta_h)
    return ((1 - delta_g) * (1 - delta_h)) ** iterations


def _iterations(
    first_gap: float,
    eps: float,
    rate: float,
    gamma: float,
    delta_g: float,
    t_bar: float,
    t_0: float,
    tau: float,
) -> float:
    _check_positive(first_gap=first_gap, eps=eps, t_bar=t_bar, t_0=t_0)
    check_fraction("tau", tau)
    if not 0 <= delta_g < (limit := (1 - math.sqrt(gamma)) / 2):
        raise ValueError(f"The bound needs 0 <= delta_g < {limit:g}, but delta_g is {delta_g}.")
    progress = 2 * max(math.log(first_gap / eps), 0.0) / -math.log1p(-rate)
    shortening = max(math.log(t_bar / t_0, tau), 0.0)  # None is needed from below t-bar.
    scale = 2 * (1 - delta_g) / ((1 - 2 * delta_g) ** 2 - gamma)
    return scale * (progress + (1 - gamma) * shortening)


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        check_positive(name, value)
