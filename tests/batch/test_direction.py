"""The batch step's direction, against plain versions of it."""

import copy

import pytest
import torch
from torch import nn

from tests.batch.common import BATCHES, train
from tests.helpers import flat, mlp
from torch_newton_cg import NewtonCG
from torch_newton_cg.batch.direction import choice
from torch_newton_cg.kernels import native

pytestmark = pytest.mark.usefixtures("on_both_paths")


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


@pytest.mark.parametrize("shape", [(5, 7), (90, 6), (6, 90), (70, 90), (4, 3, 5, 5), (1, 40)])
def test_a_matrix_is_normalised_in_its_bases(shape):
    p = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
    optimizer = NewtonCG([p], betas=(0.0, 0.99))
    for _ in range(8):
        step_with(optimizer, torch.randn_like(p))
    state, g = copy.deepcopy(optimizer.state[p]), torch.randn_like(p)

    u, v, g = state["left"], state["right"].flatten(1), g.flatten(1)
    off_u, off_v = (torch.eye(len(q)) - q @ q.T for q in (u, v.T))

    def normalised(x, key):
        square = state[f"{key}_avg_sq"].view_as(x).lerp(x**2, 0.01 / (1 - 0.99**9))
        return (x / square.sqrt()).clamp(-2, 2)

    expected = (
        normalised(off_u @ g @ off_v, "exp")
        + u @ normalised(u.T @ g @ off_v, "left")
        + normalised(off_u @ g @ v.T, "right") @ v
        + u @ normalised(u.T @ g @ v.T, "both") @ v
    )
    found = step_with(optimizer, g.view(shape))
    torch.testing.assert_close(found, -expected.view(shape), atol=1e-5, rtol=0)


def test_the_bases_find_the_gradients_leading_directions():
    p = nn.Parameter(torch.zeros(80, 100))
    optimizer, (left, right) = NewtonCG([p]), (torch.randn(n, 3) for n in p.shape)
    for _ in range(60):
        step_with(optimizer, left @ torch.randn(3, 3) @ right.T + 0.3 * torch.randn_like(p))
    state = optimizer.state[p]
    for found, true in ((state["left"].T, left), (state["right"], right)):
        assert (found[:3] @ true).norm() > 0.99 * true.norm()


def test_stacking_parameters_changes_no_step(monkeypatch):
    model = mlp(16, 70, 70, 70, 3, dtype=torch.float64)
    twin, batches = copy.deepcopy(model), [(x.double(), y) for x, y in BATCHES]
    train(model, epochs=1, batches=batches, bare=True)
    monkeypatch.setattr(choice, "CPU_NUMBERS", 1)
    monkeypatch.setattr(native, "chosen", "torch")
    train(twin, epochs=1, batches=batches, bare=True)
    torch.testing.assert_close(flat(twin), flat(model), atol=1e-6, rtol=0)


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
