"""Tables whose gradients are sparse."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_newton_cg import NewtonCG, NewtonCGW


def tables(rows, columns, dtype=torch.float64):
    dense = nn.Embedding(rows, columns, dtype=dtype)
    sparse = copy.deepcopy(dense)
    sparse.sparse = True
    return dense, sparse


def train(table, batches, optimizer=None):
    optimizer = optimizer or NewtonCG(table.parameters())
    targets = torch.linspace(-1, 1, table.weight.numel()).view_as(table.weight).to(table.weight)
    for rows in batches:
        optimizer.zero_grad()
        F.mse_loss(table(rows), targets[rows]).backward()
        optimizer.step()
    return optimizer


@pytest.mark.parametrize("shape", [(2000, 4), (9000, 18)])
def test_rows_that_are_always_used_take_the_dense_steps(shape):
    dense, sparse = tables(*shape)
    batches = [torch.cat([torch.arange(50), extra]) for extra in torch.randint(50, (80, 30))]
    reports = [train(table, batches).report for table in (dense, sparse)]
    torch.testing.assert_close(sparse.weight, dense.weight)
    assert reports[1].rate == pytest.approx(reports[0].rate)


def test_rare_rows_learn_as_fast_as_with_dense_gradients():
    dense, sparse = tables(3000, 8)
    batches, errors = torch.randint(3000, (600, 64)), []
    for table in (dense, sparse):
        train(table, batches)
        errors.append(F.mse_loss(table.weight.flatten(), torch.linspace(-1, 1, 24000).double()))
    assert errors[1] < min(1.5 * errors[0], 0.1)


@pytest.mark.parametrize("shape", [(5000, 4), (1100, 300)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_writes_only_to_its_rows(shape, dtype):
    table = tables(*shape, dtype)[1]
    optimizer = train(table, torch.randint(100, (5, 50)))
    before = copy.deepcopy([table.weight, *optimizer.state[table.weight].values()])
    train(table, [torch.tensor([500, 7, 500])] * 3, optimizer)
    for old, new in zip(
        before, [table.weight, *optimizer.state[table.weight].values()], strict=True
    ):
        if torch.is_tensor(new) and new.shape[:1] == shape[:1]:
            assert set((old != new).any(1).nonzero()[:, 0].tolist()) <= {7, 500}
    assert (table.weight[500] != before[0][500]).any()


def test_it_resumes_bit_for_bit():
    table, batches = tables(2000, 4, torch.float32)[1], torch.randint(300, (40, 20))
    optimizer = train(table, batches[:20])
    twin = copy.deepcopy(table)
    resumed = NewtonCG(twin.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    train(table, batches[20:], optimizer)
    train(twin, batches[20:], resumed)
    assert torch.equal(twin.weight, table.weight)


@pytest.mark.parametrize(("rows", "decay"), [(100, 0.0), (2000, 0.1)])
def test_a_small_table_or_one_with_weight_decay_takes_the_dense_steps(rows, decay):
    dense, sparse = tables(rows, 4)
    batches = torch.randint(50, (20, 8))
    for table in (dense, sparse):
        train(table, batches, NewtonCGW(table.parameters(), weight_decay=decay))
    torch.testing.assert_close(sparse.weight, dense.weight)


def test_an_empty_gradient_moves_nothing():
    table = tables(9000, 18)[1]
    optimizer = train(table, torch.randint(100, (3, 50)), NewtonCG([table.weight], maximize=True))
    before, table.weight.grad = table.weight.clone(), torch.zeros_like(table.weight).to_sparse(1)
    optimizer.step()
    assert torch.equal(table.weight, before)
