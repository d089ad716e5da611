"""The batch step's C code, in every variant, against torch's operations."""

import copy
import shutil

import numpy as np
import pytest
import torch
from torch import nn

from torch_newton_cg import NewtonCG
from torch_newton_cg.kernels import native

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="The kernels need a compiler.")
VARIANTS = pytest.mark.parametrize("variant", native.AVAILABLE[1:])
DTYPES = (torch.float64, torch.float32, torch.bfloat16, torch.float16)
# Folded rows of uneven parts, several tiles in both directions, and a table.
LARGE = [(130, 1027), (1100, 131), (30, 4500), (33000, 5), (1, 140_000)]


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def drawn(seed):
    """Parameters of random shapes, and an optimizer with random options."""
    rng, dtype = np.random.default_rng(seed), DTYPES[seed % 4]
    shapes = [tuple(rng.integers(1, top, axes)) for axes, top in ((0, 2), (1, 99), (4, 8))]
    shapes += [tuple(rng.integers(1, top, 2)) for top in (6, 20, 70, 70)] + [LARGE[seed % 5]]
    parameters = [nn.Parameter((0.1 * torch.randn(shape)).to(dtype)) for shape in shapes]
    parameters[2].data = parameters[2].data.contiguous(memory_format=torch.channels_last)
    options = {
        "betas": (rng.choice([0.0, 0.9]), 0.99),
        "weight_decay": rng.choice([0.0, 0.1]),
        "decoupled_weight_decay": bool(rng.integers(2)),
        "maximize": bool(rng.integers(2)),
    }
    return parameters, NewtonCG(parameters, **options)


def gradients_for(parameters, step):
    """With a mask, a parameter that sits steps out, and a spike."""
    gradients = [torch.randn_like(p) * (30 if step == 6 else 1) for p in parameters]
    gradients[5].view(-1)[::3] = 0
    return [None if k == 4 and step % 3 == 1 else g for k, g in enumerate(gradients)]


def step(parameters, optimizer, gradients):
    for p, gradient in zip(parameters, gradients, strict=True):
        p.grad = gradient
    optimizer.step()


def exact(parameter, optimizer):
    return parameter.detach().double() + optimizer.state[parameter].get("remainder", 0)


@VARIANTS
@pytest.mark.parametrize("seed", range(12))
def test_it_takes_the_steps_of_the_reference(seed, variant, monkeypatch, threads):
    threads(1 + seed % 3)
    own = drawn(seed)
    twin, tolerance = copy.deepcopy(own), 1e-7 if seed % 4 == 0 else 5e-3
    start = [p.detach().double().clone() for p in own[0]]
    for count in range(14):
        gradients = gradients_for(own[0], count)
        for name, run in ((variant, own), ("torch", twin)):
            monkeypatch.setattr(native, "chosen", name)
            step(*run, gradients)
    for p, q, origin in zip(own[0], twin[0], start, strict=True):
        move = exact(q, twin[1]) - origin
        assert (exact(p, own[1]) - origin - move).norm() <= tolerance * move.norm()
    for field in ("rate", "grad_norm", "gradient_noise"):
        found, expected = (getattr(run[1].report, field) for run in (own, twin))
        assert found == pytest.approx(expected, rel=tolerance, nan_ok=True)


@VARIANTS
def test_it_follows_the_reference_through_clamps_and_a_late_mask(variant, monkeypatch):
    ends = []
    for name in (variant, "torch"):
        monkeypatch.setattr(native, "chosen", name)
        torch.manual_seed(0)
        parameters = [nn.Parameter(0.1 * torch.randn(20, 33, dtype=torch.float64)) for _ in "ab"]
        optimizer = NewtonCG(parameters)
        for count in range(130):
            gradients = [torch.randn_like(p) + p.detach() for p in parameters]
            gradients[1][:5] *= count < 50
            step(parameters, optimizer, gradients)
            parameters[0].data.clamp_(-0.1, 0.1)
        assert not optimizer.state[parameters[0]]["left"].any()
        ends.append(parameters)
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_it_repeats_bit_for_bit_at_a_thread_count(count, threads):
    threads(count)
    ends = []
    for _ in range(2):
        torch.manual_seed(0)
        parameters, optimizer = drawn(1)
        for k in range(10):
            step(parameters, optimizer, gradients_for(parameters, k))
        ends.append(parameters)
    torch.testing.assert_close(*ends, atol=0, rtol=0)


def test_autograd_notices_that_the_weights_have_changed():
    p = nn.Parameter(torch.randn(5, 5))
    stale = (p * p).sum()
    step([p], NewtonCG([p]), [torch.ones(5, 5)])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_memory_that_does_not_fit_is_never_passed_to_it():
    p = nn.Parameter(torch.randn(5, 5))
    optimizer = NewtonCG([p])
    step([p], optimizer, [torch.ones(5, 5)])
    p.grad.data = torch.ones(2, 5)
    with pytest.raises(ValueError, match=r"gradient of shape \(2, 5\)"):
        optimizer.step()
    p.grad = torch.ones(5, 5)
    p.grad.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="freed"):
        optimizer.step()
    p.grad = None
