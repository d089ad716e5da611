"""Programs written for Adam or AdamW, with only the class's name changed."""

import copy
import inspect

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import Adam, AdamW, lr_scheduler, swa_utils
from torch.utils.data import DataLoader, TensorDataset

from tests.batch.common import BATCHES, X, Y, accuracy, train
from tests.helpers import flat, mlp, run
from torch_newton_cg import NewtonCG, NewtonCGW

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch_newton_cg")
BOTH = pytest.mark.parametrize("bare", [False, True])
PAIRS = pytest.mark.parametrize("kinds", [(Adam, NewtonCG), (AdamW, NewtonCGW)], ids=["Adam", "W"])
SCHEDULERS = {
    "one cycle": lambda o, peak: lr_scheduler.OneCycleLR(o, peak, 65),
    "cyclic": lambda o, peak: lr_scheduler.CyclicLR(o, peak / 100, peak, 16),
    "cosine": lambda o, peak: lr_scheduler.CosineAnnealingLR(o, 64, eta_min=peak / 100),
    "by epoch": lambda o, peak: lr_scheduler.LambdaLR(o, lambda k: 0.01 if k < 8 else 1 - k / 65),
}


def scheduled_run(make, scheduler=lambda _: None, bare=True):
    """The loss after 64 steps, and their reports if there are any."""
    torch.manual_seed(0)
    model, reports = mlp(16, 32, 3), []
    optimizer = make(model.parameters())
    schedule = scheduler(optimizer)
    for x, y in BATCHES * 8:

        def closure(x=x, y=y):
            optimizer.zero_grad()
            (loss := F.cross_entropy(model(x), y)).backward()
            return loss

        (closure(), optimizer.step()) if bare else optimizer.step(closure)
        reports.append(getattr(optimizer, "report", None))
        schedule and schedule.step()
    return F.cross_entropy(model(X), Y).item(), reports


def assert_as_good(loss_with, kinds):
    adams, ours = map(loss_with, kinds)
    assert ours < 1.02 * adams


@PAIRS
def test_adams_arguments_are_in_adams_places(kinds):
    theirs, ours = (list(inspect.signature(kind).parameters.values()) for kind in kinds)
    positional = [p.name for p in theirs if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert [p.name for p in ours[: len(positional)]] == positional
    defaults = {p.name: p.default for p in theirs[1:]}
    (group,) = kinds[1](nn.Linear(2, 2).parameters(), **defaults).param_groups
    assert all(group.get(name, value) == value for name, value in defaults.items())
    assert (
        kinds[1](nn.Linear(2, 2).parameters()).defaults["weight_decay"] == defaults["weight_decay"]
    )


@BOTH
@PAIRS
@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_recipe_trains_as_well_as_with_adam(name, kinds, bare):
    def loss_with(kind):
        scheduler = lambda optimizer: SCHEDULERS[name](optimizer, 3e-3)  # noqa: E731
        loss, reports = scheduled_run(lambda p: kind(p, 3e-3, eps=1e-8), scheduler, bare)
        rates = [report.rate for report in reports[16:] if report]  # CyclicLR's peak shows late.
        assert all(3e-3 / 4 <= rate <= 3e-3 * 4 for rate in rates)
        return loss

    assert_as_good(loss_with, kinds)


@pytest.mark.parametrize("peak", [1.0, 3e-3])
@pytest.mark.parametrize("name", ["one cycle", "cyclic"])
def test_a_scheduler_may_bring_its_own_peak(name, peak):
    scheduler = lambda optimizer: SCHEDULERS[name](optimizer, peak)  # noqa: E731
    adams, _ = scheduled_run(Adam, lambda optimizer: SCHEDULERS[name](optimizer, 3e-3))
    loss, reports = scheduled_run(NewtonCG, scheduler)
    assert loss < 1.02 * adams
    assert max(report.step_length for report in reports) < min(0.11, 4.001 * peak)


@pytest.mark.parametrize("peak", [1.0, 1e-2])
def test_a_loop_may_begin_at_lr_0_and_set_lr_itself(peak):
    model = mlp(16, 32, 3)
    optimizer = NewtonCG(model.parameters(), lr=0)
    for step, batch in enumerate(BATCHES * 25):
        optimizer.param_groups[0]["lr"] = peak * min(step / 100, 1)
        length = train(model, optimizer, 1, batches=[batch], bare=True).report.step_length
        assert length < (0.02 if step < 5 else 0.11)
    assert accuracy(model) > 0.9


def test_adams_lr_behind_a_constructor_at_1_draws_one_warning_whose_advice_works():
    def noam(optimizer):
        return lr_scheduler.LambdaLR(optimizer, lambda k: 0.01 * min(k / 8, (8 / (k + 1)) ** 0.5))

    with pytest.warns(UserWarning, match="rate=2") as caught:
        crawling, _ = scheduled_run(NewtonCG, noam)
    assert len(caught) == 1
    adams, _ = scheduled_run(lambda p: Adam(p, 1.0), noam)
    advised, _ = scheduled_run(lambda p: NewtonCG(p, rate=2), noam)
    assert crawling - advised > 0.8 * (crawling - adams) > 0.4


def test_a_warm_up_from_a_tiny_lr_in_the_constructor_reaches_its_peak():
    model = mlp(16, 32, 3)
    optimizer = NewtonCG(model.parameters(), lr=1e-6)
    for step, batch in enumerate(BATCHES * 2):
        optimizer.param_groups[0]["lr"] = lr = 3e-3 * (step + 1) / 16
        assert lr <= train(model, optimizer, 1, batches=[batch], bare=True).report.step_length


@BOTH
def test_a_given_rate_is_exact_and_lr_multiplies_it(bare):
    _, reports = scheduled_run(lambda p: NewtonCG(p, lr=0.01, rate=0.5), bare=bare)
    assert {(r.rate, r.rate_min, r.rate_max, r.step_length) for r in reports} == {
        (0.5,) * 3 + (0.005,)
    }


@pytest.mark.parametrize("bounds", [(1e-5, 1e-3), (0.1, 0.2), (0.0, 0.02)])
def test_the_rate_is_chosen_within_given_bounds(bounds):
    _, reports = scheduled_run(lambda p: NewtonCG(p, rate=bounds))
    assert all(bounds[0] <= r.rate_min <= r.rate <= r.rate_max <= bounds[1] for r in reports)
    assert max(report.rate for report in reports) >= bounds[1] / 2


def test_a_saved_rate_is_restored_and_a_new_one_is_not_lost_by_loading():
    model = mlp(16, 8, 3)
    for saved, given, expected in [(0.002, None, 0.002), (None, 0.001, 0.001)]:
        optimizer = NewtonCG(model.parameters(), rate=given)
        optimizer.load_state_dict(
            train(model, NewtonCG(model.parameters(), rate=saved)).state_dict()
        )
        assert train(model, optimizer, 1).report.rate == expected


def test_adams_lr_keeps_its_meaning_in_an_optimizer_that_only_loads_it():
    model = mlp(16, 8, 3)
    optimizer = train(model, NewtonCG(model.parameters(), lr=1e-3), 1)
    twin = copy.deepcopy(model)
    resumed = NewtonCG(twin.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert train(twin, resumed, 1).report == train(model, optimizer, 1).report


def test_with_adams_lr_the_decay_is_adamws():
    ends = []
    for kind in (AdamW, NewtonCGW):
        p, other = nn.Parameter(torch.ones(3)), nn.Parameter(torch.zeros(3))
        optimizer = kind([p, other], lr=0.01, weight_decay=0.5)
        scheduler = lr_scheduler.CosineAnnealingLR(optimizer, 100)
        for _ in range(100):
            p.grad, other.grad = torch.zeros(3), torch.ones(3)  # The second makes the rate grow.
            optimizer.step()
            scheduler.step()
        ends.append(p)
    assert optimizer.report.rate > 0.015
    torch.testing.assert_close(*ends)


@BOTH
def test_maximising_is_minimising_the_negative(bare):
    model = mlp(16, 8, 3)
    twin, options = copy.deepcopy(model), {"weight_decay": 0.01, "rate": (0, 1)}
    train(model, NewtonCG(model.parameters(), **options), 3, bare=True)
    optimizer = NewtonCG(twin.parameters(), maximize=True, **options)
    train(twin, optimizer, 3, lambda z, y: -F.cross_entropy(z, y), bare=bare)
    torch.testing.assert_close(flat(twin), flat(model))


def test_a_tensor_lr_is_read_at_each_step():
    model, lr = mlp(16, 8, 3), torch.tensor(1e-2)
    optimizer = train(model, NewtonCG(model.parameters(), lr), 1, bare=True)
    before = flat(model)
    lr.zero_()
    train(model, optimizer, 1, bare=True)
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("name", ["amsgrad", "capturable", "differentiable", "momentum", "tol"])
def test_an_option_that_we_do_not_honour_is_refused_wherever_it_is_set(name):
    model = nn.Linear(16, 3)
    with pytest.raises(ValueError, match=name):
        NewtonCG([{"params": model.parameters(), name: True}])
    optimizer = NewtonCG([{"params": model.parameters(), "name": "head", "amsgrad": False}])
    optimizer.param_groups[0][name] = True
    with pytest.raises(ValueError, match=name):
        train(model, optimizer, 1)
    if name not in ("momentum", "tol"):
        with pytest.raises(ValueError, match=name):
            NewtonCG(model.parameters(), **{name: True})


def test_groups_cannot_have_rates_of_their_own():
    model = nn.Linear(16, 3)
    with pytest.raises(ValueError, match="share one rate"):
        NewtonCG([{"params": [model.weight]}, {"params": [model.bias], "rate": 0.1}])
    with pytest.raises(ValueError, match="share one rate"):
        NewtonCG([{"params": [model.weight], "rate": 0.1}, {"params": [model.bias]}], rate=0.2)


def test_a_group_that_joins_adams_groups_gets_their_lr():
    model = nn.Linear(16, 3)
    optimizer = NewtonCG([{"params": [model.weight], "lr": 1e-3}])
    optimizer.add_param_group({"params": [model.bias]})
    assert optimizer.param_groups[1]["lr"] == 1e-3


def test_swa_may_raise_adams_lr_to_any_height():
    scheduler = lambda optimizer: swa_utils.SWALR(optimizer, 0.05)  # noqa: E731
    _, reports = scheduled_run(lambda p: NewtonCG(p, 0.01), scheduler)
    assert reports[12].step_length > 0.04


def test_an_unannounced_fixed_closure_does_not_crawl_at_adams_lr():
    model = nn.Linear(16, 3)
    optimizer = NewtonCG(model.parameters(), lr=1e-3, weight_decay=0.01)
    run(optimizer, lambda: F.cross_entropy(model(X), Y), 30)
    assert optimizer.converged
    told = NewtonCG(model.parameters(), lr=1e-3, batches="fixed")
    assert run(told, lambda: F.cross_entropy(model(X), Y), 1)[0].step_length <= 1e-3


@PAIRS
def test_hugging_faces_trainer(kinds, tmp_path):
    from transformers import Trainer, TrainingArguments

    class Classifier(nn.Sequential):
        def forward(self, x, labels):
            return {"loss": F.cross_entropy(super().forward(x), labels)}

    def loss_with(kind):
        torch.manual_seed(0)
        model = Classifier(*mlp(16, 32, 3))
        quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "save_strategy": "no"}
        options = TrainingArguments(
            tmp_path, max_steps=99, warmup_steps=9, weight_decay=0.01, **quiet
        )
        rows = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
        recipe = kind, {"lr": 3e-3, "betas": (0.9, 0.999), "eps": 1e-8, "fused": True}
        Trainer(model, options, train_dataset=rows, optimizer_cls_and_kwargs=recipe).train()
        return model(X, Y)["loss"]

    assert_as_good(loss_with, kinds)


@PAIRS
def test_timms_factory_and_its_warm_up_by_epochs(kinds):
    from timm.optim import OptimInfo, OptimizerRegistry
    from timm.scheduler import create_scheduler_v2

    def loss_with(kind):
        torch.manual_seed(0)
        model, registry = mlp(16, 32, 3), OptimizerRegistry()
        registry.register(OptimInfo("chosen", kind, has_betas=True))
        options = {"lr": 3e-3, "weight_decay": 1e-3, "eps": 1e-8, "foreach": True}
        optimizer = registry.create_optimizer(model, "chosen", **options)
        scheduler, epochs = create_scheduler_v2(optimizer, num_epochs=12, warmup_epochs=3)
        for epoch in range(epochs):
            for x, y in BATCHES:
                optimizer.zero_grad()
                F.cross_entropy(model(x), y).backward()
                optimizer.step()
            scheduler.step(epoch + 1)
        return F.cross_entropy(model(X), Y)

    assert_as_good(loss_with, kinds)


@PAIRS
def test_lightning(kinds):
    import lightning

    class Module(lightning.LightningModule):
        def training_step(self, batch, index):
            return F.cross_entropy(self.model(batch[0]), batch[1])

        def configure_optimizers(self):
            optimizer = self.kind(self.parameters(), lr=1e-3)
            return [optimizer], [lr_scheduler.StepLR(optimizer, 3)]

    def loss_with(kind):
        torch.manual_seed(0)
        module = Module()
        module.model, module.kind = mlp(16, 32, 3), kind
        names = "logger enable_checkpointing enable_model_summary enable_progress_bar".split()
        trainer = lightning.Trainer(max_epochs=5, accelerator="cpu", **dict.fromkeys(names, False))
        trainer.fit(module, DataLoader(TensorDataset(X, Y), 32))
        return F.cross_entropy(module.model(X), Y)

    assert_as_good(loss_with, kinds)
