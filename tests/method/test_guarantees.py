"""The paper's results, on problems whose constants are known."""

import numpy as np
import pytest
import torch

from benchmarks import noisy_bowl
from benchmarks.noisy_bowl import CONSTANTS, THETA, C, NoisyBowl, gap, iterations_to, moves
from tests.helpers import ask_point, flat
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, NewtonCG, Status, parts, theory
from torch_newton_cg.core.protocols import Meter, Sample
from torch_newton_cg.method.iterate import Iterate
from torch_newton_cg.method.numerics.cg import conjugate_gradient
from torch_newton_cg.method.penalty import Penalty
from torch_newton_cg.method.state import RunState


@pytest.mark.parametrize("eta", [0.9, 0.5, 0.1, 1e-3])
def test_lemma_2_1(eta):
    kappa_1, kappa_2, beta = theory.step_constants(lambda_1=0.1, lambda_n=10, eta_bar=eta)
    for _ in range(50):
        basis = torch.linalg.qr(torch.randn(12, 12, dtype=torch.float64)).Q
        h = basis * torch.logspace(-1, 1, 12, dtype=torch.float64) @ basis.T
        g = basis @ torch.randn(12, dtype=torch.float64) ** 5
        solve = conjugate_gradient(h.mv, -g, rtol=eta, max_iterations=100)
        assert solve.solution.norm() >= kappa_1 * g.norm()
        for iterations in range(1, solve.iterations + 1):
            s = conjugate_gradient(h.mv, -g, rtol=eta, max_iterations=iterations).solution
            assert float(s @ h @ s) == pytest.approx(float(-s @ g))
            assert s.norm() <= kappa_2 * g.norm()
            assert -g @ s >= beta * s @ s


def miss_rate(missed):
    """How often `missed(iterate)` is true, over independent samples at one point."""
    problem = make_problem("binary", rows=100_000, width=3, dtype=torch.float64)
    problem.x.sign_()  # Rows of one norm leave the bounds the least slack.
    model = problem.model()

    def question(point):
        shared = {"x": point.x, "penalty": Penalty(0 * point.x), "point": point, "size": 100_000}
        shared |= {"state": RunState(), "meter": Meter(), "tol": 0.0, "max_step": 1.0, "eps": 1e-16}
        return np.mean([missed(Iterate(rng=np.random.default_rng(k), **shared)) for k in range(60)])

    return ask_point(FiniteSum(model, problem.loss_fn, problem.data), model, question)


@pytest.mark.parametrize(
    ("rule", "allowed"), [(parts.BernsteinGradient(0.1), 0.3), (parts.VarianceGradient(0.1), 0.15)]
)
def test_gradients_miss_their_accuracy_rarely(rule, allowed):
    def missed(at):
        estimate = rule.estimate(at, relative_error=allowed)
        assert estimate.size < at.size
        error = estimate.value - at.gradient(at.all_rows).value
        return error.norm() > allowed * estimate.value.norm()

    assert miss_rate(missed) <= 0.1


def test_hessians_miss_their_accuracy_rarely():
    rule, eta, units = parts.BernsteinHessian(delta=0.1, accuracy=0.1), 0.5, torch.eye(4).double()

    def missed(at):
        samples = rule.draw(at, eta, None), Sample(at.size)
        assert samples[0].size < at.size / 2
        sampled, exact = (torch.stack(list(map(at.point.curvature(s), units))) for s in samples)
        return torch.linalg.matrix_norm(sampled - exact, 2) > 0.1 * eta

    assert miss_rate(missed) <= 0.1


@pytest.mark.parametrize("worst", [False, True])
@pytest.mark.parametrize("eps_f", [1e-2, None])
def test_a_true_iteration_up_to_t_bar_succeeds(eps_f, worst):
    length = theory.t_bar(**CONSTANTS, c=C, theta=None if eps_f else THETA)
    bowl = NoisyBowl(0, delta_g=0.2, worst=worst)
    outcomes = [(bowl.true, move.report.accepted) for move in moves(bowl, eps_f, 120, length)]
    assert outcomes.count((True, True)) > 10
    assert (True, False) not in outcomes


@pytest.mark.parametrize("eps_f", [1e-17, None])
def test_iterations_stay_under_the_bound_and_grow_as_the_logarithm(eps_f):
    gaps = [1e-3, 1e-6, 1e-9, 1e-12]
    means = np.mean([iterations_to(gaps, NoisyBowl(seed), eps_f) for seed in range(12)], axis=0)
    assert all(mean <= noisy_bowl.bound(eps, eps_f) for mean, eps in zip(means, gaps, strict=True))
    increments = np.diff(means)
    assert 0 < increments.max() < 1.6 * increments.min()


@pytest.mark.parametrize("worst", [False, True])
def test_bounded_noise_stops_at_its_floor_and_dynamic_accuracy_goes_below(worst):
    eps_f = 1e-7
    for seed in range(5):
        path = list(moves(NoisyBowl(seed, worst=worst), eps_f))
        assert path[-1].report.status is Status.NOISE_FLOOR
        assert path[-1].report.loss_is_estimate
        assert gap(path[-1].after) <= min(noisy_bowl.floor(eps_f), 100 * eps_f)
        assert iterations_to([eps_f * 1e-12], NoisyBowl(seed, worst=worst), None)[0] < 100


def test_local_contraction():
    eta, ratios = 0.02, []
    for seed in range(10):
        for move in moves(NoisyBowl(seed), None, steps=8, eta=eta):
            distance = float(move.before.norm())
            factor = theory.contraction_factor(
                **(CONSTANTS | {"eta_bar": eta}),
                lipschitz_h=noisy_bowl.LIPSCHITZ_H,
                distance=distance,
                hessian_accuracy=0.0,
                eta=eta,
            )
            if factor < 1 and move.report.step_length == 1 and move.report.accepted:
                ratios.append(float(move.after.norm()) / distance / factor)
    assert len(ratios) > 40
    assert np.mean(np.less(ratios, 1)) >= theory.contraction_probability(delta_g=0.1, delta_h=0.1)


def test_a_noisy_closure_stops_at_the_noise_floor():
    x, rng = (
        torch.nn.Parameter(torch.full((6,), 2.0, dtype=torch.float64)),
        np.random.default_rng(0),
    )
    optimizer = NewtonCG([x], line_search=parts.BoundedNoise(eps_f=1e-4))
    for _ in range(40):
        tilt = torch.from_numpy(rng.normal(0, 2e-3, 6))
        optimizer.step(lambda: gap(x) + tilt @ (x - x.detach()) + rng.uniform(-1e-4, 1e-4))  # noqa: B023
    assert optimizer.report.status is Status.NOISE_FLOOR
    assert gap(flat(torch.nn.ParameterList([x]))) < 1e-3
