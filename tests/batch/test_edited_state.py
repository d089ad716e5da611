"""Programs that edit `optimizer.state` and `param_groups`, as they may with Adam."""

import copy
import json

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.batch.common import X, Y, train
from tests.helpers import flat, mlp, run
from torch_newton_cg import NewtonCG


@pytest.mark.parametrize("then", ["a resume", "a first spike", "Newton-CG"])
def test_the_users_own_entries_are_kept(then):
    model = mlp(16, 8, 3)
    optimizer, weight = NewtonCG(model.parameters()), model[0].weight
    train(model, optimizer, 1, batches=[(X * (1e4 if then == "a first spike" else 1), Y)])
    optimizer.state[weight]["average"] = X
    if then == "a resume":
        optimizer.load_state_dict(optimizer.state_dict())
    if then == "Newton-CG":
        run(optimizer, lambda: F.cross_entropy(model(X), Y), 3)
        assert optimizer.state == {weight: {"average": X}}
    train(model, optimizer, 1, bare=True)
    assert torch.equal(optimizer.state[weight]["average"], X)


def test_a_parameter_takes_the_lr_of_the_group_that_it_moves_to():
    model = mlp(16, 8, 3)
    *others, bias = model.parameters()
    optimizer, before = NewtonCG([{"params": others}, {"params": [bias], "lr": 0}]), bias.clone()
    trained, frozen = train(model, optimizer, 1, bare=True).param_groups
    assert torch.equal(bias, before)
    trained["params"].append(frozen["params"].pop())
    train(model, optimizer, 1, bare=True)
    assert (bias != before).all()


def test_a_state_that_was_offloaded_through_data_is_still_the_one_that_is_saved():
    model = mlp(16, 8, 3)
    optimizer = train(model, epochs=1, bare=True)
    for state in optimizer.state.values():
        for tensor in filter(torch.is_tensor, state.values()):
            tensor.data = tensor.data.clone()
    train(model, optimizer, 1, bare=True)
    twin, resumed = copy.deepcopy((model, optimizer))
    train(model, optimizer, 1, bare=True)
    train(twin, resumed, 1, bare=True)
    assert torch.equal(flat(twin), flat(model))


def reindexed(optimizer, parameter, edit):
    """As programs that add and drop rows do it: each tensor of the weight's shape follows."""
    new, state = nn.Parameter(edit(parameter.detach())), optimizer.state.pop(parameter)
    optimizer.state[new] = {
        key: edit(value) if torch.is_tensor(value) and value.shape == parameter.shape else value
        for key, value in state.items()
    }
    optimizer.param_groups[0]["params"] = [new]
    return new


@pytest.mark.usefixtures("on_both_paths")
@pytest.mark.parametrize("shape", [(30,), (30, 8), (2000, 70)])
def test_rows_can_be_added_and_keep_their_moments(shape):
    p = nn.Parameter(torch.randn(shape))
    optimizer = NewtonCG([p])
    for _ in range(5):
        p.grad = torch.randn(shape)
        optimizer.step()
    square = optimizer.state[p]["exp_avg_sq"].clone()
    p = reindexed(optimizer, p, lambda t: torch.cat([t, t[:7]]))
    start, p.grad = p.detach().clone(), torch.zeros_like(p)
    optimizer.step()
    state = optimizer.state[p]
    assert state["step"] == 6
    kept = 1 - 0.01 / (1 - 0.99**6)
    torch.testing.assert_close(state["exp_avg_sq"], kept * torch.cat([square, square[:7]]))
    assert len(state["origin"]) == len(p)
    assert (p != start).float().mean() > 0.99


def test_a_row_added_late_in_a_run_brings_no_long_steps():
    p = nn.Parameter(torch.randn(30, 40))
    optimizer = NewtonCG([p], rate=1e-3)
    for step in range(70):
        if step == 60:
            p = reindexed(optimizer, p, lambda t: torch.cat([t, t[:1]]))
        before, p.grad = p.detach().clone(), torch.randn_like(p) * (1 if step < 10 else 1e-3)
        optimizer.step()
    assert (p - before).abs().max() < 0.02 * optimizer.report.step_length


@pytest.mark.parametrize("how", ["zero", "zero all but the step", "clear"])
def test_a_zeroed_state_is_a_fresh_start(how):
    model = mlp(16, 20, 3)
    optimizer = train(model, epochs=3, bare=True)
    for state in optimizer.state.values():
        for key, value in state.items():
            if torch.is_tensor(value) and (key != "step" or how == "zero"):
                value.zero_()
    if how == "clear":
        optimizer.state.clear()
    twin = copy.deepcopy(model)
    train(model, optimizer, 2, bare=True)
    train(twin, None, 2, bare=True)
    assert torch.equal(flat(model), flat(twin))


@pytest.mark.parametrize("bare", [False, True])
def test_the_state_and_the_groups_alone_resume_a_run(bare, tmp_path):
    model = mlp(16, 20, 3)
    optimizer, twin = train(model, epochs=3, bare=bare), copy.deepcopy(model)
    options = {key: value for key, value in optimizer.param_groups[0].items() if key != "params"}
    torch.save((options, [optimizer.state[p] for p in model.parameters()]), tmp_path / "copy.pt")
    options, states = torch.load(tmp_path / "copy.pt")
    resumed = NewtonCG(twin.parameters())
    resumed.param_groups[0].update(options)
    resumed.state.update(zip(twin.parameters(), states, strict=True))
    assert train(twin, resumed, 2, bare=bare).report == train(model, optimizer, 2, bare=bare).report
    assert torch.equal(flat(model), flat(twin))


def test_a_groups_options_can_be_logged():
    (group,) = train(mlp(16, 8, 3), epochs=1, bare=True).param_groups
    assert json.loads(json.dumps(group | {"params": None}))["betas"] == [0.9, 0.99]


def test_the_run_goes_on_when_the_groups_are_reordered_or_replaced():
    model = mlp(16, 8, 3)
    optimizer = NewtonCG([{"params": layer.parameters()} for layer in model[::2]])
    train(model, optimizer, 1, bare=True).param_groups.reverse()
    train(model, optimizer, 1, bare=True).param_groups.reverse()
    train(model, optimizer, 1, bare=True).param_groups.clear()
    optimizer.add_param_group({"params": model.parameters()})
    assert train(model, optimizer, 1, bare=True).report.iteration == 32


def test_a_model_that_changes_its_dtype_keeps_its_moments():
    model = mlp(16, 8, 3)
    optimizer = train(model, epochs=1, bare=True)
    twin, undisturbed = copy.deepcopy((model, optimizer))
    train(model.double(), optimizer, 1, batches=[(X.double(), Y)], bare=True)
    train(twin, undisturbed, 1, batches=[(X, Y)], bare=True)
    torch.testing.assert_close(flat(model).float(), flat(twin))
