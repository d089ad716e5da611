"""The formulas, on numbers worked out by hand."""

import math

import pytest

from torch_newton_cg import theory

KNOWN = {"lambda_1": 1.0, "lambda_n": 2.0, "eta_bar": 0.5}  # kappa_1 = 1/4


def test_sample_sizes():
    shared = {"kappa_g": 3.0, "gamma": 0.5, "n": 9, "delta_g": 0.1}
    assert theory.gradient_sample_size(**shared, rows=10**6) == math.ceil(152 * math.log(100))
    assert theory.gradient_sample_size(**shared, rows=10**6, variance=1) == math.ceil(
        16 * math.log(100)
    )
    assert theory.gradient_sample_size(**shared, rows=50) == 50
    size = theory.hessian_sample_size(kappa_h=3, accuracy=0.5, n=10, delta_h=0.1, rows=10**6)
    assert size == math.ceil(152 * math.log(200))


def test_constants():
    assert theory.step_constants(**KNOWN) == (0.25, 1, 1)
    assert theory.t_bar(**KNOWN, c=0.5) == pytest.approx(0.1)
    assert theory.t_bar(**KNOWN, c=0.5, theta=0.125) == pytest.approx(0.05)
    assert theory.rate(**KNOWN, c=0.5) == pytest.approx(0.5 / 16 * 0.1 / 4)
    assert theory.rate(**KNOWN, c=0.5, theta=0.125) == pytest.approx(0.5 / 16 * 0.05 / 4)
    assert theory.smallest_gap(eps_f=1, rate=0.75, gamma=0.5) == pytest.approx(4)
    local = {"lipschitz_h": 2, "distance": 0.1, "hessian_accuracy": 3, "eta": 0.01}
    assert theory.contraction_factor(**KNOWN, **local) == pytest.approx(0.1 + 0.03 + 0.08)
    assert theory.contraction_probability(delta_g=0.1, delta_h=0.5, iterations=2) == pytest.approx(
        0.2025
    )


def test_iteration_bounds():
    shared = {"first_gap": 8.0, "eps": 1.0, "rate": 0.5, "delta_g": 0.25}
    assert theory.dynamic_accuracy_iterations(**shared, t_bar=0.25) == pytest.approx(6 * (6 + 2))
    assert theory.dynamic_accuracy_iterations(**shared, t_bar=0.25, t_0=0.1) == pytest.approx(6 * 6)
    noisy = theory.bounded_noise_iterations(**shared, t_bar=0.25, eps_f=1e-3, gamma=0.125)
    assert noisy == pytest.approx(12 * (6 + 1.75))


def test_conditions_are_enforced():
    shared = {"first_gap": 8.0, "eps": 1.0, "rate": 0.5, "t_bar": 0.25}
    with pytest.raises(ValueError, match="only for eps above"):
        theory.bounded_noise_iterations(**shared, delta_g=0.1, eps_f=1, gamma=0.1)
    with pytest.raises(ValueError, match=r"delta_g < 0\.25"):
        theory.bounded_noise_iterations(**shared, delta_g=0.3, eps_f=0, gamma=0.25)
    with pytest.raises(ValueError, match="theta"):
        theory.t_bar(**KNOWN, c=0.8, theta=0.2)
