"""With a part named, each batch gets CG and a line search."""

import copy
import gc
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.batch import common
from tests.batch.common import BATCHES, X, Y
from tests.helpers import flat, mlp
from torch_newton_cg import NewtonCG, fit


def named(parameters, **options):
    return NewtonCG(parameters, curvature="gauss-newton", **options)


def train(model, optimizer=None, *arguments, **options):
    return common.train(model, optimizer or named(model.parameters()), *arguments, **options)


def test_both_styles_of_closure_take_the_same_steps():
    model = mlp(16, 8, 3, dtype=torch.float64)
    twin = copy.deepcopy(model)
    train(model, batches=[(x.double(), y) for x, y in BATCHES], epochs=1)
    optimizer = named(twin.parameters())
    for x, y in BATCHES:

        def closure(x=x, y=y):
            optimizer.zero_grad()
            loss = F.cross_entropy(twin(x.double()), y)
            loss.backward()
            assert twin[0].weight.grad.any()
            return loss.item()

        optimizer.step(closure)
    assert torch.equal(flat(twin), flat(model))


def test_one_mask_and_one_batch_norm_update_for_each_step():
    model, masks = nn.Sequential(nn.BatchNorm1d(16), nn.Dropout(), nn.Linear(16, 3)), []
    reference = nn.BatchNorm1d(16)
    model[1].register_forward_hook(lambda _module, _inputs, output: masks[-1].append(output == 0))
    optimizer = named(model.parameters())
    for x, y in BATCHES[:3]:
        masks.append([])
        train(model, optimizer, 1, batches=[(x, y)])
        reference(x)
        assert len(masks[-1]) > 1
        assert all(torch.equal(mask, masks[-1][0]) for mask in masks[-1])
    assert not torch.equal(masks[0][0], masks[1][0])
    torch.testing.assert_close(list(model[0].buffers()), list(reference.buffers()))


@pytest.mark.parametrize("batches", [BATCHES, BATCHES[:1] * 8], ids=["changing", "fixed"])
def test_scaling_the_loss_changes_no_iterate(batches):
    ends, batches = [], [(x.double(), y) for x, y in batches]
    for scale in (1.0, 3e-7, 7e5):
        torch.manual_seed(0)
        model = nn.Sequential(mlp(16, 20, 3), nn.LayerNorm(3)).double()
        optimizer = named(model.parameters(), weight_decay=0.01 * scale)
        train(model, optimizer, 1, lambda z, y, scale=scale: scale * F.cross_entropy(z, y), batches)
        ends.append(flat(model))
    torch.testing.assert_close(ends[1:], [ends[0]] * 2, atol=1e-5, rtol=0)


def test_a_batch_loop_resumes_bit_for_bit():
    model, twin, file = mlp(16, 8, 3), mlp(16, 8, 3), io.BytesIO()
    optimizer, resumed = train(model, epochs=3), named(twin.parameters(), seed=5)
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    for part, state in zip((twin, resumed), torch.load(io.BytesIO(file.getvalue())), strict=True):
        part.load_state_dict(state)
    assert train(model, optimizer).report == train(twin, resumed).report
    assert torch.equal(flat(twin), flat(model))


def test_a_long_run_keeps_no_tensors_and_keeps_improving():
    def live_tensors():
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    labels = torch.where(torch.rand(512) < 0.3, torch.randint(3, (512,)), Y)
    batches, model = list(zip(X.split(16), labels.split(16), strict=True)), nn.Linear(16, 3)
    optimizer = train(model, epochs=3, batches=batches)
    early = F.cross_entropy(model(X), labels).item()
    gc.collect()
    gc.disable()  # A graph must not wait in a cycle for the collector.
    try:
        before = live_tensors()
        train(model, optimizer, 63, batches=batches)
        assert live_tensors() <= before + 5
    finally:
        gc.enable()
    best = fit(nn.Linear(16, 3), F.cross_entropy, (X, labels)).loss
    assert F.cross_entropy(model(X), labels).item() - best < (early - best) / 5


def test_a_batch_that_repeats_does_not_end_the_loop():
    model = nn.Linear(16, 3)
    optimizer = train(model, named(model.parameters(), weight_decay=1.0), epochs=2)
    train(model, optimizer, 12, batches=BATCHES[:1])
    told = train(
        model,
        named(model.parameters(), weight_decay=1.0, batches="changing"),
        40,
        batches=BATCHES[:1],
    )
    assert told.report.loss_is_estimate


def test_what_cannot_work_is_refused():
    model = nn.Linear(16, 3)
    optimizer, before = named(model.parameters()), flat(model)
    scaler = torch.amp.GradScaler("cpu")

    def closure(scale=lambda loss: loss):
        loss = F.cross_entropy(model(X), Y)
        scale(loss).backward()
        return loss

    with pytest.raises(TypeError, match=r"closure = lambda.*\n.*step\(closure\)"):
        optimizer.step()
    with pytest.raises(RuntimeError, match="GradScaler"):
        optimizer.step(lambda: closure(scaler.scale))
    with pytest.raises(ValueError, match="inside the closure"):
        optimizer.step(lambda: F.cross_entropy(model(X), Y).detach())
    closure(scaler.scale)
    with pytest.raises(TypeError, match="GradScaler"):
        scaler.step(optimizer)
    with pytest.raises(RuntimeError, match="accumulat"):
        optimizer.step(closure)
    assert torch.equal(flat(model), before)
    with pytest.raises(TypeError, match="float32"):
        named(model.half().parameters()).step(closure)
