"""Logits that are carried from step to step."""

import copy
import itertools
import sys

import pytest
import torch

from tests.helpers import flat, run
from tests.problems import LOSSES, make_problem
from torch_newton_cg import FiniteSum, NewtonCG
from torch_newton_cg.linear import logit_cache
from torch_newton_cg.linear.head import Head


def started(problem):
    model = problem.model("random")
    optimizer = NewtonCG(model.parameters(), weight_decay=1e-3, tol=1e-12, lr=0.5)
    return model, optimizer, FiniteSum(model, problem.loss_fn, problem.data)


@pytest.mark.parametrize("kind", LOSSES)
def test_reported_losses_stay_those_of_the_parameters(kind):
    problem = make_problem(kind, decay=1e-3)
    model, optimizer, objective = started(problem)
    for _ in range(12):
        optimizer.step(objective)
        expected = problem.value(model) + 1e-3 / 2 * model.bias.square().sum().item()
        assert optimizer.report.loss == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("steps", range(1, 10))
def test_a_run_that_is_loaded_anywhere_on_a_trail_goes_on_bit_for_bit(steps):
    problem = make_problem("multiclass")
    (model, optimizer, objective), (twin, resumed, again) = started(problem), started(problem)
    run(optimizer, objective, steps)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert run(resumed, again, 3) == run(optimizer, objective, 3)
    assert torch.equal(flat(twin), flat(model))


def test_a_step_on_a_trail_takes_the_logits_of_one_vector(monkeypatch):
    _, optimizer, objective = started(make_problem("multiclass"))
    run(optimizer, objective, 2)
    calls, all_logits = [], Head.all_logits
    monkeypatch.setattr(Head, "all_logits", lambda *a, **k: calls.append(1) or all_logits(*a, **k))
    run(optimizer, objective, 3)
    assert len(calls) == 3


def test_ctrl_c_after_any_operation_on_the_cache_changes_nothing():
    problem = make_problem("multiclass")
    expected, *undisturbed = started(problem)
    run(*undisturbed, 4)
    for moment in itertools.count():
        model, optimizer, objective = started(problem)
        run(optimizer, objective, 2)
        returns = itertools.count()

        def interrupt(frame, event, _, returns=returns, moment=moment):
            inside = frame.f_code.co_filename == logit_cache.__file__ and event.endswith("return")
            if inside and next(returns) == moment:
                raise KeyboardInterrupt

        sys.setprofile(interrupt)
        try:
            optimizer.step(objective)
            break
        except KeyboardInterrupt:
            run(optimizer, objective, 2)
        finally:
            sys.setprofile(None)
        assert torch.equal(flat(model), flat(expected))
    assert moment > 3
