"""The shapes and the size of a parameter's state."""

import itertools

import pytest
import torch
from torch import nn

from torch_newton_cg import NewtonCG
from torch_newton_cg.batch.direction.displacement import folded
from torch_newton_cg.batch.direction.layout import layout_of


def states_of(shapes, kind=NewtonCG):
    parameters = [nn.Parameter(torch.randn(shape)) for shape in shapes]
    for p in parameters:
        p.grad = torch.randn_like(p)
    optimizer = kind(parameters)
    optimizer.step()
    return [optimizer.state[p] for p in parameters]


def size(state):
    return sum(value.nbytes for value in state.values() if torch.is_tensor(value))


def test_no_shape_has_more_than_three_times_adams_state():
    shapes = [(), (7,), (1, 197, 768), (8, 3, 3, 3), (1, 100_000), (100_000, 1), (2, 50_000)]
    shapes += itertools.product((1, 2, 3, 5, 16, 33, 64, 65, 300, 1100), repeat=2)
    pairs = zip(shapes, states_of(shapes), states_of(shapes, torch.optim.Adam), strict=True)
    assert not [shape for shape, own, adams in pairs if size(own) > 3 * size(adams)]


@pytest.mark.parametrize(
    "shapes", [[(1152, 384), (384, 384), (1536, 384), (384, 1536)], [(140_000, 16)]]
)
def test_a_large_model_has_little_more_state_than_adams(shapes):
    assert sum(map(size, states_of(shapes))) < 1.15 * sum(8 * a * b for a, b in shapes)


@pytest.mark.parametrize("shape", [(), (9,), (70, 90), (4, 3, 5, 5), (2000, 8)])
def test_the_moments_have_the_weights_shape_and_their_own_memory(shape):
    for state in states_of([shape] * 2):
        assert state["exp_avg"].shape == state["exp_avg_sq"].shape == state["origin"].shape == shape
        for tensor in filter(torch.is_tensor, state.values()):
            assert tensor.untyped_storage().nbytes() == tensor.nbytes


@pytest.mark.parametrize("shape", [(400, 401), (40_000, 5)])
def test_folded_rows_estimate_an_inner_product(shape):
    layout, x = layout_of(shape), torch.randn(shape)
    y = x + torch.randn(shape)
    assert folded(x, layout).numel() < x.numel() / 2
    estimate = (folded(x, layout) * folded(y, layout)).sum().item()
    assert estimate == pytest.approx((x * y).sum().item(), rel=0.05)


@pytest.mark.parametrize("shape", [(512, 256), (2048, 64)])
def test_folding_is_exact_for_a_lone_entry_and_for_equal_parts(shape):
    layout, lone = layout_of(shape), torch.zeros(shape)
    lone[77, -3] = 2.0
    for x in (lone, torch.ones(shape)):
        assert folded(x, layout).square().sum() == x.square().sum()


def test_a_long_row_has_less_than_twice_adams_state():
    p = torch.nn.Parameter(torch.randn(1, 30_000))
    optimizer, p.grad = NewtonCG([p]), torch.randn_like(p)
    optimizer.step()
    assert sum(t.nbytes for t in optimizer.state[p].values() if torch.is_tensor(t)) < 4 * p.nbytes
