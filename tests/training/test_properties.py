"""Drawn problems. `PROPERTY_CASES=2000` is the full run."""

import os
from dataclasses import replace

import pytest
import torch
from hypothesis import HealthCheck, event, example, given, settings
from hypothesis import strategies as st

from tests.helpers import flat
from tests.problems import LOSSES, QUIRKS, make_problem
from torch_newton_cg import fit

PROBLEMS = st.builds(
    make_problem,
    kind=st.sampled_from(list(LOSSES)),
    quirk=st.sampled_from(QUIRKS),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    rows=st.integers(6, 300) | st.integers(2000, 9000),
    width=st.integers(2, 30),
    classes=st.integers(2, 5),
    seed=st.integers(0, 2**20),
    decay=st.none() | st.floats(-6, 1).map(lambda power: 10**power),
)


@settings(
    max_examples=int(os.environ.get("PROPERTY_CASES", 150)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@example(
    problem=make_problem("ridge", "outliers", rows=6, width=4),
    scale=100.0,
    start="zero",
    tol=1e-6,
    tuned=True,
)
@example(
    problem=make_problem("ridge", "uncentred", rows=6, width=6),
    scale=10.0,
    start="random",
    tol=1e-3,
    tuned=True,
)
@example(
    problem=make_problem("poisson", "outliers", rows=6, width=19, seed=2),
    scale=10.0,
    start="zero",
    tol=1e-6,
    tuned=True,
)
@example(
    problem=make_problem("binary", "outliers", rows=100, width=3, seed=511, decay=0.0),
    scale=1.0,
    start="random",
    tol=1e-3,
    tuned=True,
)
@example(
    problem=make_problem("ridge", "duplicate", rows=217, width=26),
    scale=600.0,
    start="random",
    tol=1e-6,
    tuned=False,
)
@given(
    problem=PROBLEMS,
    scale=st.floats(-3, 3).map(lambda power: 10**power),
    start=st.sampled_from(["zero", "random"]),
    tol=st.sampled_from([1e-3, 1e-6]),
    tuned=st.sampled_from([True, True, False]),
)
@pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")
def test_no_nan_no_hang_and_no_false_convergence(problem, scale, start, tol, tuned):
    problem = replace(problem, x=problem.x * scale)
    model = problem.model(start)
    result = fit(
        model,
        problem.loss_fn,
        problem.data,
        weight_decay=problem.weight_decay,
        tol=tol,
        tuned=tuned,
    )
    event(result.status.name)
    assert flat(model).isfinite().all()
    if result.converged:
        value = problem.value(model)
        assert value - problem.optimum() <= 10 * tol * abs(value) + 1e-14  # The judge's round-off.
