"""A closure over changing batches runs once in a step, and its backward() is torch's own."""

import copy
import gc
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.batch.common import BATCHES, X, Y, accuracy, train
from tests.helpers import flat, mlp, run
from torch_newton_cg import NewtonCG, Status


def test_it_runs_once_and_reports_the_loss_before_the_step():
    model, losses = nn.Sequential(nn.BatchNorm1d(16), nn.Dropout(0.1), mlp(16, 8, 3)), []
    optimizer = NewtonCG(model.parameters())

    def closure():
        rows = torch.randint(512, (32,))
        losses.append(F.cross_entropy(model(X[rows]), Y[rows]))
        return losses[-1]

    for step in range(1, 140):
        assert optimizer.step(closure) == losses[-1] == optimizer.report.loss
        assert len(losses) == model[0].num_batches_tracked == step
    assert optimizer.report.curvature > 0


@pytest.mark.parametrize("clears", ["never", "inside", "in place", "outside"])
def test_both_styles_take_the_same_steps(clears):
    model = mlp(16, 8, 3)
    twin = copy.deepcopy(model)
    train(model, epochs=2)
    optimizer = NewtonCG(twin.parameters())
    for x, y in BATCHES * 2:

        def closure(x=x, y=y):
            if clears in ("inside", "in place"):
                optimizer.zero_grad(set_to_none=clears == "inside")
            loss = F.cross_entropy(twin(x), y)
            loss.backward()
            return loss

        if clears == "outside":
            optimizer.zero_grad()
        optimizer.step(closure)
        assert twin[0].weight.grad.any()
    assert torch.equal(flat(twin), flat(model))


@pytest.mark.parametrize("returned", [lambda loss: loss, torch.Tensor.detach, lambda loss: None])
def test_backward_may_come_before_the_step(returned):
    model = mlp(16, 32, 3)
    optimizer = NewtonCG(model.parameters())
    for x, y in BATCHES * 8:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(x), y)
        loss.backward()
        optimizer.step(lambda: returned(loss))  # noqa: B023
    assert accuracy(model) > 0.9


@pytest.mark.parametrize("batches", [BATCHES, [(X, Y)] * 8], ids=["changing", "fixed"])
def test_a_forward_pass_outside_the_closure_trains(batches):
    model = mlp(16, 32, 3)
    optimizer = NewtonCG(model.parameters())
    for x, y in batches * 8:
        logits = model(x)
        optimizer.step(lambda: F.cross_entropy(logits, y))  # noqa: B023
    assert accuracy(model) > 0.9


def test_a_loss_without_a_graph_is_refused():
    model = nn.Linear(16, 3)
    with pytest.raises(ValueError, match="inside the closure"):
        NewtonCG(model.parameters()).step(lambda: F.cross_entropy(model(X), Y).detach())


@pytest.mark.parametrize("bare", [False, True])
def test_lazy_and_unused_parameters(bare):
    model = nn.Sequential(nn.LazyLinear(32), nn.LazyBatchNorm1d(), nn.Tanh(), nn.LazyLinear(3))
    model.unused = nn.Parameter(torch.ones(3))
    optimizer = train(model, NewtonCG(model.parameters(), weight_decay=1e-4), bare=bare)
    assert accuracy(model) > 0.85
    assert model.unused not in optimizer.state
    assert torch.equal(model.unused, torch.ones(3))


def test_heads_that_take_turns_stay_while_they_wait():
    body, heads = mlp(16, 32, 32), nn.ModuleList(nn.Linear(32, 3) for _ in range(2))
    optimizer = NewtonCG([*body.parameters(), *heads.parameters()])
    for step, batch in enumerate(BATCHES * 12):
        turn = step // 3 % 2
        waiting = flat(heads[1 - turn])
        train(nn.Sequential(body, heads[turn]), optimizer, 1, batches=[batch])
        assert torch.equal(flat(heads[1 - turn]), waiting)
    assert all(accuracy(nn.Sequential(body, head)) > 0.8 for head in heads)


@pytest.mark.parametrize("tokens", [16, 600])
def test_attention_stays_fused_except_in_probes_of_short_sequences(tokens):
    p, fused = nn.Parameter(torch.randn(4, 4)), []
    optimizer = NewtonCG([p])

    def closure():
        fused.append(torch.backends.cuda.flash_sdp_enabled())
        x = torch.randn(1, 1, tokens, 4) @ p
        return F.scaled_dot_product_attention(x, x, x).square().mean()

    for _ in range(20):
        optimizer.step(closure)
    unfused = [step for step, flag in enumerate(fused, start=1) if not flag]
    assert unfused == ([2, 4, 8, 16] if tokens == 16 else [])


def test_a_compiled_model_is_compiled_once_and_a_compiled_step_works():
    torch.compiler.reset()
    graphs, model = [], mlp(16, 32, 3)
    compiled = torch.compile(
        model, dynamic=False, backend=lambda graph, _: graphs.append(graph) or graph.forward
    )
    batches = [(x.clone(), y) for x, y in BATCHES]  # Views at other offsets may recompile.
    optimizer = train(compiled, epochs=3, batches=batches)
    assert len(graphs) == 1
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    train(model, optimizer, 5, bare=True)
    assert accuracy(model) > 0.9


def test_a_long_run_keeps_no_tensors():
    def live_tensors():
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    model = mlp(16, 8, 3)
    optimizer = train(model, epochs=1)
    gc.collect()
    gc.disable()  # A graph must not wait in a cycle for the collector.
    try:
        before = live_tensors()
        train(model, optimizer, 20)
        assert live_tensors() <= before + 2
    finally:
        gc.enable()


@pytest.mark.parametrize("clip", [math.inf, 1e-3])
def test_a_fixed_closure_is_recognised_at_the_second_step(clip):
    model = nn.Linear(16, 3)
    optimizer = NewtonCG(model.parameters(), weight_decay=0.01)

    def closure():
        loss = F.cross_entropy(model(X), Y)
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), clip)
        return loss

    reports = run(optimizer, closure)
    assert [report.loss_is_estimate for report in reports[:2]] == [True, False]
    assert optimizer.converged
    again = NewtonCG(model.parameters(), weight_decay=0.01)  # It starts at the optimum.
    assert run(again, closure, 8)[-1].status is Status.CONVERGED


def test_equal_losses_on_different_batches_are_no_fixed_closure():
    model = nn.Linear(16, 3)
    for p in model.parameters():
        nn.init.zeros_(p)  # The loss is log 3 on every batch.
    optimizer = NewtonCG(model.parameters())
    for step, batch in enumerate(BATCHES):
        optimizer.param_groups[0]["lr"] = step / 1000
        assert train(model, optimizer, 1, batches=[batch]).report.loss_is_estimate


def test_a_full_batch_after_changing_ones_is_solved():
    model = nn.Linear(16, 3)
    optimizer = train(model, NewtonCG(model.parameters(), weight_decay=0.01))
    run(optimizer, lambda: F.cross_entropy(model(X), Y), 100)
    assert optimizer.converged
    assert not optimizer.state
    assert train(model, optimizer, 1).report.loss_is_estimate


@pytest.mark.parametrize("bare", [False, True])
def test_max_passes_ends_a_batch_loop(bare):
    model = nn.Linear(16, 3)
    optimizer = train(model, NewtonCG(model.parameters(), max_passes=5), 1, bare=bare)
    before = flat(model)
    assert train(model, optimizer, 1, bare=bare).report.status is Status.MAX_PASSES
    assert optimizer.report.passes == 5
    assert torch.equal(flat(model), before)


def test_a_closure_that_returns_nothing_still_has_its_loss_returned():
    model, seen = mlp(16, 8, 3), []
    optimizer = NewtonCG(model.parameters())
    for x, y in BATCHES[:7]:

        def closure(x=x, y=y):
            optimizer.zero_grad()
            seen.append(F.cross_entropy(model(x), y))
            seen[-1].backward()

        assert optimizer.step(closure).item() == pytest.approx(seen[-1].item())


def test_an_error_in_backward_is_raised_although_old_gradients_exist():
    p = nn.Parameter(torch.ones(3))
    p.grad = torch.ones(3)

    def fail(gradient):
        raise RuntimeError("in a hook")

    p.register_hook(fail)
    with pytest.raises(RuntimeError, match="in a hook"):
        NewtonCG([p]).step(lambda: p.square().sum())
