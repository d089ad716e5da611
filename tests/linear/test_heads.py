"""Frozen backbones, sparse and half-precision features, and row weights."""

import copy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
import torchvision
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from tests.helpers import flat, run
from tests.problems import LOSSES, make_problem
from torch_newton_cg import FiniteSum, NewtonCG, fit, fit_path, parts

PROBLEM = make_problem("multiclass")


def with_backbone(*layers):
    backbone = nn.Sequential(nn.Linear(8, 12), *layers, nn.Tanh()).requires_grad_(False)
    return nn.Sequential(backbone, nn.Linear(12, 4))


def head_gap(model, x=PROBLEM.x):
    return replace(PROBLEM, x=model[0](x)).gap(model[1])


@pytest.mark.parametrize("budget", [2**30, 100], ids=["memory", "disk"])
def test_the_backbone_runs_once_for_each_row(budget):
    model, rows = with_backbone().eval(), []
    model[0].register_forward_hook(lambda _module, inputs, _output: rows.append(len(inputs[0])))
    loader = DataLoader(TensorDataset(*PROBLEM.data), batch_size=64, shuffle=True)
    assert fit(
        model, F.cross_entropy, loader, weight_decay=PROBLEM.weight_decay, memory_budget=budget
    ).tuned
    assert (sum(rows), max(rows)) == (400, 64)
    assert head_gap(model) < 1e-5

    rows.clear()
    fit_path(
        model,
        F.cross_entropy,
        loader,
        weight_decays=[1, 0.1],
        validation=(PROBLEM.x[:50], PROBLEM.y[:50]),
    )
    assert sum(rows) == 450


def test_a_torchvision_model():
    model = torchvision.models.resnet18(num_classes=3).eval().requires_grad_(False)
    model.fc.requires_grad_()
    images, labels = torch.randn(30, 3, 32, 32), torch.arange(30) % 3
    result = fit(model, nn.CrossEntropyLoss(), (images, labels), weight_decay=0.01)
    assert result.tuned
    expected = F.cross_entropy(model(images), labels) + 0.005 * model.fc.weight.square().sum()
    assert result.loss == pytest.approx(expected.item(), rel=1e-4)


@pytest.mark.parametrize(
    "loss_fn", [F.cross_entropy, lambda out, y: F.cross_entropy(out.logits, y)]
)
def test_a_model_in_the_style_of_hugging_face(loss_fn):
    class Classifier(nn.Sequential):
        def forward(self, input_ids, attention_mask):
            return SimpleNamespace(logits=super().forward(input_ids * attention_mask))

    model = Classifier(*with_backbone()).eval()
    rows = [
        {"input_ids": x, "attention_mask": torch.ones(8), "labels": y}
        for x, y in zip(*PROBLEM.data, strict=True)
    ]
    assert fit(
        model, loss_fn, DataLoader(rows, batch_size=50), weight_decay=PROBLEM.weight_decay
    ).tuned
    assert head_gap(model) < 1e-5


def test_a_backbone_in_training_mode_is_read_in_eval_mode():
    model = with_backbone(nn.BatchNorm1d(12), nn.Dropout())
    before = copy.deepcopy(model[0].state_dict())
    with pytest.warns(UserWarning, match="training mode"):
        fit(model, F.cross_entropy, PROBLEM.data, weight_decay=PROBLEM.weight_decay)
    assert all(module.training for module in model.modules())
    torch.testing.assert_close(model[0].state_dict(), before, rtol=0, atol=0)
    assert head_gap(model.eval()) < 1e-5


def test_augmentation_is_drawn_once():
    class Noisy(Dataset):
        def __len__(self):
            return 400

        def __getitem__(self, row):
            x = PROBLEM.x[row] + torch.randn(8)
            return drawn.setdefault(row, x) * 0 + x, PROBLEM.y[row]

    model, drawn = with_backbone().eval(), {}
    with pytest.warns(UserWarning, match="drawn once"):
        fit(model, F.cross_entropy, Noisy(), weight_decay=PROBLEM.weight_decay)
    assert head_gap(model, torch.stack(list(drawn.values()))) < 1e-5


def test_a_changed_backbone_is_run_again():
    model = with_backbone().eval()
    groups = [
        {"params": [model[1].weight], "weight_decay": PROBLEM.weight_decay},
        {"params": [model[1].bias]},
    ]
    objective, optimizer = FiniteSum(model, F.cross_entropy, PROBLEM.data), NewtonCG(groups)
    run(optimizer, objective)
    nn.init.normal_(model[0][0].weight)
    run(optimizer, objective)
    assert head_gap(model) < 1e-5


@pytest.mark.parametrize(
    "options", [{}, {"paper": True}, {"hessian_sample": parts.FixedSize(300)}, {"tuned": False}]
)
@pytest.mark.parametrize("kind", LOSSES)
def test_sparse_features_give_the_dense_solution(kind, options):
    problem = make_problem(kind, width=12, decay=0.01)
    problem = replace(problem, x=problem.x * (problem.x.abs() > 1))
    model = problem.model()
    fit(
        model, problem.loss_fn, (problem.x.to_sparse_csr(), problem.y), weight_decay=0.01, **options
    )
    assert problem.gap(model) < 1e-5


def test_sparse_features_are_never_made_dense():
    rows, width = 200_000, 500_000  # 400 GB if dense.
    columns = torch.randint(width, (rows,))
    x = torch.sparse_csr_tensor(
        torch.arange(rows + 1), columns, torch.ones(rows), (rows, width), check_invariants=True
    )
    model, y = nn.Linear(width, 1), (columns % 2).float()[:, None]
    assert fit(
        model, F.binary_cross_entropy_with_logits, (x, y), weight_decay=1e-7, tol=1e-3
    ).converged
    assert torch.equal((model.weight[0, columns] + model.bias > 0).float(), y[:, 0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_features(dtype):
    model, stored = PROBLEM.model(), PROBLEM.x.to(dtype)
    assert fit(model, F.cross_entropy, (stored, PROBLEM.y), weight_decay=PROBLEM.weight_decay).tuned
    assert replace(PROBLEM, x=stored.float()).gap(model) < 1e-5


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("kind", [*LOSSES, "weighted classes"])
def test_integer_weights_are_repeated_rows(kind, tuned):
    problem = make_problem(kind if kind in LOSSES else "multiclass", dtype=torch.float64)
    loss_fn = LOSSES.get(
        kind, partial(F.cross_entropy, weight=torch.arange(1.0, 5).double(), ignore_index=1)
    )
    counts, weighted, repeated = torch.randint(4, (400,)), problem.model(), problem.model()
    options = {"weight_decay": 0.01, "tol": 1e-12, "penalize_bias": True}
    fit(weighted, loss_fn, problem.data, sample_weight=counts, tuned=tuned, **options)
    fit(repeated, loss_fn, tuple(t.repeat_interleave(counts, 0) for t in problem.data), **options)
    torch.testing.assert_close(flat(weighted), flat(repeated), atol=1e-5, rtol=0)


def test_many_classes():
    problem = make_problem("multiclass", rows=3000, width=256, classes=200, decay=1e-2)
    model = problem.model()
    fit(model, F.cross_entropy, problem.data, weight_decay=1e-2)
    gradients = torch.autograd.grad(
        problem.objective(model.weight, model.bias), list(model.parameters())
    )
    assert gradients[0].square().sum() / (2 * 1e-2) < 1e-5 * problem.value(model)


def test_the_reported_loss_is_accurate_with_millions_of_weights():
    x, model = torch.randn(20, 100_000) / 300, nn.Linear(100_000, 20)
    nn.init.constant_(model.weight, 0.1)
    optimizer = NewtonCG([model.weight], weight_decay=1e-3)
    start = optimizer.step(FiniteSum(model, F.cross_entropy, (x, torch.arange(20))))
    mean = F.cross_entropy(model.bias.expand(20, -1), torch.arange(20)).item()
    assert float(start) == pytest.approx(mean + 1e-3 / 2 * 2e6 * 0.1**2, rel=1e-6)
