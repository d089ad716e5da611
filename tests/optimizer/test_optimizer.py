"""The torch.optim contract."""

import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import flat, mlp, run
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, NewtonCG, parts


def ridge_solution(x, y, decays):
    design = F.pad(x, (0, 1), value=1.0)
    return torch.linalg.solve(
        2 * design.T @ design / len(x) + decays.diag(), 2 * design.T @ y[:, 0] / len(x)
    )


@pytest.fixture
def ridge():
    problem = make_problem("ridge", dtype=torch.float64)
    return problem, problem.model("random")


@pytest.mark.parametrize("tuned", [True, False])
def test_groups_have_their_own_weight_decay(ridge, tuned):
    problem, model = ridge
    groups = [{"params": [model.bias], "weight_decay": 3.0}, {"params": [model.weight]}]
    run(
        NewtonCG(groups, weight_decay=0.5, tol=1e-14),
        FiniteSum(model, F.mse_loss, problem.data, tuned=tuned),
    )
    decays = torch.tensor([0.5] * 8 + [3.0], dtype=torch.float64)
    torch.testing.assert_close(flat(model), ridge_solution(*problem.data, decays))


def test_adding_a_group_and_changing_the_penalty_reopen_a_converged_run(ridge):
    problem, model = ridge
    bias, objective = model.bias.detach().clone(), FiniteSum(model, F.mse_loss, problem.data)
    optimizer = NewtonCG([model.weight], tol=1e-14)
    run(optimizer, objective)
    assert optimizer.converged
    assert torch.equal(model.bias, bias)

    optimizer.add_param_group({"params": [model.bias]})
    for decay in (0.0, 2.0):
        optimizer.param_groups[0]["weight_decay"] = decay
        run(optimizer, objective)
        decays = torch.tensor([decay] * 8 + [0.0], dtype=torch.float64)
        torch.testing.assert_close(flat(model), ridge_solution(*problem.data, decays))


@pytest.mark.parametrize("closure", [False, True])
def test_frozen_and_unused_parameters_stay(closure):
    problem, model = make_problem("multiclass"), mlp(8, 6, 4)
    model[0].bias.requires_grad_(False)
    model.unused = nn.Parameter(torch.ones(3))
    frozen = model[0].bias.clone()
    objective = FiniteSum(model, F.cross_entropy, problem.data)
    optimizer = NewtonCG(model.parameters(), weight_decay=0.01)
    reports = run(
        optimizer,
        (lambda: F.cross_entropy(model(problem.x), problem.y)) if closure else objective,
        8,
    )
    assert reports[-1].loss < 0.9 * reports[0].loss
    assert torch.equal(model[0].bias, frozen)
    assert torch.equal(model.unused, torch.ones(3))


def test_step_returns_the_start_and_reports_the_end(ridge):
    problem, model = ridge
    groups = [
        {"params": [model.weight], "weight_decay": problem.weight_decay},
        {"params": [model.bias]},
    ]
    optimizer, before = NewtonCG(groups), problem.value(model)
    assert optimizer.report is None
    loss = optimizer.step(FiniteSum(model, F.mse_loss, problem.data))
    assert loss.item() == pytest.approx(before)
    assert optimizer.report.loss == pytest.approx(problem.value(model))


def test_a_scheduler_caps_the_step_and_is_never_overwritten(ridge):
    problem, model = ridge
    optimizer, objective = NewtonCG(model.parameters()), FiniteSum(model, F.mse_loss, problem.data)
    lengths = [0.0, 0.25, 0.125, 0.5, 1.0]
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: lengths[min(k, 4)])
    for length in lengths:
        optimizer.step(objective)
        assert optimizer.report.step_length == optimizer.param_groups[0]["lr"] == length
        scheduler.step()


def test_hooks_are_called_and_removed(ridge):
    problem, model = ridge
    optimizer, calls = NewtonCG(model.parameters()), []
    optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    optimizer.register_step_post_hook(lambda *_: calls.append("post"))
    handle = optimizer.register_report_hook(lambda report: calls.append(report.iteration))
    objective = FiniteSum(model, F.mse_loss, problem.data)
    optimizer.step(objective)
    handle.remove()
    optimizer.step(objective)
    assert calls == ["pre", 1, "post", "pre", "post"]


def through_torch_save(model, optimizer, make):
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    saved = torch.load(file)
    model, optimizer = make(seed=99)
    model.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    return model, optimizer


COPIES = {
    "state_dict": through_torch_save,
    "deepcopy": lambda model, optimizer, _: copy.deepcopy((model, optimizer)),
    "pickle": lambda model, optimizer, _: pickle.loads(pickle.dumps((model, optimizer))),
}
SETUPS = {
    "sampled head": (lambda: nn.Linear(8, 4), 30_000, 8, NewtonCG, {}),
    "reused blocks": (lambda: nn.Linear(300, 4), 8000, 300, NewtonCG, {}),
    "eigenbasis": (
        lambda: nn.Linear(8, 4),
        500,
        8,
        NewtonCG,
        {"preconditioner": parts.Eigenbasis()},
    ),
    "paper": (lambda: nn.Linear(8, 4), 30_000, 8, NewtonCG.paper, {}),
    "small network": (lambda: mlp(8, 5, 4), 500, 8, NewtonCG, {}),
    "network": (lambda: mlp(8, 30, 4), 6000, 8, NewtonCG, {}),
}


@pytest.mark.parametrize("copier", COPIES)
@pytest.mark.parametrize("setup", SETUPS)
def test_a_run_resumes_bit_for_bit(setup, copier):
    make_model, rows, width, constructor, options = SETUPS[setup]
    data = make_problem("multiclass", rows=rows, width=width).data

    def make(seed):
        model = make_model()
        return model, constructor(model.parameters(), weight_decay=1e-4, seed=seed, **options)

    model, optimizer = make(seed=1)
    objective = FiniteSum(model, F.cross_entropy, data)
    run(optimizer, objective, 2)
    twin, resumed = COPIES[copier](model, optimizer, make)
    assert resumed.report == optimizer.report
    expected = run(optimizer, objective, 4)
    assert run(resumed, FiniteSum(twin, F.cross_entropy, data), 4) == expected
    assert torch.equal(flat(twin), flat(model))


@pytest.mark.parametrize("tuned", [True, False])
def test_the_seed_alone_decides_the_samples(tuned):
    problem, ends = make_problem("binary", rows=30_000), []
    for seed, noise in [(1, 0), (1, 5), (2, 0)]:
        model = problem.model()
        state = torch.manual_seed(noise).get_state()
        run(
            NewtonCG(model.parameters(), seed=seed),
            FiniteSum(model, problem.loss_fn, problem.data, tuned=tuned),
            2,
        )
        assert torch.equal(torch.get_rng_state(), state)
        ends.append(flat(model))
    assert torch.equal(ends[0], ends[1])
    assert not torch.equal(ends[0], ends[2])


def test_steps_after_convergence_change_nothing_until_the_parameters_do(ridge):
    problem, model = ridge
    optimizer, objective = NewtonCG(model.parameters()), FiniteSum(model, F.mse_loss, problem.data)
    run(optimizer, objective)
    solution = flat(model)
    optimizer.step(objective)
    assert optimizer.converged
    assert torch.equal(flat(model), solution)
    nn.init.ones_(model.weight)
    assert len(run(optimizer, objective)) > 1
    torch.testing.assert_close(flat(model), solution, atol=1e-3, rtol=0)


def test_foreign_newer_and_damaged_states_are_refused(ridge):
    _, model = ridge
    optimizer = NewtonCG(model.parameters())
    newer, damaged = optimizer.state_dict(), optimizer.state_dict()
    newer["newton_cg"]["version"] += 1
    del damaged["newton_cg"]["state"]["seed"]
    foreign = torch.optim.Adam(model.parameters()).state_dict()
    for state, message in [(newer, "Upgrade"), (damaged, "damaged"), (foreign, "not NewtonCG's")]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert optimizer.param_groups[0]["lr"] == 1
