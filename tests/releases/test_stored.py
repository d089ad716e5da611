"""Whatever a release has saved or pickled opens whole, and goes on training."""

import copy
import math
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import set_optimizer_state_dict

import torch_newton_cg
from tests.helpers import flat, run
from tests.releases import stored
from tests.releases.stored import CLASSES, GRID
from torch_newton_cg import NewtonCG, Status, fit
from torch_newton_cg.batch.direction.entries import SQUARES
from torch_newton_cg.batch.direction.slot import Slot
from torch_newton_cg.optimizer.state import FORMAT_VERSION, KEY
from torch_newton_cg.training import checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"
PICKLES = pickle.loads((FIXTURES / "pickles_f1a2604.pkl").read_bytes())
LATER_PICKLES = pickle.loads((FIXTURES / "pickles_ce363ba.pkl").read_bytes())
RENAMED = {"inverse_debt": "rows_spent", "retreat": "x"}


def assert_holds(whole, part):
    if isinstance(part, dict):
        for key, value in part.items():
            assert_holds(whole[key], value)
    elif isinstance(part, list):
        for own, given in zip(whole, part, strict=True):
            assert_holds(own, given)
    elif isinstance(part, torch.Tensor):
        assert torch.equal(whole, part)
    else:
        assert repr(whole) == repr(part)  # NaN is equal to itself.


def kept(state_dict):
    """The run, without the two records that format 6 has joined into `control`."""
    state = state_dict[KEY]["state"]
    batch = {k: v for k, v in (state.get("batch") or {}).items() if k not in ("rate", "schedule")}
    return state | {"batch": batch} if batch else state


def in_format_2(state):
    """With the parts' records joined into one memory again."""
    memory = {key: value for record in state["run"]["records"] for key, value in record.items()}
    memory |= {old: memory[new] for old, new in RENAMED.items()}
    return state | {"memory": memory | {"class": "memory", "damping": memory | {"class": "dict"}}}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", stored.STATE_DICT_RUNS)
def test_state_dicts_of_every_format_open_whole_and_go_on(name, version):
    saved = torch.load(FIXTURES / f"state_dicts_v{version}.pt")[name]
    model, optimizer = stored.start(name)
    objective = stored.objective(name, model)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    loaded = optimizer.state_dict()[KEY]["state"]
    assert_holds(in_format_2(loaded) if version < 3 else loaded, kept(saved["optimizer"]))
    (report,) = run(optimizer, objective, 1)
    assert report.iteration == 3
    if version == 1 and name in ("blocks", "eigenbasis"):  # Their solves have become looser.
        fresh, fresh_optimizer = stored.start(name)
        run(fresh_optimizer, stored.objective(name, fresh))
        run(optimizer, objective, 5)
        torch.testing.assert_close(flat(model), flat(fresh), atol=2e-3, rtol=0)
    elif version not in (4, 5, 6) or name != "batches":  # Their batch step was another.
        torch.testing.assert_close(flat(model), saved["next"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("version", range(4, FORMAT_VERSION + 1))
def test_a_saved_batch_step_opens_whole_and_goes_on(version):
    saved = torch.load(FIXTURES / f"state_dicts_v{version}.pt")["batch loop"]
    model, optimizer = stored.start("batch loop")
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_holds(optimizer.state_dict()["state"], saved["optimizer"]["state"])
    before = flat(model)
    optimizer.step(stored.objective("batch loop", model, step=2))
    step, expected = flat(model) - before, saved["next"] - before
    if version < 7:  # The bases were larger.
        assert F.cosine_similarity(step, expected, dim=0) > 0.5
    else:
        torch.testing.assert_close(step, expected, atol=1e-6, rtol=0.01)


def network_loss(model):
    return F.cross_entropy(model(GRID), CLASSES) + 0.005 * flat(model).square().sum()


@pytest.mark.parametrize("source", ["optimizer", "state_dict"])
@pytest.mark.parametrize("name", ["searching network", "settled network", "network at a small lr"])
@pytest.mark.filterwarnings("ignore:lr has not risen")
def test_a_released_network_trains_on(name, source):
    saved = pickle.loads(LATER_PICKLES[name])
    model, optimizer = saved["model"], saved["optimizer"]
    if source == "state_dict":
        optimizer = NewtonCG(model.parameters())
        optimizer.load_state_dict(saved["state_dict"])
    assert_holds(optimizer.state_dict()["state"], saved["state_dict"]["state"])
    last, before, weight = optimizer.report, network_loss(model), model[0].weight
    origin = weight.detach() - optimizer.state[weight]["displacement"]
    assert math.isnan(last.rate_max)
    stored.bare_steps(model, optimizer, [last.iteration])
    if name != "searching network":
        assert optimizer.report.step_length == pytest.approx(last.step_length, rel=0.1)
        torch.testing.assert_close(optimizer.state[weight]["origin"], origin)
    stored.bare_steps(model, optimizer, range(last.iteration + 1, 400))
    assert network_loss(model) < before


def test_a_released_run_can_be_copied_after_a_probe_has_migrated_it():
    saved = pickle.loads(LATER_PICKLES["settled network"])
    model, optimizer = saved["model"], saved["optimizer"]
    optimizer._state = replace(optimizer._state, batch=replace(optimizer._state.batch, steps=127))
    optimizer.step(lambda: F.cross_entropy(model(GRID), CLASSES))
    assert copy.deepcopy(optimizer).report.cg_iterations == 1


def released_moments(state):
    """The momentum in the weight's own coordinates, and the sum of the mean squares."""
    left, right = (
        q if len(q) == q.shape[1] else torch.cat([q, torch.eye(len(q))], 1)
        for q in (state["left"][0], state["right"][0])
    )
    return left @ state["momentum"][0] @ right.T, state["mean_square"].sum()


def test_a_released_matrix_keeps_its_moments():
    saved = pickle.loads(LATER_PICKLES["settled network"])
    model, optimizer = saved["model"], saved["optimizer"]
    for weight in (model[0].weight, model[2].weight):
        state = optimizer.state[weight]
        momentum, square = released_moments(state)
        Slot(weight, state)
        u, v = state["left"], state["right"]
        leading = u @ state["left_avg"] + (state["right_avg"] + u @ state["both_avg"]) @ v
        torch.testing.assert_close(state["exp_avg"] + leading, momentum)
        torch.testing.assert_close(sum(state[key].sum() for key in SQUARES), square)
        assert state["step"] == 120


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_released_distributed_checkpoint_loads_through_one_file(ranks, tmp_path):
    saved = pickle.loads(LATER_PICKLES["settled network"])
    model, old = saved["model"], saved["state_dict"]
    names = [name for name, _ in model.named_parameters()]
    states = {names[place]: state for place, state in old["state"].items()}
    momentum = released_moments(states["0.weight"])[0].repeat(ranks, 1)
    if ranks == 2:  # A layer of twice the height, with the saved one as each rank's shard.
        model = nn.Sequential(nn.Linear(3, 140, bias=False))
        state = states["0.weight"].items()
        states = {"0.weight": {k: v if k == "step" else torch.cat([v, v]) for k, v in state}}
    groups = [old["param_groups"][0] | {"params": list(states)}]
    dcp.save({"state": states, "param_groups": groups}, checkpoint_id=tmp_path / "folder")

    optimizer = NewtonCG(model.parameters())
    dcp_to_torch_save(tmp_path / "folder", tmp_path / "file.pt")
    set_optimizer_state_dict(model, optimizer, torch.load(tmp_path / "file.pt"))
    if ranks == 2:
        found = Slot(model[0].weight, optimizer.state[model[0].weight])["exp_avg"]
        torch.testing.assert_close(found, momentum)
    for p in model.parameters():
        p.grad = torch.zeros_like(p)
    optimizer.step()
    assert optimizer.state[model[0].weight]["step"] == 121
    assert optimizer.report.rate == pytest.approx(saved["optimizer"].report.rate, rel=0.1)


def test_a_released_batch_loop_goes_on_with_bare_steps():
    saved = pickle.loads(PICKLES["batch loop"])
    model, optimizer = saved["model"], saved["optimizer"]
    nn.init.zeros_(model.weight)
    for step in range(80):
        optimizer.zero_grad()
        stored.objective("batch loop", model, step)().backward()
        optimizer.step()
    assert optimizer.report.iteration == 82
    loss = F.cross_entropy(model(GRID), CLASSES) + 0.05 * flat(model).square().sum()
    assert loss < 1.05 * fit_grid(penalize_bias=True).loss


def fit_grid(**options):
    return fit(nn.Linear(3, 3), F.cross_entropy, (GRID, CLASSES), weight_decay=0.1, **options)


@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT_VERSION + 1))
def test_checkpoints_of_every_format_resume(version, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint_v{version}.pt", tmp_path)
    saved = torch.load(path)["content"]["history"]
    losses = saved[:, 1].tolist() if version >= 3 else [report["loss"] for report in saved]
    result = fit_grid(checkpoint=path)
    assert [report.loss for report in result.history[:2]] == losses
    assert result.loss == pytest.approx(fit_grid().loss, rel=1e-5)


def test_a_checkpoint_of_an_l1_fit_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint_v2_l1.pt", tmp_path)
    first = torch.load(path)["content"]["history"][0]["loss"]
    result = fit_grid(checkpoint=path, l1=0.1)
    assert result.history[0].loss == first
    assert result.loss == pytest.approx(fit_grid(l1=0.1).loss, rel=1e-5)


@pytest.mark.parametrize("name", stored.PICKLED_RUNS)
def test_a_pickled_optimizer_takes_the_step_that_it_would_have_taken(name):
    saved = copy.deepcopy(pickle.loads(PICKLES[name]))
    assert saved["optimizer"].report.iteration == 2
    saved["optimizer"].step(stored.objective(name, saved["model"], step=2))
    assert saved["optimizer"].report.iteration == 3
    torch.testing.assert_close(flat(saved["model"]), saved["next"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["tuned", "sparse", "autograd"])
def test_a_pickled_finite_sum_goes_on_to_its_optimum(kind):
    model, problem, optimizer = pickle.loads(pickle.dumps(pickle.loads(PICKLES[f"{kind} problem"])))
    assert problem.tuned is (kind != "autograd")
    assert run(optimizer, problem)[0].iteration == 2
    rows = slice(None, None, 5 if kind == "autograd" else 1)
    loss = F.cross_entropy(model(GRID[rows]), CLASSES[rows])
    slopes = torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(model.parameters()))])
    assert (slopes + 0.1 * flat(model)).norm() < 1e-3


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("pickles_*.pkl")), ids=lambda file: file.stem)
def test_pickled_results_keep_their_values(file):
    pickles = pickle.loads(file.read_bytes())
    assert all(pickle.loads(entry) is not None for entry in pickles.values())
    result, path, classifier = (pickle.loads(pickles[n]) for n in ("fit", "path", "classifier"))
    assert result.status is result.history[-1].status is Status.CONVERGED
    assert result.loss == pytest.approx(fit_grid().loss, rel=1e-5)
    assert (path.best_weight_decay, path.best_l1) == (0.1, 0)
    assert result.kernels == ("avx512" if "ce363ba" in file.name else "torch")
    assert path.results[0].loss == pytest.approx(result.loss, rel=1e-5)
    assert classifier.score(GRID.numpy(), CLASSES.numpy()) > 0.75
    coefficients = classifier.coef_.copy()
    assert classifier.fit(GRID.numpy(), CLASSES.numpy()).coef_ == pytest.approx(
        coefficients, abs=1e-2
    )


def test_pickled_statuses_parts_and_names_are_todays():
    assert pickle.loads(PICKLES["statuses"]).items() <= Status.__members__.items()
    assert pickle.loads(PICKLES["parts"]).items() <= stored.every_part().items()
    assert pickle.loads(PICKLES["names"]).items() <= vars(torch_newton_cg).items()
    assert all(status.value.encode() not in pickle.dumps(status) for status in Status)


def test_pickled_estimators_and_losses_still_compute():
    regressor, classifier, losses = (
        pickle.loads(LATER_PICKLES[name]) for name in ("regressor", "cross-validation", "losses")
    )
    assert regressor.score(GRID.numpy(), stored.SCORES.numpy()) > 0.8
    assert classifier.score(GRID.numpy(), CLASSES.numpy()) > 0.75
    assert pickle.loads(LATER_PICKLES["parts"]).items() <= stored.every_part().items()
    for loss in losses.values():
        assert loss(GRID, torch.ones_like(GRID)) == type(loss)()(GRID, torch.ones_like(GRID))


def test_a_pickled_hook_logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pickle.loads(PICKLES["hook"])(pickle.loads(PICKLES["fit"]).history[0])
    assert b"progress/loss" in next(tmp_path.glob("runs/events.*")).read_bytes()


def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    pickled = b"ctorch_newton_cg.oracles.autograd.inexact\nInexactObjective\n."
    assert b"InexactObjective" in subprocess.check_output(
        [sys.executable, "-c", code], input=pickled
    )
