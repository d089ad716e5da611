import copy
import math

import pytest
import torch
import torch.nn.functional as F

from tests.batch.common import BATCHES, X, Y, accuracy, train
from tests.helpers import flat, mlp

BOTH = pytest.mark.parametrize("bare", [False, True])


@BOTH
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_non_finite_gradient_changes_nothing_and_warns_once(bad, bare):
    model = mlp(16, 8, 3)
    optimizer = train(model, epochs=1, bare=bare)
    twin, undisturbed = copy.deepcopy((model, optimizer))
    with pytest.warns(UserWarning, match="skipped") as caught:
        train(model, optimizer, 3, lambda z, y: bad * F.cross_entropy(z, y), BATCHES[:1], bare)
    assert len(caught) == 1
    assert not optimizer.report.accepted
    states = [own.state_dict()["state"] for own in (optimizer, undisturbed)]
    torch.testing.assert_close(*states, atol=0, rtol=0)
    train(model, optimizer, 2, bare=bare)
    train(twin, undisturbed, 2, bare=bare)
    assert torch.equal(flat(model), flat(twin))


@BOTH
@pytest.mark.filterwarnings("ignore:A gradient held")
def test_a_long_run_of_them_is_an_error_that_loses_nothing(bare):
    model = mlp(16, 32, 3)
    optimizer, before = train(model, epochs=1, bare=bare), flat(model)
    with pytest.raises(ValueError, match="30 steps in a row"):
        train(model, optimizer, 100, batches=[(X * math.nan, Y)], bare=bare)
    assert torch.equal(flat(model), before)
    train(model, optimizer, bare=bare)
    assert accuracy(model) > 0.9


@BOTH
@pytest.mark.parametrize("when", [0, 1, 15, 31])
def test_a_spike_does_not_wreck_the_run(when, bare):
    model, wrong = mlp(16, 32, 3), [(X[:64], (Y[:64] + 1) % 3)]
    optimizer = train(model, None, 1, batches=(BATCHES * 4)[:when], bare=bare)
    train(model, optimizer, 1, lambda z, y: 1e8 * F.cross_entropy(z, y), wrong, bare)
    train(model, optimizer, bare=bare)
    assert accuracy(model) > 0.9


@pytest.mark.parametrize("when", [0, 1, 7])
def test_a_batch_whose_labels_are_all_ignored_is_passed_over(when):
    model, batches = mlp(16, 32, 3), BATCHES.copy()
    batches[when] = X[:64], torch.full((64,), -100)
    train(model, batches=batches)
    assert accuracy(model) > 0.85
