"""What a fit says about itself: a missing minimiser, a kink, and whatever it could not honour."""

import copy
import math
import pickle

import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.convex_models import cox_loss
from tests.helpers import flat, run
from tests.problems import make_problem
from torch_newton_cg import ConvergenceWarning, NewtonCG, Status, fit, parts
from torch_newton_cg.linear import float64
from torch_newton_cg.sklearn import NewtonCGClassifier

BCE = F.binary_cross_entropy_with_logits


def with_pure_category(rows=600, width=4, dtype=torch.float64, is_reference=False):
    """The last category has only positives. As the reference level it has no column of its own."""
    x = torch.randn(rows, width, dtype=dtype)
    y, is_pure = torch.bernoulli(x[:, :1].sigmoid()), torch.arange(rows) % 50 == 0
    x[:, -1], y[is_pure] = is_pure != is_reference, 1
    return x, y


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("is_reference", [False, True])
@pytest.mark.parametrize(
    ("dtype", "tol", "width"),
    [(torch.float32, 1e-6, 4), (torch.float64, 1e-14, 4), (torch.float32, 1e-4, 40)],
)
def test_quasi_separation_names_its_columns(tuned, is_reference, dtype, tol, width):
    x, y = with_pure_category(2000, width, dtype, is_reference)
    model, names = nn.Linear(width, 1, dtype=dtype), f"column {width - 1} of weight"
    with pytest.warns(ConvergenceWarning, match=f"bound: {names}{', bias' * is_reference}\\.$"):
        assert fit(model, BCE, (x, y), tuned=tuned, tol=tol).status is Status.NO_MINIMISER
    others, rest = nn.Linear(width - 1, 1, dtype=dtype), torch.arange(2000) % 50 > 0
    fit(others, BCE, (x[rest, :-1], y[rest]))
    torch.testing.assert_close(model.weight[:, :-1], others.weight, atol=5e-3, rtol=0)


@pytest.mark.parametrize("can_factor", [True, False])
def test_quasi_separation_is_found_in_a_large_head(can_factor, monkeypatch):
    monkeypatch.setattr(float64, "FACTOR_FLOPS", 1e10 * can_factor)
    with pytest.warns(ConvergenceWarning, match="column 69 of weight"):
        fit(nn.Linear(70, 1), BCE, with_pure_category(20_000, 70, torch.float32))


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("share", [1.0, 1e-4])
def test_one_contrary_row_gives_a_minimiser(tuned, share):
    (x, y), weights = with_pure_category(), torch.ones(600).double()
    y[0], weights[0] = 0, share
    assert fit(nn.Linear(4, 1).double(), BCE, (x, y), sample_weight=weights, tuned=tuned).converged


def test_a_class_with_no_rows_is_no_fault_under_a_penalty():
    problem = make_problem("multiclass")
    assert fit(nn.Linear(8, 6), F.cross_entropy, problem.data, weight_decay=1e-6).converged


@pytest.mark.parametrize("form", ["tuned", "sparse", "autograd"])
@pytest.mark.parametrize("decay", [0.0, 1e-13])
def test_the_round_off_of_a_sum_of_columns_is_no_signal(form, decay):
    problem = make_problem("binary", decay=0.0)
    x = torch.cat([problem.x, problem.x[:, :3].sum(1, keepdim=True) / 3], 1)
    model, data = nn.Linear(9, 1), scipy.sparse.csr_matrix(x) if form == "sparse" else x
    result = fit(model, BCE, (data, problem.y), weight_decay=decay, tuned=form != "autograd")
    assert result.converged
    assert result.loss == pytest.approx(problem.optimum(), rel=1e-5)
    assert model.weight.abs().max() < 10


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("loss_fn", [F.l1_loss, lambda z, y: F.relu(1 - z * y.sign()).mean()])
def test_the_kinks_of_many_rows_are_named_soon(loss_fn, tuned):
    x = torch.randn(2000, 60)
    data = x, x[:, :1] + torch.randn(2000, 1)
    with pytest.warns(ConvergenceWarning, match="not smooth"):
        assert fit(nn.Linear(60, 1), loss_fn, data, weight_decay=1e-4, tuned=tuned).passes < 1000


class Scores(nn.Module):
    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(torch.zeros(8))

    def forward(self, x):
        return (x @ self.w)[:, None]


@pytest.mark.parametrize("penalty", ["weight_decay", "l1"])
def test_a_penalty_that_reaches_nothing_is_named(penalty):
    with pytest.warns(UserWarning, match="reaches no parameter.*penalize_bias"):
        fit(Scores(), BCE, make_problem("binary").data, **{penalty: 1.0})


def test_an_option_of_the_batch_step_is_named():
    with pytest.warns(UserWarning, match="Only the batch step reads betas and eps"):
        fit(nn.Linear(8, 1).double(), BCE, make_problem("binary").data, betas=(0.5, 0.9), eps=1e-8)


def test_a_bias_that_grows_alone_gets_its_own_remedy():
    data = torch.randn(50, 3), torch.ones(50, 1)
    with pytest.warns(ConvergenceWarning, match="penalize_bias=True"):
        fit(nn.Linear(3, 1), BCE, data, weight_decay=0.1)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_check_that_cannot_run_is_named():
    problem = make_problem("binary")
    model = torch.jit.trace(problem.model(), problem.x)
    with pytest.warns(UserWarning, match="could not be checked in float64"):
        result = fit(model, BCE, problem.data, weight_decay=problem.weight_decay)
    assert result.converged
    assert "could not be checked" in result.explain()


def test_a_model_that_changes_its_parameters_is_refused_and_left_alone():
    class Clamped(nn.Linear):
        def forward(self, x):
            self.weight.data.clamp_(min=0)
            return super().forward(x)

    model = Clamped(8, 1)
    nn.init.constant_(model.weight, 0.01)
    before = flat(model)
    with pytest.raises(ValueError, match="changes its own parameters"):
        fit(model, BCE, make_problem("binary").data)
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("tuned", [True, False])
def test_frozen_modules_are_read_in_eval_mode(tuned):
    problem = make_problem("multiclass")
    backbone = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Dropout()).requires_grad_(False)
    model = nn.Sequential(backbone, problem.model())
    twin = copy.deepcopy(model).eval()
    with pytest.warns(UserWarning, match="training mode") as caught:
        result = fit(model, F.cross_entropy, problem.data, weight_decay=0.01, tuned=tuned)
    assert len(caught) == 1
    assert all(module.training for module in model.modules())
    assert all(map(torch.equal, model.buffers(), twin.buffers()))
    expected = fit(twin, F.cross_entropy, problem.data, weight_decay=0.01)
    assert result.loss == pytest.approx(expected.loss, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, ["Path: tuned", "default parts", "No sign of trouble"]),
        ({"l1": 0.01}, ["proximal Newton", "dual point"]),
        ({"paper": True}, ["Algorithm 5.1"]),
        ({"tuned": False}, ["autograd, since tuned is False", "whole Hessian", "few parameters"]),
        ({"tuned": False, "penalize_bias": True}, ["penalty bounds the gap"]),
        ({"max_iter": 1}, ["Status: MAX_ITER"]),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")
def test_explain_gives_the_path_the_solver_and_the_evidence(options, words):
    problem = make_problem("binary")
    result = fit(problem.model(), BCE, problem.data, weight_decay=0.1, **options)
    assert all(word in result.explain() for word in words), result.explain()
    assert pickle.loads(pickle.dumps(result)).explain() == result.explain()


def test_a_resumed_fit_keeps_its_evidence(tmp_path):
    data, texts = with_pure_category(), []
    for _ in range(2):
        with pytest.warns(ConvergenceWarning):
            result = fit(nn.Linear(4, 1).double(), BCE, data, checkpoint=tmp_path / "fit.pt")
        texts.append(result.explain())
    assert "column 3" in texts[0] == texts[1]


def test_a_named_part_leaves_the_rescue_of_slow_runs_on():
    problem = make_problem("multiclass", "scales", torch.float64)
    options = {"weight_decay": problem.weight_decay, "max_iter": 21, "max_cg_iterations": 1}
    options["preconditioner"] = parts.NoPreconditioner()
    assert fit(problem.model(), F.cross_entropy, problem.data, **options).converged
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        fit(problem.model(), F.cross_entropy, problem.data, paper=True, **options)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_closure_under_autocast_is_solved(dtype, seed):
    problem = make_problem("multiclass", seed=seed)
    model = problem.model("random", seed)
    groups = [
        {"params": [model.weight], "weight_decay": problem.weight_decay},
        {"params": [model.bias]},
    ]
    optimizer = NewtonCG(groups)
    with torch.autocast("cpu", dtype):
        reports = run(optimizer, lambda: F.cross_entropy(model(problem.x), problem.y), 20)
    assert not hasattr(reports[1], "rate")
    assert problem.gap(model) < 1e-3


def test_quasi_separation_is_found_under_a_probit_and_among_many_classes():
    x, y = with_pure_category(1500, 300, torch.float32)

    def probit(z, y):
        return -torch.special.log_ndtr(z * (2 * y - 1)).mean()

    with pytest.warns(ConvergenceWarning, match="column 59 of weight"):
        fit(nn.Linear(60, 1), probit, (x[:, -60:], y), tuned=False)
    labels = torch.randint(3, (1500,)) * (x[:, -1] == 0)
    with pytest.warns(ConvergenceWarning, match="column 299 of weight"):
        fit(nn.Linear(300, 3), F.cross_entropy, (x, labels))


def test_a_column_that_an_l1_penalty_spares_may_diverge():
    with pytest.warns(ConvergenceWarning, match="column 3 of weight"):
        fit(nn.Linear(4, 1).double(), BCE, with_pure_category(), l1=[0.01, 0.01, 0.01, 0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("decay", [0.0, 0.01])
@pytest.mark.parametrize("width", [5, 40])
def test_a_bias_that_the_loss_ignores_does_no_harm(dtype, decay, width):
    x = torch.randn(200, width, dtype=dtype)
    data = x, torch.stack([torch.rand(200) / x[:, 0].exp(), torch.rand(200).round().to(x)], 1)
    models = [nn.Linear(width, 1, bias, dtype=dtype) for bias in (True, False)]
    found, expected = (fit(model, cox_loss, data, weight_decay=decay) for model in models)
    assert found.converged
    assert found.loss == pytest.approx(expected.loss, rel=1e-5)
    assert models[0].bias.abs() < 100


@pytest.mark.parametrize("bias", [30.0, -100.0])
def test_the_float64_solve_leaves_an_ignored_bias_alone_once_it_has_drifted(bias):
    for _ in range(5):
        x, model = torch.randn(200, 5), nn.Linear(5, 1)
        nn.init.constant_(model.bias, bias)
        outcomes = torch.stack([torch.rand(200) / x[:, 0].exp(), torch.rand(200).round()], 1)
        assert fit(model, cox_loss, (x, outcomes), weight_decay=0.01).converged
        assert model.bias.abs() < 1e5


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("classes", [2, 3])
def test_repeated_constant_and_full_dummy_columns_keep_small_weights(dtype, classes):
    x, dummies = torch.randn(600, 3).double(), F.one_hot(torch.randint(5, (600,)))
    y = torch.distributions.Categorical(logits=x[:, :classes] + dummies[:, :classes]).sample()
    independent = torch.cat([x, dummies[:, 1:]], 1).numpy()
    constants = x[:, :2] * 0 + torch.tensor([3, 0])
    redundant = torch.cat([x, dummies, x[:, :1], x[:, 1:].sum(1, True), constants], 1)
    redundant = redundant.numpy().astype(dtype)
    found, expected = (NewtonCGClassifier(C=math.inf).fit(a, y) for a in (redundant, independent))
    assert abs(found.predict_proba(redundant) - expected.predict_proba(independent)).max() < 1e-3
    assert abs(found.coef_).max() < 100
