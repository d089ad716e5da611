"""Harsh drawn problems. `HARSH_CASES=20000` is the full run."""

import os

import pytest

from tests.harsh import draw, draw_family
from torch_newton_cg import Status

CASES = int(os.environ.get("HARSH_CASES", 150))
# Each of these once ended with a false status.
HARD_SEEDS = [343, 1755, 1813, 1983, 2444, 2770, 3023, 3095, 3423, 4032, 8809]


def ending(seed, draw=draw):
    problem = draw(seed)
    result, weight, bias = problem.solve()
    assert problem.false_status(result, weight, bias) is None, f"Seed {seed}: {result}"
    return problem.x.dtype, result.status


@pytest.mark.parametrize("draw", [draw, draw_family])
def test_no_status_is_false_and_float64_converges(draw):
    endings = [ending(seed, draw) for seed in range(CASES)]
    converged = [status is Status.CONVERGED for dtype, status in endings if dtype == "float64"]
    assert sum(converged) >= 0.95 * len(converged)


@pytest.mark.parametrize("seed", HARD_SEEDS)
def test_hard_draws_converge(seed):
    assert ending(seed)[1] is Status.CONVERGED


@pytest.mark.parametrize("seed", [620, 3207, 4146, 7106, 13473])
def test_draws_beyond_their_dtype_claim_nothing_false(seed):
    ending(seed)


# Each of these once ended with a false status.
@pytest.mark.parametrize("seed", [4641, 5866, 6469, 7249, 9931, 13657, 14123, 15821, 26505, 27257])
def test_hard_draws_of_the_other_families_claim_nothing_false(seed):
    ending(seed, draw_family)
