"""Each algorithm as printed, with dense matrices, on the product's samples and noise."""

import math

import pytest
import torch
from torch.autograd.functional import hessian

from benchmarks.noisy_bowl import ETA, THETA, C, NoisyBowl, gap, gradient, moves
from tests.helpers import flat
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, NewtonCG, parts
from torch_newton_cg.linear.point import LinearPoint

TAU = 0.5


def cg(matrix, g, eta):
    s, r, p = torch.zeros_like(g), -g, -g
    while r.norm() > eta * g.norm():
        alpha = r @ r / (p @ matrix @ p)
        s, new_r = s + alpha * p, r - alpha * matrix @ p
        p, r = new_r + new_r @ new_r / (r @ r) * p, new_r
    return s


def advance(x, s, t, t_max, successful):
    return (x + t * s, min(t_max, t / TAU)) if successful else (x, TAU * t)


class RecordedBowl(NoisyBowl):
    """Notes each value's error as a share of the accuracy that was asked for."""

    def differentiable(self, relative_error):
        self.shares, self.asked = [], relative_error
        return super().differentiable(relative_error)

    def value(self, accuracy):
        self.shares.append(self.rng.uniform(-1, 1))
        self.accuracy = accuracy
        return float(gap(self.x)) + accuracy * self.shares[-1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("eps_f", [1e-3, None], ids=["algorithm 3.1", "algorithm 4.1"])
def test_noisy_algorithms(eps_f, seed):
    bowl, t_max, decisions = RecordedBowl(seed, delta_g=0.3), 4.0, []
    x, t = bowl.x.detach().clone(), t_max
    for move in moves(bowl, eps_f, steps=25, lr=t_max):
        g = gradient(x) + bowl.error
        s = cg(hessian(gap, x), g, ETA)
        accuracy = eps_f or -THETA * t * float(s @ g)
        here, there = (
            gap(z) + accuracy * e for z, e in zip((x, x + t * s), bowl.shares, strict=True)
        )
        successful = bool(there <= here + C * t * s @ g + 2 * (eps_f or 0))

        assert (move.report.step_length, move.report.accepted) == (t, successful)
        assert (bowl.asked, bowl.accuracy) == pytest.approx((t * ETA, accuracy))
        x, t = advance(x, s, t, t_max, successful)
        torch.testing.assert_close(move.after, x, rtol=1e-7, atol=1e-13)
        decisions.append(successful)
    assert min(decisions.count(True), decisions.count(False)) >= 2


def test_algorithm_5_1(monkeypatch):
    problem = make_problem("binary", rows=200_000, width=2, dtype=torch.float64)
    a, y = torch.nn.functional.pad(problem.x, (0, 1), value=1.0), problem.y[:, 0]
    total, n = a.shape
    decay, t_max, eta, c, gamma_0, kappa_gamma, delta, big_c = (
        0.01,
        4.0,
        0.6,
        0.1,
        2.0,
        0.6,
        0.1,
        1.0,
    )

    drawn = {"gradient": [], "curvature": []}

    def recording(method, samples):
        def record(self, sample, **options):
            samples.append(torch.arange(total) if sample.rows is None else sample.rows)
            return method(self, sample, **options)

        return record

    for name, samples in drawn.items():
        monkeypatch.setattr(LinearPoint, name, recording(getattr(LinearPoint, name), samples))

    def f(x):
        return (torch.nn.functional.softplus(a @ x) - y * (a @ x)).mean() + decay / 2 * x @ x

    def size(kappa, accuracy, dimensions):
        ratio = float(kappa / accuracy)
        return min(total, math.ceil(4 * ratio * (ratio + 1 / 3) * math.log(dimensions / delta)))

    model = problem.model()
    torch.nn.init.constant_(model.weight, 1.5)
    objective = FiniteSum(model, problem.loss_fn, problem.data)
    optimizer = NewtonCG.paper(
        model.parameters(),
        t_max,
        weight_decay=decay,
        tol=0,
        forcing=parts.ConstantForcing(eta),
        gradient_sample=parts.BernsteinGradient(delta, kappa_gamma, gamma_0),
        hessian_sample=parts.BernsteinHessian(delta, big_c),
        line_search=parts.Armijo(c=c, tau=TAU),
    )
    x, t, seen = flat(model), t_max, []
    for _ in range(14):
        for samples in drawn.values():
            samples.clear()
        optimizer.step(objective)

        p = (a @ x).sigmoid()
        gradients, order = (p - y)[:, None] * a, torch.cat(drawn["gradient"])
        gamma, rounds = gamma_0, 1
        while True:
            m = size(gradients.norm(dim=1).max(), gamma, n + 1)
            g = gradients[order[:m]].mean(0) + decay * x
            if gamma <= t * eta * g.norm() or m == total:
                break
            gamma, rounds = kappa_gamma * gamma, rounds + 1
        (rows,) = drawn["curvature"]
        h = (a[rows].T * (p * (1 - p))[rows]) @ a[rows] / len(rows) + decay * torch.eye(
            n, dtype=a.dtype
        )
        s = cg(h, g, eta)
        successful = bool(f(x + t * s) <= f(x) + c * t * s @ g)

        report = optimizer.report
        assert len(order.unique()) == m == report.gradient_sample_size
        assert len(rows) == size((p * (1 - p) * a.square().sum(1)).max(), big_c * eta, 2 * n)
        assert (report.accuracy_rounds, report.step_length, report.accepted) == (
            rounds,
            t,
            successful,
        )
        x, t = advance(x, s, t, t_max, successful)
        torch.testing.assert_close(flat(model), x, rtol=1e-8, atol=1e-10)
        seen.append((successful, m < total))
    assert set(seen) == {(True, True), (True, False), (False, True), (False, False)}
