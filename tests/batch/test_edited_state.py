"""Programs that edit `optimizer.state` and `param_groups`, as they may with Adam."""

import copy

import pytest
import torch
import torch.nn.functional as F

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
