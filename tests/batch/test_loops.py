"""In place of Adam: closures on changing batches, real models, and trainers."""

import copy
import gc
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import flat, mlp
from torch_newton_cg import NewtonCG, fit

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(512, 16, generator=GENERATOR)
Y = (X[:, :8].sum(1) > 0).long() + (X[:, 8:].sum(1) > 0)
BATCHES = list(zip(X.split(64), Y.split(64), strict=True))


def train(model, optimizer=None, epochs=8, loss_fn=F.cross_entropy, batches=BATCHES):
    optimizer = optimizer or NewtonCG(model.parameters())
    for x, y in batches * epochs:
        optimizer.step(lambda: loss_fn(model(x), y))  # noqa: B023
        assert not optimizer.converged
    return optimizer


def accuracy(model):
    return (model.eval()(X).argmax(1) == Y).float().mean()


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


TRAINERS = pytest.mark.parametrize("trainer", [train, short_fit])


@TRAINERS
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings(
    "error:The loss has no second", "ignore::torch_newton_cg.ConvergenceWarning"
)
def test_real_models_train(name, trainer):
    model = MODELS[name]()
    trainer(model)
    assert accuracy(model) > 0.8


@TRAINERS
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


def test_both_styles_of_closure_take_the_same_steps():
    model = mlp(16, 8, 3, dtype=torch.float64)
    twin = copy.deepcopy(model)
    train(model, batches=[(x.double(), y) for x, y in BATCHES], epochs=1)
    optimizer = NewtonCG(twin.parameters())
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
    optimizer = NewtonCG(model.parameters())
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
        optimizer = NewtonCG(model.parameters(), weight_decay=0.01 * scale)
        train(model, optimizer, 1, lambda z, y, scale=scale: scale * F.cross_entropy(z, y), batches)
        ends.append(flat(model))
    torch.testing.assert_close(ends[1:], [ends[0]] * 2, atol=1e-5, rtol=0)


def test_a_batch_loop_resumes_bit_for_bit():
    model, twin, file = mlp(16, 8, 3), mlp(16, 8, 3), io.BytesIO()
    optimizer, resumed = train(model, epochs=3), NewtonCG(twin.parameters(), seed=5)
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
    optimizer = train(model, NewtonCG(model.parameters(), weight_decay=1.0), epochs=2)
    train(model, optimizer, 12, batches=BATCHES[:1])
    told = train(
        model,
        NewtonCG(model.parameters(), weight_decay=1.0, batches="changing"),
        40,
        batches=BATCHES[:1],
    )
    assert told.report.loss_is_estimate


def test_what_cannot_work_is_refused():
    model = nn.Linear(16, 3)
    optimizer, before = NewtonCG(model.parameters()), flat(model)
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
        NewtonCG(model.half().parameters())


def lightning_run(model, **options):
    import lightning

    class Module(lightning.LightningModule):
        def training_step(self, batch):
            loss = F.cross_entropy(self.model(batch[0]), batch[1])
            self.log("loss", loss)
            return loss

        def configure_optimizers(self):
            return NewtonCG(self.parameters())

    module = Module()
    module.model = model
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(max_epochs=8, accelerator="cpu", **quiet, **options)
    trainer.fit(module, DataLoader(TensorDataset(X, Y), 64))


def skorch_run(model):
    import skorch

    options = {"criterion": nn.CrossEntropyLoss, "max_epochs": 8, "batch_size": 64, "verbose": 0}
    skorch.NeuralNetClassifier(model, optimizer=NewtonCG, lr=1.0, **options).fit(X, Y)


def accelerate_run(model, **options):
    import accelerate

    accelerator = accelerate.Accelerator(cpu=True, **options)
    loader = DataLoader(TensorDataset(X, Y), 64)
    model, optimizer, loader = accelerator.prepare(model, NewtonCG(model.parameters()), loader)
    for x, y in list(loader) * 8:

        def closure(x=x, y=y):
            optimizer.zero_grad()
            loss = F.cross_entropy(model(x), y)
            accelerator.backward(loss)
            return loss

        with accelerator.accumulate(model):
            optimizer.step(closure)


@pytest.mark.parametrize(
    "trainer",
    [lightning_run, lambda m: lightning_run(m, precision="bf16-mixed"), skorch_run, accelerate_run],
)
def test_trainers(trainer):
    model = mlp(16, 32, 3)
    trainer(model)
    assert accuracy(model) > 0.9


@pytest.mark.parametrize(
    ("trainer", "option"),
    [(lightning_run, "accumulate_grad_batches"), (accelerate_run, "gradient_accumulation_steps")],
)
def test_accumulation_by_a_trainer_is_refused(trainer, option):
    with pytest.raises(RuntimeError, match="accumulation"):
        trainer(mlp(16, 32, 3), **{option: 2})
