import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch.distributed.checkpoint import state_dict as distributed

from tests.batch.common import BATCHES, X, Y, train
from tests.helpers import flat, mlp, run
from torch_newton_cg import NewtonCG


def through_a_file(model, optimizer):
    file, twin = io.BytesIO(), copy.deepcopy(model)
    torch.save(optimizer.state_dict(), file)
    resumed = NewtonCG(twin.parameters(), betas=(0.5, 0.5))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return twin, resumed


def through_distributed_checkpoint(model, optimizer, flatten=False):
    options = distributed.StateDictOptions(flatten_optimizer_state_dict=flatten)
    twin = copy.deepcopy(model)
    resumed = NewtonCG(twin.parameters())
    saved = distributed.get_optimizer_state_dict(model, optimizer, options=options)
    distributed.set_optimizer_state_dict(twin, resumed, saved, options=options)
    return twin, resumed


COPIERS = [
    through_a_file,
    through_distributed_checkpoint,
    lambda *both: through_distributed_checkpoint(*both, flatten=True),
    lambda *both: copy.deepcopy(both),
    lambda *both: pickle.loads(pickle.dumps(both)),
]


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("steps", [1, 7, 40])
@pytest.mark.parametrize(("bare", "dtype"), [(False, torch.float32), (True, torch.bfloat16)])
def test_a_run_resumes_bit_for_bit(bare, dtype, steps, copier):
    model, batches = mlp(16, 70, 70, 70, 3, dtype=dtype), [(x.to(dtype), y) for x, y in BATCHES]
    optimizer = train(model, None, 1, batches=(batches * 5)[:steps], bare=bare)
    twin, resumed = copier(model, optimizer)
    assert resumed.report == optimizer.report
    expected = train(model, optimizer, 2, batches=batches[::-1], bare=bare).report
    assert train(twin, resumed, 2, batches=batches[::-1], bare=bare).report == expected
    assert torch.equal(flat(twin), flat(model))


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("steps", [1, 3])
def test_a_fixed_closure_resumes_bit_for_bit(steps, copier):
    model = mlp(16, 4, 3)
    optimizer = train(model, None, steps, batches=[(X, Y)])
    twin, resumed = copier(model, optimizer)
    expected = run(optimizer, lambda: F.cross_entropy(model(X), Y), 2)
    assert run(resumed, lambda: F.cross_entropy(twin(X), Y), 2) == expected


def test_torchs_hooks_see_the_whole_state():
    model, seen = mlp(16, 4, 3), []
    optimizer, fresh = train(model, epochs=1), NewtonCG(model.parameters())
    optimizer.register_state_dict_post_hook(lambda _, saved: {"inner": saved})
    fresh.register_load_state_dict_pre_hook(lambda _, saved: saved["inner"])
    fresh.register_load_state_dict_post_hook(lambda o: seen.append((o.report, len(o.state))))
    saved = optimizer.state_dict()
    fresh.load_state_dict(saved)
    assert list(saved) == ["inner"]
    assert seen == [(optimizer.report, 4)]
    assert fresh.param_groups[0].keys() == optimizer.param_groups[0].keys()


def test_another_models_state_is_refused_before_a_weight_moves():
    model = mlp(16, 5, 3)
    optimizer, before = NewtonCG(model.parameters()), flat(model)
    optimizer.load_state_dict(train(mlp(16, 4, 3), epochs=1).state_dict())
    with pytest.raises(ValueError, match="another model"):
        train(model, optimizer, bare=True)
    assert torch.equal(flat(model), before)
