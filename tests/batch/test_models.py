"""Real models train by every kind of step."""

import functools
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.batch.common import X, Y, accuracy, train
from tests.helpers import mlp
from torch_newton_cg import NewtonCG, fit, parts


class Wrapped(nn.Module):
    def __init__(self, forward, **modules):
        super().__init__()
        self.parts, self.function = nn.ModuleDict(modules), forward

    def forward(self, x):
        return self.function(self.parts, x)


class OnlyOnce(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x.tanh())
        return x.tanh()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, slope):
        return slope * (1 - ctx.saved_tensors[0] ** 2)


def tied():
    model = mlp(16, 16, 16, 16, 3)
    model[4].weight = model[2].weight
    return model


def checkpointed(reentrant):
    def forward(m, x):
        return m.last(checkpoint(m.middle, m.first(x), use_reentrant=reentrant))

    return Wrapped(
        forward,
        first=nn.Linear(16, 16),
        middle=nn.Sequential(nn.Tanh(), mlp(16, 16, 16)),
        last=nn.Linear(16, 3),
    )


def image_model():
    layers = (
        nn.Conv2d(4, 8, 2, padding=1),
        nn.BatchNorm2d(8),
        nn.ReLU(inplace=True),
        nn.Flatten(),
        nn.Linear(72, 3),
    )
    body = nn.Sequential(*layers).to(memory_format=torch.channels_last)
    return Wrapped(lambda m, x: m.body(x.view(-1, 2, 2, 4).permute(0, 3, 1, 2)), body=body)


def in_autocast(m, x):
    with torch.autocast("cpu", torch.bfloat16):
        return m.body(x).float()


MODELS = {
    "dropout": lambda: nn.Sequential(
        nn.Linear(16, 32), nn.ReLU(inplace=True), nn.Dropout(0.1), nn.Linear(32, 3)
    ),
    "channels_last": image_model,
    "conv1d": lambda: nn.Sequential(
        nn.Unflatten(1, (2, 8)),
        nn.Conv1d(2, 6, 3, padding="same"),
        nn.Tanh(),
        nn.Flatten(),
        nn.Linear(48, 3),
    ),
    "attention": lambda: nn.Sequential(
        nn.Unflatten(1, (2, 8)),
        nn.Linear(8, 16),
        nn.TransformerEncoderLayer(16, 2, 16, 0.05, batch_first=True),
        nn.Flatten(),
        nn.Linear(32, 3),
    ),
    "lstm": lambda: Wrapped(
        lambda m, x: m.last(m.rnn(x.view(-1, 2, 8))[0][:, -1]),
        rnn=nn.LSTM(8, 16, batch_first=True),
        last=nn.Linear(16, 3),
    ),
    "compiled": lambda: torch.compile(mlp(16, 32, 3), backend="aot_eager"),
    "checkpoint": lambda: checkpointed(False),
    "tied": tied,
    "sparse embedding": lambda: Wrapped(
        lambda m, x: m.last(m.table((2 * x + 6).long().clamp(0, 11)).flatten(1)),
        table=nn.Embedding(12, 3, sparse=True),
        last=nn.Linear(48, 3),
    ),
    "autocast": lambda: Wrapped(in_autocast, body=mlp(16, 32, 3)),
    "wide layer": lambda: mlp(16, 2100, 3),
}
NO_SECOND_DERIVATIVE = {
    "reentrant": lambda: checkpointed(True),
    "custom": lambda: Wrapped(
        lambda m, x: m.last(OnlyOnce.apply(m.first(x))),
        first=nn.Linear(16, 16),
        last=nn.Linear(16, 3),
    ),
    "bag": lambda: Wrapped(
        lambda m, x: m.last(m.bag((x > 0) + 2 * torch.arange(16))),
        bag=nn.EmbeddingBag(32, 8, mode="sum"),
        last=nn.Linear(8, 3),
    ),
}


def short_fit(model):
    fit(model, F.cross_entropy, (X, Y), max_iter=15, weight_decay=1e-3)


def newton_on_batches(model):
    train(model, NewtonCG(model.parameters(), damping=parts.Anchor()))


BATCH_STEPS = [functools.partial(train, epochs=16, bare=bare) for bare in (False, True)]


@pytest.mark.parametrize("trainer", [*BATCH_STEPS, newton_on_batches, short_fit])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings(
    "error:The loss has no second", "ignore::torch_newton_cg.ConvergenceWarning"
)
def test_real_models_train(name, trainer):
    model = MODELS[name]()
    trainer(model)
    assert accuracy(model) > 0.8


@pytest.mark.parametrize("name", NO_SECOND_DERIVATIVE)
@pytest.mark.filterwarnings("error:The loss has no second")
def test_the_batch_step_needs_no_second_derivative(name):
    model = NO_SECOND_DERIVATIVE[name]()
    assert math.isnan(train(model).report.curvature)
    assert accuracy(model) > 0.6


@pytest.mark.parametrize("trainer", [newton_on_batches, short_fit])
@pytest.mark.parametrize("name", NO_SECOND_DERIVATIVE)
def test_differences_stand_in_with_one_warning(name, trainer):
    model = NO_SECOND_DERIVATIVE[name]()
    with pytest.warns(UserWarning, match="second derivative|unconverged") as caught:
        trainer(model)
    assert sum("second derivative" in str(warning.message) for warning in caught) == 1
    assert accuracy(model) > 0.6  # Guessing gets 0.5, and the bag sees only signs.


def test_autocast_around_the_step():
    model = mlp(16, 32, 3)
    with torch.autocast("cpu", torch.bfloat16):
        optimizer = train(model)
        assert accuracy(model) > 0.9
    assert optimizer.report.accepted


@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda z, y: ((1 - z.softmax(1).gather(1, y[:, None])) ** 1.5).mean(),
        lambda z, y: F.l1_loss(z, F.one_hot(y, 3).float()),
    ],
)
def test_a_loss_that_does_not_split(loss_fn):
    model = mlp(16, 32, 3)
    train(model, loss_fn=loss_fn, epochs=8)
    assert accuracy(model) > 0.75
