"""Harsh drawn problems. `HARSH_CASES=20000` is the full run."""

import os

import pytest

from tests.harsh import draw, draw_bounded, draw_estimator, draw_family, draw_wide
from torch_newton_cg import Status
from torch_newton_cg.linear import check_triggers

CASES = int(os.environ.get("HARSH_CASES", 150))
# Each of these once ended with a false status.
HARD_SEEDS = [343, 1470, 1755, 1813, 1983, 2444, 2770, 3095, 3423, 4032]


def ending(seed, draw=draw):
    problem = draw(seed)
    status, weight, bias = problem.solve()
    assert problem.false_status(status, weight, bias) is None, f"Seed {seed}: {status}"
    is_excused = status is Status.STALLED and not problem.is_easily_improved(weight, bias)
    return is_excused or status is Status.NO_MINIMISER, status, problem.x.dtype


@pytest.mark.parametrize("draw", [draw, draw_family, draw_estimator, draw_bounded])
def test_no_status_is_false_and_nearly_all_converge(draw):
    endings = [ending(seed, draw) for seed in range(CASES)]
    counted = [status for is_excused, status, _ in endings if not is_excused]
    in_float64 = [
        s for _, s, dtype in endings if dtype == "float64" and s is not Status.NO_MINIMISER
    ]
    for statuses in (counted, in_float64):
        assert statuses.count(Status.CONVERGED) >= 0.95 * len(statuses)


@pytest.mark.parametrize("seed", [158, *range(CASES // 20)])
def test_no_status_of_a_wide_model_through_autograd_is_false(seed):
    ending(seed, draw_wide)


@pytest.mark.parametrize("seed", [4975, *range(CASES // 5)])
def test_no_status_is_false_with_only_the_checks_that_large_heads_get(seed, monkeypatch):
    monkeypatch.setattr(check_triggers, "FEW_NUMBERS", 0)
    ending(seed)


@pytest.mark.parametrize("seed", HARD_SEEDS)
def test_hard_draws_converge(seed):
    assert ending(seed)[1] is Status.CONVERGED


@pytest.mark.parametrize(
    ("draw", "seed"),
    [
        (draw, 8809),
        *((draw_estimator, seed) for seed in (120, 600, 2980, 3150, 9480, 13860, 19630)),
    ],
)
def test_hard_draws_with_a_few_separable_rows_have_no_minimiser(draw, seed):
    assert ending(seed, draw)[1] is Status.NO_MINIMISER


@pytest.mark.parametrize("seed", [1870, 3235, 4384])
def test_a_straight_slope_is_no_tail(seed):
    assert ending(seed, draw_estimator)[1] is not Status.NO_MINIMISER


@pytest.mark.parametrize("seed", [620, 691, 2235, 3023, 3207, 4146, 7106, 13473])
def test_draws_beyond_their_dtype_claim_nothing_false(seed):
    ending(seed)


def test_saturated_logits_show_no_kink():
    ending(8144, draw_bounded)


# Each of these once ended with a false status.
@pytest.mark.parametrize(
    "seed", [1039, 4641, 5866, 6469, 7249, 9931, 13657, 14123, 15821, 26505, 27257]
)
def test_hard_draws_of_the_other_families_claim_nothing_false(seed):
    ending(seed, draw_family)
