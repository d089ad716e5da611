"""Kinds of loop in which a rate is easily wrong, each against Adam."""

import functools
import itertools
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler

from benchmarks.training import runs
from benchmarks.training.contestants import CONTESTANTS
from benchmarks.training.loop import Training
from benchmarks.training.random_loops import Loop
from benchmarks.training.task import Measure
from benchmarks.training.tasks import TUNED_ON
from tests.batch.common import BATCHES, accuracy, train
from tests.helpers import mlp
from torch_newton_cg import NewtonCG

QUICK_LOOPS = [loop for loop in map(Loop.draw, range(60)) if loop.steps <= 300]


@pytest.mark.parametrize("loop", QUICK_LOOPS, ids=lambda loop: f"{loop.seed}-{loop.architecture}")
def test_a_random_loop_is_not_wrecked(loop):
    assert loop.error_over_adams() <= 1.5


@pytest.mark.parametrize(
    "name",
    "digits ratings ratings_unit short_linear texture clamped new_rows heads_in_turn".split(),
)
def test_a_task_ends_near_tuned_adam(name):
    task = TUNED_ON[name](Path())
    if name in ("digits", "heads_in_turn"):
        task = replace(task, steps=task.steps // 2)
    adam = runs.outcome(Training(task, CONTESTANTS["adam"], task.rate, seed=0))
    ours = runs.outcome(Training(task, CONTESTANTS["bare"], 1.0, seed=0))
    assert runs.compared(task.measure, ours, adam) < (3 if task.measure is Measure.POINTS else 1.25)


@pytest.mark.parametrize("first_factor", [1e-5, 1e-2])
def test_a_warm_up_by_epochs_gives_no_long_step(first_factor):
    model, lengths = mlp(16, 32, 32, 3), []
    optimizer = NewtonCG(model.parameters())
    optimizer.register_report_hook(lambda report: lengths.append(report.step_length))
    scheduler = lr_scheduler.LinearLR(optimizer, first_factor, total_iters=3)
    for _ in range(6):
        train(model, optimizer, 5, bare=True)
        scheduler.step()
    assert max(lengths[:40]) < 0.1 * first_factor
    assert max(lengths) < 0.1
    assert accuracy(model) > 0.95


@pytest.mark.parametrize("epochs_before", [0, 1])
def test_a_stretch_of_zero_gradients_costs_nothing(epochs_before):
    model = mlp(16, 32, 3)
    optimizer = train(model, epochs=epochs_before, bare=True)
    train(model, optimizer, 150, lambda z, y: 0 * F.cross_entropy(z, y), bare=True)
    train(model, optimizer, bare=True)
    assert accuracy(model) > 0.9


def test_a_run_with_no_noise_is_not_decayed():
    p = nn.Parameter(torch.zeros(50))
    optimizer, rates = NewtonCG([p], rate=(0, 0.01)), []
    for _ in range(400):
        p.grad = torch.ones(50)
        optimizer.step()
        rates.append(optimizer.report.rate)
    assert rates[-1] > 0.9 * max(rates) == pytest.approx(0.009, rel=0.05)


def test_a_full_batch_converges_by_orders_of_magnitude():
    x = torch.randn(100, 20) * torch.logspace(0, -1, 20)
    y, model = x @ torch.randn(20, 3), nn.Linear(20, 3)
    train(model, None, 600, F.mse_loss, [(x, y)], bare=True)
    assert F.mse_loss(model(x), y) < 1e-6


def test_a_clamped_matrix_reaches_the_bounded_optimum():
    x = torch.randn(300, 12) + 2 * torch.randn(300, 1)
    y, losses = x @ torch.randn(12, 4), []
    for make in (functools.partial(torch.optim.Adam, lr=0.03), NewtonCG):
        model = nn.Linear(12, 4)
        optimizer = make(model.parameters())
        scheduler = lr_scheduler.CosineAnnealingLR(optimizer, 500)
        for _ in range(500):
            optimizer.zero_grad()
            F.mse_loss(model(x), y).backward()
            optimizer.step()
            scheduler.step()
            model.weight.data.clamp_(-0.5, 0.5)
        losses.append(F.mse_loss(model(x), y))
    assert losses[1] < 1.01 * losses[0]


def test_the_rate_stays_within_the_reported_bounds():
    model, reports = mlp(16, 32, 3), []
    optimizer = NewtonCG(model.parameters())
    optimizer.register_report_hook(reports.append)
    train(model, optimizer, 40)
    assert all(0 <= r.rate_min <= r.rate <= r.rate_max < 0.11 for r in reports)
    assert reports[-1].rate_min > 0


def messages_of(recwarn):
    return [str(warning.message) for warning in recwarn]


def test_weights_that_rest_against_a_clamp_draw_no_warning(recwarn):
    weights = nn.Parameter(torch.zeros(8))
    optimizer = NewtonCG([weights], rate=0.01)
    for _ in range(800):
        weights.grad = torch.ones(8)
        optimizer.step()
        weights.data.clamp_(-0.05, 0.05)
    assert not messages_of(recwarn)


def test_gradients_that_grow_from_a_tiny_start_draw_no_warning(recwarn):
    model = mlp(16, 32, 32, 32, 1, activation=nn.GELU)
    for weight in model.parameters():
        weight.data *= 0.03
    batches = [(x, 300 * x[:, :1] * x[:, 1:2]) for x in torch.randn(80, 32, 16)]
    train(model, None, 8, F.mse_loss, batches, bare=True)
    assert not messages_of(recwarn)


@pytest.mark.parametrize("seed", range(3))
def test_steps_that_are_too_long_draw_one_warning(seed, recwarn):
    torch.manual_seed(seed)
    model = mlp(16, 32, 32, 32, 1, activation=nn.GELU)
    batches = [(x, x[:, :1]) for x, _ in BATCHES]
    train(model, NewtonCG(model.parameters(), rate=1.0), 40, F.mse_loss, batches, bare=True)
    assert ["Start again with rate=0.1" in message for message in messages_of(recwarn)] == [True]


@pytest.mark.parametrize(("options", "count"), [({"rate": 1e-6}, 1), ({"lr": 1e-6}, 0), ({}, 0)])
def test_steps_that_are_too_short_draw_one_warning_unless_they_are_adams(options, count, recwarn):
    model, batch = mlp(16, 8, 3), BATCHES[0]
    batches = list(itertools.repeat(batch, 800))
    train(model, NewtonCG(model.parameters(), **options), 1, batches=batches, bare=True)
    assert ["write rate=1e-05" in message for message in messages_of(recwarn)] == [True] * count
