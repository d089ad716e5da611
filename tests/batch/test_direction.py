"""The batch step's direction, against plain versions of it."""

import copy

import pytest
import torch
from torch import nn

from tests.batch.common import BATCHES, train
from tests.helpers import flat, mlp
from torch_newton_cg import NewtonCG
from torch_newton_cg.batch.direction import choice


def step_with(optimizer, *gradients):
    """Returns the first parameter's step at a rate of 1."""
    parameters = optimizer.param_groups[0]["params"]
    before = parameters[0].detach().clone()
    for p, gradient in zip(parameters, gradients, strict=True):
        p.grad = gradient
    optimizer.step()
    return (parameters[0].detach() - before) / optimizer.report.step_length


def test_a_vector_takes_adams_step_with_nesterov_momentum():
    p = nn.Parameter(torch.zeros(5, dtype=torch.float64))
    optimizer, m, v = NewtonCG([p], betas=(0.8, 0.9)), 0, 0
    for t in range(1, 8):
        g = 1 + 0.3 * torch.randn_like(p)
        m, v = 0.8 * m + 0.2 * g, 0.9 * v + 0.1 * g**2
        leaning = 0.8**2 * m / (1 - 0.8**t) + (1 - 0.8**2) * g
        torch.testing.assert_close(step_with(optimizer, g), -leaning / (v / (1 - 0.9**t)).sqrt())


@pytest.mark.parametrize("shape", [(5, 7), (90, 6), (6, 90), (70, 90), (4, 3, 5, 5)])
def test_a_matrix_is_normalised_in_its_bases(shape):
    p = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
    optimizer = NewtonCG([p], betas=(0.0, 0.99))
    for _ in range(8):
        step_with(optimizer, torch.randn_like(p))
    state, g = copy.deepcopy(optimizer.state[p]), torch.randn_like(p)

    def maps(q):
        eye = torch.eye(len(q), dtype=q.dtype)
        if q.shape == eye.shape:
            return q, q
        return torch.cat([q, eye - q @ q.T], 1), torch.cat([q, eye], 1)

    (left, left_back), (right, right_back) = maps(state["left"][0]), maps(state["right"][0])
    rotated = left.T @ g.flatten(1) @ right
    v = state["mean_square"][0].lerp(rotated**2, 0.01 / (1 - 0.99**9))
    expected = left_back @ (rotated / v.sqrt()).clamp(-2, 2) @ right_back.T
    torch.testing.assert_close(step_with(optimizer, g), -expected.view(shape), atol=1e-5, rtol=0)


def test_the_bases_find_the_gradients_leading_directions():
    p = nn.Parameter(torch.zeros(80, 100))
    optimizer, (left, right) = NewtonCG([p]), (torch.randn(n, 3) for n in p.shape)
    for _ in range(60):
        step_with(optimizer, left @ torch.randn(3, 3) @ right.T + 0.3 * torch.randn_like(p))
    for side, true in (("left", left), ("right", right)):
        assert (optimizer.state[p][side][0, :, :3].T @ true).norm() > 0.99 * true.norm()


def test_stacking_parameters_changes_no_step(monkeypatch):
    model = mlp(16, 70, 70, 70, 3, dtype=torch.float64)
    twin, batches = copy.deepcopy(model), [(x.double(), y) for x, y in BATCHES]
    train(model, epochs=1, batches=batches, bare=True)
    monkeypatch.setattr(packing, "CPU_NUMBERS", 1)
    train(twin, epochs=1, batches=batches, bare=True)
    torch.testing.assert_close(flat(twin), flat(model), atol=1e-6, rtol=0)


def test_the_state_of_a_wide_layer_is_at_most_a_third_larger_than_adams():
    model = nn.Sequential(nn.Linear(768, 3072), nn.Linear(3072, 768), nn.Linear(768, 768))
    optimizer = NewtonCG(model.parameters())
    model(torch.randn(2, 768)).sum().backward()
    optimizer.step()
    tensors = [
        t for state in optimizer.state.values() for t in state.values() if torch.is_tensor(t)
    ]
    assert sum(t.nbytes for t in tensors) < 1.3 * 2 * flat(model).nbytes


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize("epochs_before", [0, 2])
def test_masked_weights_stay(bare, epochs_before):
    model, free = mlp(16, 80, 3), torch.rand(80, 16) < 0.5
    optimizer = train(model, epochs=epochs_before, bare=bare)
    model[0].weight.register_hook(lambda gradient: gradient * free)
    train(model, optimizer, 11 if epochs_before else 0, bare=bare)  # Past step 100.
    before = model[0].weight.detach().clone()
    train(model, optimizer, 2, bare=bare)
    assert torch.equal(model[0].weight != before, free)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_steps_too_small_for_half_precision_add_up(dtype):
    ends = []
    for own in (dtype, torch.float32):
        p = nn.Parameter(torch.full((3,), 256.0, dtype=own))
        optimizer = NewtonCG([p], rate=0.05)
        for _ in range(500):
            p.grad = torch.ones_like(p)
            optimizer.step()
        ends.append(p.detach())
    assert (ends[1] < 250).all()
    assert torch.equal(ends[0], ends[1].to(dtype))


@pytest.mark.parametrize("shape", [(1, 3, 32, 32), (3, 48, 48)])
def test_an_image_is_not_rotated(shape):
    image, vector = nn.Parameter(torch.zeros(shape)), nn.Parameter(torch.zeros(shape).flatten())
    optimizer = NewtonCG([image, vector], betas=(0.0, 0.0))
    for gradient in torch.randn(3, *shape):
        step = step_with(optimizer, gradient, gradient.flatten())
    torch.testing.assert_close(step, -gradient.sign(), atol=0.05, rtol=0)


def test_eps_is_a_floor_under_the_gradients_size():
    p = nn.Parameter(torch.zeros(2, dtype=torch.float64))
    step = step_with(NewtonCG([p], eps=1e-3), p.new_tensor([1.0, 1e-5]))
    torch.testing.assert_close(step, p.new_tensor([-1.0, -0.01]), atol=0, rtol=1e-3)


def test_a_sparse_gradient_gives_the_dense_ones_step():
    ends = []
    for sparse in (False, True):
        torch.manual_seed(0)
        table = nn.Embedding(2000, 4, sparse=sparse)
        start, optimizer = flat(table), NewtonCG(table.parameters())
        for rows in torch.randint(50, (20, 8)):
            optimizer.zero_grad()
            table(rows).square().mean().backward()
            optimizer.step()
        ends.append(flat(table) - start)
    torch.testing.assert_close(*ends)
    assert ends[0][:200].any()
    assert not ends[0][200:].any()


def test_decoupled_decay_shrinks_the_weights_by_the_step_length():
    p = nn.Parameter(torch.ones(4, 4, dtype=torch.float64))
    optimizer = NewtonCG([p], lr=0.5, weight_decay=0.3, decoupled_weight_decay=True)
    torch.testing.assert_close(step_with(optimizer, torch.zeros_like(p)), torch.full_like(p, -0.3))


def test_plain_decay_is_a_penalty_in_the_loss():
    model = mlp(16, 8, 3, dtype=torch.float64)
    twin, batches = copy.deepcopy(model), [(x.double(), y) for x, y in BATCHES]

    def penalised(z, y):
        squares = sum(p.square().sum() for p in twin.parameters())
        return nn.functional.cross_entropy(z, y) + 0.05 * squares

    train(model, NewtonCG(model.parameters(), weight_decay=0.1), 2, batches=batches, bare=True)
    train(twin, None, 2, penalised, batches, bare=True)
    torch.testing.assert_close(flat(twin), flat(model))
