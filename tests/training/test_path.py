import math
import re
from dataclasses import replace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import flat
from tests.problems import make_problem
from torch_newton_cg import ConvergenceWarning, fit, fit_path
from torch_newton_cg.training.extrapolation import extrapolated

WHOLE = make_problem("multiclass", rows=1080, width=20)
TRAIN, HELD_OUT = replace(WHOLE, x=WHOLE.x[:80], y=WHOLE.y[:80]), (WHOLE.x[80:], WHOLE.y[80:])
DECAYS = [1e-4, 10.0, 3e-2, 1e-3, 1.0]


@pytest.mark.parametrize("tuned", [True, False])
def test_each_fit_is_optimal_and_the_model_ends_at_the_best(tuned, tmp_path):
    model, probe = TRAIN.model(), TRAIN.model()
    path = fit_path(
        model,
        TRAIN.loss_fn,
        TRAIN.data,
        weight_decays=DECAYS,
        validation=HELD_OUT,
        log_dir=tmp_path,
        tuned=tuned,
    )
    for decay, state, score in zip(DECAYS, path.parameters, path.validation_losses, strict=True):
        probe.load_state_dict(state)
        assert replace(TRAIN, weight_decay=decay).gap(probe) < 1e-5
        assert score == pytest.approx(TRAIN.loss_fn(probe(HELD_OUT[0]), HELD_OUT[1]).item())
    assert path.best_weight_decay == 3e-2
    assert torch.equal(model.weight, path.parameters[2]["weight"])
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("path/validation_loss")
    expected = [path.validation_losses[index] for index in (1, 4, 2, 3, 0)]
    assert [point.value for point in logged] == pytest.approx(expected)


def test_warm_starts_save_passes_and_end_at_the_weakest_penalty():
    decays, model = torch.logspace(-4, -1, 12), TRAIN.model()
    path = fit_path(model, TRAIN.loss_fn, TRAIN.data, weight_decays=decays)
    cold = [fit(TRAIN.model(), TRAIN.loss_fn, TRAIN.data, weight_decay=float(d)) for d in decays]
    assert sum(r.passes for r in path.results) < 0.8 * sum(r.passes for r in cold)
    assert (path.best_index, path.validation_losses) == (0, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_decays": []}, "empty"),
        ({"weight_decays": [1, -1]}, "weight_decays"),
        ({"weight_decays": [1], "validation": (HELD_OUT[0], HELD_OUT[1] + 1)}, "out of range"),
    ],
)
def test_bad_input_fails_before_any_fit(options, message):
    model = TRAIN.model()
    with pytest.raises(ValueError, match=message):
        fit_path(model, TRAIN.loss_fn, TRAIN.data, **options)
    assert not flat(model).any()


def test_a_metric_chooses_instead_of_the_loss():
    def smallness(output, target):
        return -(output.std() - 0.6).abs()

    model, task = TRAIN.model(), (TRAIN.loss_fn, TRAIN.data)
    path = fit_path(model, *task, weight_decays=DECAYS, validation=HELD_OUT, metric=smallness)
    assert path.best_weight_decay == 1
    assert max(path.validation_scores) == pytest.approx(smallness(model(HELD_OUT[0]), 0).item())


@pytest.mark.parametrize(
    ("decays", "edge"),
    [([1, 0.1, 10], "0.1.*weakest"), ([1e-3, 3e-2], "strongest"), ([0, 1e3], None), ([1], None)],
)
def test_a_best_penalty_at_the_edge_draws_a_warning(decays, edge, recwarn):
    whole = TRAIN if edge else WHOLE
    fit_path(TRAIN.model(), TRAIN.loss_fn, whole.data, weight_decays=decays, validation=HELD_OUT)
    found = [str(warning.message) for warning in recwarn if "edge" in str(warning.message)]
    assert [bool(re.search(edge, message)) for message in found] == ([True] if edge else [])


def test_close_penalties_start_near_their_optimum():
    decays = torch.logspace(-1, -3, 21)
    path = fit_path(TRAIN.model(), TRAIN.loss_fn, TRAIN.data, weight_decays=decays, tol=1e-7)
    plain, by_line, *by_parabola = (result.history[0].gap for result in path.results[1:])
    assert 10 * max(by_parabola[:3]) < by_line < plain / 10


@pytest.mark.parametrize(("growth", "is_followed"), [(math.log, True), (lambda c: -1 / c, False)])
def test_wide_steps_are_extrapolated_only_while_the_optimum_keeps_moving(growth, is_followed):
    optima = [(1 / c, torch.tensor([growth(c)])) for c in (1, 10, 100)]
    guess = extrapolated(optima, 1e-3)
    assert float(guess) == pytest.approx(growth(1000)) if is_followed else guess is None


def test_a_penalty_that_the_budget_never_reached_has_no_loss():
    with pytest.warns(ConvergenceWarning):
        path = fit_path(
            TRAIN.model(), TRAIN.loss_fn, TRAIN.data, weight_decays=DECAYS, max_passes=20
        )
    assert math.isfinite(path.results[1].loss)
    assert math.isnan(path.results[0].loss)
