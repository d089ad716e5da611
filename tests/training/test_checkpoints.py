import errno
import multiprocessing
import os
import random
import shutil
import time
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from tests.helpers import flat, mlp
from tests.problems import make_problem
from torch_newton_cg import fit

pytestmark = pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")
PROBLEM = make_problem("multiclass")


def solve(model=None, data=PROBLEM.data, **options):
    model = model or PROBLEM.model()
    return model, fit(
        model, F.cross_entropy, data, **{"weight_decay": PROBLEM.weight_decay} | options
    )


def network(seed):
    torch.manual_seed(seed)
    return nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.1), mlp(8, 20, 4))


@pytest.mark.parametrize("make", [lambda seed: PROBLEM.model("random", seed), network])
def test_a_resumed_fit_ends_bit_for_bit_and_logs_each_step_once(tmp_path, make):
    files = {"checkpoint": tmp_path / "new/fit.pt", "log_dir": tmp_path / "log"}
    expected, whole = solve(make(0), max_iter=8)
    solve(make(0), max_iter=2, **files)
    shutil.copy(files["checkpoint"], tmp_path / "early.pt")
    solve(make(1), max_iter=4, **files)
    shutil.copy(tmp_path / "early.pt", files["checkpoint"])  # As if killed after logging.
    for seed in (2, 3):  # The second time there is nothing left to do.
        model, result = solve(make(seed), max_iter=8, **files)
        assert result == whole
        torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)
    steps = [
        event.step
        for event in EventAccumulator(str(tmp_path / "log")).Reload().Scalars("progress/loss")
    ]
    assert steps == [report.iteration for report in whole.history]


@pytest.mark.parametrize("first", [{"tol": 0.1}, {"max_passes": 6}])
def test_a_finished_fit_goes_on_when_more_is_asked(tmp_path, first):
    _, short = solve(checkpoint=tmp_path / "fit.pt", **first)
    model, result = solve(checkpoint=tmp_path / "fit.pt")
    assert result.history[: len(short.history)] == short.history
    assert result.converged
    assert PROBLEM.gap(model) < 1e-5


def _long_fit(folder, started):
    torch.set_num_threads(1)
    model = network(0)
    started.set()
    solve(model, max_iter=120, checkpoint=folder / "fit.pt", max_cg_iterations=3)
    torch.save(model.state_dict(), folder / "end.pt")


def test_twenty_kills_change_nothing(tmp_path):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "torch._dynamo"])
    rng = random.Random(0)

    def attempt(folder, kill):
        started, file = context.Event(), folder / "fit.pt"
        before = file.exists() and file.stat().st_mtime_ns
        process = context.Process(target=_long_fit, args=(folder, started))
        process.start()
        started.wait(120)
        if kill:  # At some moment soon after the next save.
            while process.is_alive() and (file.exists() and file.stat().st_mtime_ns) == before:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.03))
            process.kill()
        process.join(120)
        return process.exitcode

    assert attempt(tmp_path / "calm", kill=False) == 0
    assert [attempt(tmp_path / "killed", kill=True) for _ in range(20)] == [-9] * 20
    assert attempt(tmp_path / "killed", kill=False) == 0
    calm, killed = (torch.load(tmp_path / name / "end.pt") for name in ("calm", "killed"))
    torch.testing.assert_close(killed, calm, rtol=0, atol=0)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def flip_a_weight(path):
    raw = bytearray(path.read_bytes())
    raw[raw.index(torch.load(path)["content"]["model"]["weight"].numpy().tobytes())] ^= 1
    path.write_bytes(raw)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), {}, "damaged"),
        (lambda path: path.write_bytes(b""), {}, "damaged"),
        (flip_a_weight, {}, "damaged"),
        (lambda path: torch.save(Payload(path.with_name("ran")), path), {}, "no checkpoint"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), {}, "not written by fit"),
        (lambda path: torch.save(torch.load(path) | {"version": 99}, path), {}, "newer"),
        (None, {"weight_decay": 1.0}, "its weight_decay differs"),
        (None, {"data": (PROBLEM.x, PROBLEM.y.roll(1))}, "its data or loss differs"),
        (None, {"data": (-PROBLEM.x, PROBLEM.y)}, "its data or loss differs"),
        (None, {"model": nn.Linear(8, 5)}, "its model differs"),
    ],
)
def test_a_wrong_file_is_refused_and_left(tmp_path, spoil, options, message):
    path = tmp_path / "fit.pt"
    solve(checkpoint=path, max_iter=2)
    if spoil:
        spoil(path)
    content, options = path.read_bytes(), {"model": PROBLEM.model()} | options
    before = flat(options["model"])
    with pytest.raises(ValueError, match=message):
        solve(checkpoint=path, **options)
    assert path.read_bytes() == content
    assert list(tmp_path.iterdir()) == [path]
    assert torch.equal(flat(options["model"]), before)


def test_a_full_disk_costs_neither_the_model_nor_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.pt"
    solve(checkpoint=path, max_iter=2)
    content = path.read_bytes()

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.flush", full)
    with pytest.warns(UserWarning, match="No space") as caught:
        model, _ = solve(checkpoint=path, log_dir=tmp_path / "log")
    assert len(caught) == 2
    assert PROBLEM.gap(model) < 1e-5
    assert path.read_bytes() == content
    assert {file.name for file in tmp_path.iterdir()} == {"fit.pt", "log"}


@pytest.mark.parametrize("option", ["log_dir", "checkpoint"])
def test_an_unwritable_folder_costs_no_model(tmp_path, option):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="goes on"):
        model, _ = solve(**{option: tmp_path / "file/below"})
    assert PROBLEM.gap(model) < 1e-5


def test_the_history_is_saved_as_one_tensor_and_comes_back_whole(tmp_path):
    def fitted():
        data = torch.arange(8.0).view(4, 2).sin(), torch.arange(4.0)[:, None]
        return fit(nn.Linear(2, 1), nn.MSELoss(), data, checkpoint=tmp_path / "fit.pt")

    history = fitted().history
    assert torch.load(tmp_path / "fit.pt")["content"]["history"].shape == (len(history), 20)
    assert repr(fitted().history) == repr(history)
