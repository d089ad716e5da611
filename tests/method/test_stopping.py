"""Each piece of evidence that the stop test asks for, taken away alone."""

import math
from types import SimpleNamespace

import pytest
import torch

from tests.method.fakes import DiagonalCurvature, UnknownRows, gradient, iterate
from torch_newton_cg.core.protocols import Change, Sample
from torch_newton_cg.method.numerics.cg import Exit, Solve
from torch_newton_cg.method.parts.damping import Damped
from torch_newton_cg.method.parts.line_search import Trial
from torch_newton_cg.method.state import Progress
from torch_newton_cg.method.step import Ending
from torch_newton_cg.method.stopping import judge
from torch_newton_cg.method.system import System

ZERO = torch.zeros(2, dtype=torch.float64)


def claim(at=None, gap=5e-7, exit=Exit.SOLVED, damped=None, inverse=None, rows=100, **trial):
    """On a loss of 1, with a tol of 1e-6."""
    slope = gradient(1.0, 0.0, size=rows)
    step = -2 * gap * slope.value
    system = System(
        Sample(100), DiagonalCurvature(1.0, 1.0), damped or Damped(ZERO), inverse, False, 500
    )
    full_step = {"direction": step, "length": 1.0, "accepted": True, "next_length": math.inf}
    full_step |= {"start_loss": 1.0, "end_loss": 1 - gap, "change": Change(-gap), "exact": True}
    trial = Trial(best_length=1.0, **full_step | trial)
    return judge(at or iterate(), slope, system, Solve(step, 2 * gap, 3, exit), trial, 150)


def test_half_the_decrement_below_tol_converges():
    progress, ending = claim()
    assert ending is Ending.SOLVED
    assert (progress.iteration, progress.first_loss, progress.gap) == (1, 1, pytest.approx(5e-7))


@pytest.mark.parametrize(
    "doubt",
    [
        {"gap": 2e-6},
        {"exit": Exit.MAX_ITERATIONS},
        {"damped": Damped(ZERO, 0.1)},
        {"inverse": SimpleNamespace(trust=0.0)},
        {"curvature_left": 0.3},
        {"rows": 50},
        {"at": iterate(changing=True)},
        {"at": iterate(Progress(gap=1e-6), point=UnknownRows())},
    ],
    ids=["gap", "CG", "damping", "round-off", "fading", "sample", "batch", "slow"],
)
def test_any_doubt_keeps_the_run_going(doubt):
    assert claim(**doubt)[1] is None


def test_a_large_sample_or_fast_convergence_is_evidence():
    assert claim(rows=80)[1] is Ending.SOLVED
    assert claim(iterate(Progress(gap=1e-3), point=UnknownRows()))[1] is Ending.SOLVED


@pytest.mark.parametrize(
    ("idle", "gap", "noise", "expected"),
    [
        (1, 2e-7, 0, None),
        (2, 2e-7, 0, Ending.STUCK),
        (2, 1e-2, 0, None),
        (39, 1e-2, 0, Ending.STUCK),
        (2, 1e-2, 0.1, Ending.NOISE_FLOOR),
    ],
)
def test_a_run_without_progress_ends_with_its_cause(idle, gap, noise, expected):
    at = iterate(Progress(idle=idle, best_loss=1.0, best_gap=gap), tol=1e-12, eps=1e-7)
    progress, ending = claim(at, gap, noise=noise)
    assert (progress.idle, ending) == (idle + 1, expected)
