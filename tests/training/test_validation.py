"""`validation`, `metric`, `patience` and `callback`."""

import copy
import itertools
import math
import pickle
import warnings

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import roc_auc_score, top_k_accuracy_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import flat, mlp
from torch_newton_cg import ConvergenceWarning, Status, fit, fit_path
from torch_newton_cg.losses import SquaredHingeLoss

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(900, 40, generator=GENERATOR)
Y = (X[:, :7] + torch.randn(900, 7, generator=GENERATOR)).argmax(1)
DATA, HELD_OUT = (X[:200], Y[:200]), (X[200:], Y[200:])  # So few rows that a fit overfits.


def head(outputs=7):
    torch.manual_seed(0)
    return nn.Linear(40, outputs)


def fitted(model, loss_fn=F.cross_entropy, data=DATA, **options):
    return fit(model, loss_fn, data, **{"weight_decay": 1e-4, "validation": HELD_OUT} | options)


@pytest.mark.parametrize("tuned", [True, False])
def test_each_report_has_the_loss_and_the_metric_where_its_step_ends(tuned, tmp_path):
    model, seen, weight = head(), [], torch.arange(1.0, 8)

    def look(report):
        output = model(HELD_OUT[0]).detach()
        top5 = top_k_accuracy_score(HELD_OUT[1], output, k=5)
        seen.append([F.cross_entropy(output, HELD_OUT[1], weight).item(), top5])
        assert [report.validation_loss, report.validation_score] == pytest.approx(seen[-1], 1e-5)

    options = {"metric": "top5", "callback": look, "batch_size": 128, "tuned": tuned}
    result = fitted(model, nn.CrossEntropyLoss(weight), log_dir=tmp_path, **options)
    assert result.converged
    assert pickle.loads(pickle.dumps(result)).history == result.history
    events = EventAccumulator(str(tmp_path)).Reload()
    for column, name in enumerate(("loss", "top5")):
        logged = [point.value for point in events.Scalars(f"validation/{name}")]
        assert logged == pytest.approx([row[column] for row in seen], 1e-5)


@pytest.mark.parametrize("patience", [2, 100])
@pytest.mark.parametrize("metric", [None, "accuracy"])
def test_with_patience_the_model_keeps_its_best_parameters(metric, patience):
    model, states = head(), []
    options = {"metric": metric, "patience": patience}
    result = fitted(model, callback=lambda _: states.append(flat(model)), **options)
    scores = [report.validation_score for report in result.history]
    best = scores.index(max(scores))
    assert (result.status, result.history[-1].status) == (Status.EARLY_STOPPED,) * 2
    assert len(scores) == best + 3 if patience == 2 else len(scores) > best + 3
    assert torch.equal(flat(model), states[best])
    assert result.loss == result.history[best].loss
    assert f"iteration {best + 1}." in result.explain()


def test_a_fit_that_is_best_at_its_optimum_has_converged():
    assert fitted(head(), validation=DATA, patience=50, metric="accuracy").converged


def test_a_callback_stops_a_fit_without_a_warning():
    result = fitted(head(), validation=None, callback=lambda report: report.iteration == 2)
    assert (result.status, len(result.history)) == (Status.STOPPED_BY_CALLBACK, 2)
    assert not result.converged


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.BatchNorm1d(40), nn.Dropout(0.2), mlp(40, 8, 7))


@pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")
def test_validation_changes_nothing_in_the_fit_and_runs_in_eval_mode():
    loader = DataLoader(TensorDataset(*HELD_OUT), 64, shuffle=True)
    fitted(plain := network(), validation=None, max_iter=4)
    result = fitted(model := network(), validation=loader, max_iter=4)
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert model.training
    expected = F.cross_entropy(model.eval()(HELD_OUT[0]), HELD_OUT[1]).item()
    assert result.history[-1].validation_loss == pytest.approx(expected)


@pytest.mark.parametrize("make", [head, network])
def test_a_fit_with_patience_resumes_bit_for_bit(make, tmp_path):
    options, file = {"patience": 3, "metric": "accuracy"}, tmp_path / "fit.pt"
    expected = fitted(whole := make(), **options)
    with pytest.warns(ConvergenceWarning):
        fitted(make(), checkpoint=file, max_iter=len(expected.history) - 2, **options)
    for _ in range(2):  # The second call finds a run that has ended.
        result = fitted(resumed := make(), checkpoint=file, **options)
        assert repr((result, result.history)) == repr((expected, expected.history))
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("budget", [2**30, 20_000])
def test_a_frozen_backbone_runs_once_for_each_row(budget):
    backbone, rows = mlp(40, 30, 20).requires_grad_(False), []
    backbone.register_forward_hook(lambda _, inputs, __: rows.append(len(inputs[0])))
    model = nn.Sequential(backbone, nn.Linear(20, 7))
    result = fitted(model, metric=lambda z, y: z.std(), memory_budget=budget)
    assert len(result.history) > 3
    assert sum(rows) < len(X) + 100
    assert result.history[-1].validation_score == pytest.approx(model(X[200:]).std().item())


@pytest.mark.parametrize(
    ("after", "loss_fn", "negative"),
    [
        (nn.Identity(), F.binary_cross_entropy_with_logits, 0),
        (nn.Sigmoid(), nn.BCELoss(), 0),
        (nn.Identity(), SquaredHingeLoss(), -1),
    ],
)
def test_binary_accuracy_has_the_threshold_of_the_loss(after, loss_fn, negative):
    y, layer = torch.where(Y[:, None] < 3, 1.0, negative), head(1)
    options = {"validation": (X[200:], y[200:]), "weight_decay": 0.1, "metric": "accuracy"}
    result = fitted(nn.Sequential(layer, after), loss_fn, (X[:200], y[:200]), **options)
    expected = ((layer(X) > 0) == (y > 0))[200:].double().mean().item()
    assert result.history[-1].validation_score == pytest.approx(expected)


def test_a_function_gets_all_rows_at_once(tmp_path):
    def auc(output, target):
        return roc_auc_score(target, output)

    y, model = 1.0 * (Y[:, None] < 3), head(1)
    options = {"validation": (X[200:], y[200:]), "metric": auc, "batch_size": 50}
    fitted(model, nn.BCEWithLogitsLoss(), (X[:200], y[:200]), log_dir=tmp_path, **options)
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("validation/auc")[-1].value
    assert logged == pytest.approx(auc(model(X[200:]).detach(), y[200:]))


class Spelt(nn.Linear):
    def __init__(self, spelling):
        super().__init__(40, 1)
        self.spelling, self.cuts = spelling, torch.tensor([-1.0, 0, 1])

    def forward(self, x):
        return self.spelling(self, super().forward(x))


@pytest.mark.parametrize("batch_size", [1, 20, 33])  # The last leaves one row over.
@pytest.mark.parametrize(
    "spelling",
    [lambda _, z: (z.squeeze(),), lambda model, z: (z, model.cuts), lambda _, z: (z, z.T.abs())],
)
def test_a_function_gets_what_one_batch_of_all_rows_would_give(spelling, batch_size):
    def loss_fn(output, y):
        return F.mse_loss(output[0].view(-1), y)

    model, seen = Spelt(spelling), []
    loader = DataLoader(TensorDataset(X[:100], X[:100, 0]), batch_size)
    options = {"validation": loader, "metric": lambda output, _: seen.append(output) or 0}
    fitted(model, loss_fn, (X, X[:, 0]), **options)
    found, expected = ([t.squeeze() for t in output] for output in (seen[-1], model(X[:100])))
    torch.testing.assert_close(found, expected)


def test_a_padded_output_that_splits_the_rows_draws_a_warning():
    model = Spelt(lambda _, z: (z, z.new_ones(len(z), len(z) // 8 + 1)))
    options = {"validation": (X[200:], X[200:, :1]), "metric": lambda _, y: len(y)}
    with pytest.warns(UserWarning, match="averaged over the batches"):
        result = fitted(
            model, lambda z, y: F.mse_loss(z[0], y), (X, X[:, :1]), batch_size=300, **options
        )
    assert result.history[-1].validation_score == pytest.approx((2 * 300**2 + 100**2) / 700)


def test_flattened_tokens_are_joined_as_rows_if_a_batch_has_as_many_rows_as_there_are_classes():
    data, model = (
        (X[:140].view(28, 5, 40), Y[:140].view(28, 5)),
        nn.Sequential(head(), nn.Flatten(0, 1)),
    )
    options = {"validation": data, "metric": lambda z, _: len(z), "batch_size": 7}
    result = fitted(model, lambda z, y: F.cross_entropy(z, y.flatten()), data, **options)
    assert result.history[-1].validation_score == 140


def test_accuracy_is_among_the_classes_that_the_labels_task_allows():
    def masked(z, y):
        return z - 30 * ((torch.arange(7) < 3) != (y[:, None] < 3))

    model = head()
    result = fitted(model, lambda z, y: F.cross_entropy(masked(z, y), y), metric="accuracy")
    hits = (masked(model(X), Y).argmax(1) == Y)[200:]
    assert result.history[-1].validation_score == pytest.approx(hits.double().mean().item())


def test_a_divisor_may_matter_only_in_the_validation_data():
    def loss_fn(z, y):
        return F.cross_entropy(z, y, reduction="sum") / (y >= 0).sum()

    model, y = head(), Y[200:].masked_fill(torch.arange(700) < 150, -100)
    result = fitted(model, loss_fn, validation=(X[200:], y), batch_size=64, tuned=False)
    assert result.history[-1].validation_loss == pytest.approx(loss_fn(model(X[200:]), y).item())


def test_a_coupled_loss_on_a_loaders_batches_draws_a_warning():
    def cox(z, times):
        risks = z[times.argsort(descending=True), 0]
        return (risks.logcumsumexp(0) - risks).mean()

    def masked(z, y):
        return (z[:, 0] - y).square() @ (y > 0).float() / (y > 0).sum()

    options = {"validation": DataLoader(list(zip(X, X[:, 0] + 1, strict=True)), 32), "tuned": False}
    with pytest.warns(UserWarning, match="mean over the loader's batches"):
        fitted(head(1), cox, (X[:200], X[:200, 0]), weight_decay=1, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fitted(head(1), masked, (X[:200], X[:200, 0]), weight_decay=1, **options)


def test_a_callback_cannot_leave_the_model_in_eval_mode():
    model = head()
    fitted(model, callback=lambda _: not model.eval())
    assert model.training


def test_with_patience_an_interrupted_fit_keeps_its_best_parameters():
    def interrupt(report):
        losses.append(report.validation_loss)
        if losses[-1] > min(losses):
            raise KeyboardInterrupt

    model, losses = head(), []
    with pytest.raises(KeyboardInterrupt):
        fitted(model, patience=50, callback=interrupt)
    assert F.cross_entropy(model(X[200:]), Y[200:]).item() == pytest.approx(min(losses))


def test_a_path_chooses_no_penalty_that_it_has_not_reached():
    scores = itertools.count()
    options = {"validation": HELD_OUT, "metric": lambda z, y: next(scores), "max_passes": 20}
    with pytest.warns(ConvergenceWarning):
        path = fit_path(head(), F.cross_entropy, DATA, weight_decays=[9, 1, 0.1, 0.01], **options)
    reached = [math.isfinite(result.loss) for result in path.results]
    assert reached.index(False) == path.best_index + 1


@pytest.mark.parametrize("name", ["data", "validation"])
@pytest.mark.parametrize("batch_size", [50, 64])
def test_a_list_of_batches_is_named_as_the_cause(name, batch_size):
    batches = list(DataLoader(TensorDataset(*DATA), batch_size))
    with pytest.raises((RuntimeError, ValueError), match=r"pass iter\(list\)"):
        fitted(head(), **{name: batches})
    assert fitted(head(), **{name: iter(batches)}).converged


def test_padded_tokens_do_not_count():
    def padded(rows):
        x, y = zip(*rows, strict=True)
        return pad_sequence(x, True), pad_sequence(y, True, -100)

    lengths = [1 + k % 9 for k in range(180)]
    rows = list(zip(X.split(lengths), Y.split(lengths), strict=True))
    loader, model = DataLoader(rows, 7, collate_fn=padded), head()
    options = {"validation": loader, "metric": "accuracy", "weight_decay": 0.1}
    last = fitted(model, lambda z, y: F.cross_entropy(z.mT, y), loader, **options).history[-1]
    assert last.validation_score == pytest.approx((model(X).argmax(1) == Y).double().mean().item())
    assert last.validation_loss == pytest.approx(F.cross_entropy(model(X), Y).item())


def test_validation_data_of_other_dtypes_is_converted():
    other = X[200:].double().numpy(), Y[200:].double().numpy()
    found, expected = (fitted(head(), validation=data).history for data in (other, HELD_OUT))
    assert found == expected


@pytest.mark.parametrize("outputs", [1, 7])
@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda z, y: F.mse_loss(z[~y.isnan()], y[~y.isnan()]),
        lambda z, y: ((z - y.nan_to_num()).square() * ~y.isnan()).sum() / (~y.isnan()).sum(),
    ],
)
def test_a_masked_loss_is_a_mean_over_the_labels_that_count(loss_fn, outputs):
    y = X[:, :outputs].masked_fill(
        torch.rand(900, outputs) < torch.linspace(0.4, 1.2, 900)[:, None], math.nan
    )
    model, options = head(outputs), {"validation": (X[200:], 2 * y[200:]), "batch_size": 64}
    result = fitted(model, loss_fn, (X[:200], y[:200]), weight_decay=0.1, **options)
    assert result.tuned
    expected = loss_fn(model(X[200:]), 2 * y[200:]).item()
    assert result.history[-1].validation_loss == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda z, y: F.cross_entropy(z, y) + F.cross_entropy(z, torch.ones_like(z) / 70),
        lambda z, y: F.binary_cross_entropy_with_logits(z, F.one_hot(y, 7).to(z)),
        lambda z, y: -z.log_softmax(1).gather(1, y[:, None]).mean(),
        lambda z, y: F.cross_entropy(4 * (z - 0.35 * F.one_hot(y, 7)), y),
    ],
)
def test_accuracy_is_that_of_the_labels(loss_fn):
    last = fitted(model := head(), loss_fn, metric="accuracy", weight_decay=0.1).history[-1]
    expected = (model(X[200:]).argmax(1) == Y[200:]).double().mean().item()
    assert last.validation_score == pytest.approx(expected)


BCE, COUNTS = F.binary_cross_entropy_with_logits, (torch.arange(7) > 0).float()


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda z, y: F.cross_entropy(z, y, COUNTS),
        lambda z, y: (F.cross_entropy(z, y, reduction="none") * (y > 0)).sum() / (y > 0).sum(),
        lambda z, y: F.cross_entropy(z, y, reduction="none").masked_fill_(y == 0, 0).mean(),
        lambda z, y: -(z.log_softmax(1).gather(1, y[:, None])[:, 0] * (y > 0)).mean(),
    ],
)
def test_accuracy_leaves_out_the_labels_that_the_loss_masks(loss_fn, tuned):
    options = {"metric": "accuracy", "weight_decay": 0.1, "penalize_bias": True, "tuned": tuned}
    last = fitted(model := head(), loss_fn, **options).history[-1]
    hits = (model(X).argmax(1) == Y)[200:][Y[200:] > 0]
    assert last.validation_score == pytest.approx(hits.double().mean().item())


def test_binary_accuracy_leaves_out_missing_labels_and_keeps_saturated_ones():
    def loss_fn(z, y):
        return BCE(z, y.clamp(min=0), weight=(y >= 0).float())

    y = (X[:, :7] > 0).float().masked_fill(X[:, 7:14] > 0.5, -1)
    options = {"validation": (100 * X[200:], y[200:]), "metric": "accuracy", "weight_decay": 0.1}
    last = fitted(model := head(), loss_fn, (X[:200], y[:200]), **options).history[-1]
    hits = ((model(100 * X) > 0) == (y > 0))[200:][y[200:] >= 0]
    assert last.validation_score == pytest.approx(hits.double().mean().item())


def test_a_path_says_so_if_a_score_is_nan():
    options = {"validation": HELD_OUT, "metric": lambda z, y: math.nan}
    with pytest.warns(UserWarning, match="NaN"):
        fit_path(head(), F.cross_entropy, DATA, weight_decays=[1, 0.1], **options)


def test_patience_that_comes_only_on_a_resume_still_finds_the_best(tmp_path):
    fitted(whole := head(), patience=100)
    fitted(head(), checkpoint=tmp_path / "fit.pt")
    fitted(resumed := head(), checkpoint=tmp_path / "fit.pt", patience=2)
    assert torch.equal(flat(resumed), flat(whole))


def test_offsets_go_with_their_rows():
    model, options = head(), {"offset": X[:200, :7], "validation_offset": X[200:, :7]}
    last = fitted(model, batch_size=64, **options).history[-1]
    expected = F.cross_entropy(model(X[200:]) + X[200:, :7], Y[200:]).item()
    assert last.validation_loss == pytest.approx(expected)


BROKEN = X[200:].index_put((torch.tensor(333), torch.tensor(5)), torch.tensor(math.nan))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": None, "patience": 3}, "patience.*needs validation"),
        ({"validation": None, "metric": "accuracy"}, "metric.*needs validation"),
        ({"patience": 0}, "patience must be"),
        ({"metric": "f1"}, "metric must be"),
        ({"callback": 3}, "callback must be"),
        ({"offset": X[:200, 0]}, "validation_offset"),
        ({"validation": (BROKEN, Y[200:])}, "validation data: Row 333.*column 5"),
        ({"validation": (X, Y.index_fill(0, torch.tensor(800), 7))}, "validation data: Row 800"),
        (
            {"loss_fn": lambda z, y: z.square().mean(), "metric": "accuracy", "validation": (X, X)},
            "function",
        ),
        (
            {
                "loss_fn": lambda z, y: sum(F.cross_entropy(t * z, y) for t in (1, 2)),
                "metric": "top5",
            },
            "calls 2",
        ),
        (
            {
                "loss_fn": lambda z, y: BCE(z, (y[:, None] > torch.arange(7)).float()),
                "metric": "accuracy",
            },
            "labels as they are",
        ),
        ({"validation": 0.2}, "validation data: data must be"),
        ({"validation": (X[:, :3], Y)}, "validation data: .*shapes"),
        ({"patiense": 3}, r"^fit\(\) got .*'patiense'. Did you mean 'patience'"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(options, message):
    before = copy.deepcopy(model := head())
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        fitted(model, **options)
    assert torch.equal(flat(model), flat(before))


@pytest.mark.parametrize("keyword", ["checkpoint", "patience", "momentum"])
def test_an_unknown_keyword_names_fit_path(keyword):
    with pytest.raises(TypeError, match=rf"^fit_path\(\) got .*{keyword}"):
        fit_path(head(), F.cross_entropy, DATA, weight_decays=[1], **{keyword: 1})
