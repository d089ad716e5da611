"""Harsh drawn problems. `HARSH_CASES=20000` is the full run."""

import os

import pytest

from tests.harsh import draw
from torch_newton_cg import Status

CASES, PARTS = int(os.environ.get("HARSH_CASES", 200)), 2
# Each of these once ended with a false status.
HARD_SEEDS = [343, 1755, 1813, 1983, 2444, 2770, 3023, 3095, 3207, 3423, 4032]


def ending(seed):
    problem = draw(seed)
    result, weight, bias = problem.solve()
    assert problem.false_status(result, weight, bias) is None, f"Seed {seed}: {result}"
    return problem.x.dtype, result.status


@pytest.mark.parametrize("part", range(PARTS))
def test_no_status_is_false_and_float64_converges(part):
    endings = [ending(seed) for seed in range(part, CASES, PARTS)]
    converged = [status is Status.CONVERGED for dtype, status in endings if dtype == "float64"]
    assert sum(converged) >= 0.95 * len(converged)


@pytest.mark.parametrize("seed", HARD_SEEDS)
def test_hard_draws_converge(seed):
    assert ending(seed)[1] is Status.CONVERGED
