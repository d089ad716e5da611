"""Weights meet their own rows, and batches count their own rows, or the fit says why not."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils import data

from torch_newton_cg import fit

GENERATOR = torch.Generator().manual_seed(0)
X, Y, WEIGHTS = (torch.rand(50, *s, generator=GENERATOR).double() for s in ((3, 2), (3, 1), ()))
Y[48:] += 3
ROWS = list(zip(X, Y, strict=True))


class Subclass(data.DataLoader):
    def __iter__(self):
        yield from super().__iter__()


class Wrapper:
    def __iter__(self):
        return iter(data.DataLoader(ROWS, 16))


def time_first(rows):
    return [part.transpose(0, 1) for part in data.default_collate(rows)]


def assert_fits(loader, weights=None, loss_fn=F.mse_loss, rows=slice(None), **options):
    model = nn.Linear(2, 1).double()
    result = fit(model, loss_fn, loader, tol=1e-12, sample_weight=weights, **options)
    losses = (model(X) - Y).square().mean((1, 2))[rows]
    expected = losses.mean() if weights is None else losses @ weights / weights.sum()
    assert result.loss == pytest.approx(expected.item(), rel=1e-9)


@pytest.mark.parametrize(
    "collate",
    [
        lambda rows: data.default_collate(sorted(rows, key=lambda row: row[0].sum())),
        lambda rows: data.default_collate(random.Random(0).sample(rows, len(rows))),
        time_first,
    ],
)
def test_a_collate_that_moves_rows_takes_no_weights(collate):
    assert_fits(data.DataLoader(ROWS, 16, collate_fn=collate))
    drawing = {"sampler": data.WeightedRandomSampler(WEIGHTS, 50)}
    for sampling, options in (({}, {"weights": WEIGHTS}), ({}, {"offset": WEIGHTS}), (drawing, {})):
        with pytest.raises(ValueError, match="reorders the rows"):
            assert_fits(data.DataLoader(ROWS, 16, collate_fn=collate, **sampling), **options)


def test_a_collate_that_keeps_the_order_does():
    assert_fits(data.DataLoader(ROWS, 16, collate_fn=lambda r: data.default_collate(r)), WEIGHTS)


def test_a_subclass_has_its_weights_by_index():
    assert_fits(Subclass(ROWS, 16, sampler=torch.randperm(50).tolist()), WEIGHTS)


def test_a_subclass_that_draws_its_rows_says_so():
    loader = Subclass(ROWS, 16, sampler=data.WeightedRandomSampler(WEIGHTS, 50))
    with pytest.warns(UserWarning, match="other rows in each epoch"):
        fit(nn.Linear(2, 1).double(), F.mse_loss, loader)


@pytest.mark.parametrize(
    "make", [Wrapper, lambda: iter(Wrapper()), lambda: Subclass(ROWS, 16, collate_fn=time_first)]
)
def test_any_iterable_of_batches_is_a_loader(make):
    assert_fits(make())


def test_dropped_rows_show_in_a_target_of_several_tensors():
    def collate(rows):
        x, y = data.default_collate([row for row in rows if row[0][0, 0] > 0.3])
        return x, (y, y)

    loader = data.DataLoader(ROWS, 25, collate_fn=collate)
    assert_fits(loader, loss_fn=lambda z, y: F.mse_loss(z, y[0]), rows=X[:, 0, 0] > 0.3)


def test_a_bad_row_is_named_by_its_index():
    x = X[:, 0].clone()
    x[40, 1] = torch.nan
    loader = data.DataLoader(data.TensorDataset(x, Y[:, 0]), 8, sampler=range(30, 50))
    with pytest.raises(ValueError, match="Row 40"):
        fit(nn.Linear(2, 1).double(), F.mse_loss, loader)
