"""A checkpoint resumes its own problem and no other, and is written where the user points."""

from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.problems import make_problem
from torch_newton_cg import TensorBoardHook, fit

pytestmark = pytest.mark.filterwarnings("ignore::torch_newton_cg.ConvergenceWarning")
X, Y = make_problem("multiclass", rows=200, width=4, classes=3).data


def behind(layer):
    return {"model": nn.Sequential(layer, nn.Linear(4, 3))}


def normalised(variance):
    layer = nn.BatchNorm1d(4, affine=False).eval()
    layer.running_var *= variance
    return behind(layer)


def with_last_row(scale):
    return {"data": DataLoader([*zip(X, Y, strict=True), (scale * X[0], Y[1])], 64)}


class Augmented(TensorDataset):
    def __getitem__(self, row):
        x, y = super().__getitem__(row)
        return x + torch.randn(4), y


PAIRS = {
    "loss on augmented rows": lambda k: {
        "data": Augmented(X, Y),
        "loss_fn": nn.CrossEntropyLoss(label_smoothing=0.1 * k),
    },
    "activation": lambda k: behind(nn.LeakyReLU(0.1 * k)),
    "statistics": normalised,
    "dropout": lambda k: behind(nn.Dropout(0.1 * k)) | {"tuned": False},
    "constant": lambda k: {"loss_fn": lambda z, y: F.cross_entropy(z * torch.tensor(k), y)},
    "class weights": lambda k: {"loss_fn": nn.CrossEntropyLoss(torch.tensor([1.0, 1, k]))},
    "sparse columns": lambda k: {"data": (F.one_hot((Y + k) % 4, 4).float().to_sparse(), Y)},
    "a lazy row": with_last_row,
    "weights": lambda k: {"sample_weight": (k == Y) + 1},
}


def solve(path, model=None, loss_fn=F.cross_entropy, data=(X, Y), **options):
    model = nn.Linear(4, 3) if model is None else model
    return fit(model, loss_fn, data, weight_decay=0.01, checkpoint=path, **options)


@pytest.mark.parametrize("name", PAIRS)
def test_only_the_same_problem_resumes(tmp_path, name):
    path = tmp_path / "fit.pt"
    first = solve(path, max_iter=2, **PAIRS[name](1))
    with pytest.raises(ValueError, match="another problem"):
        solve(path, **PAIRS[name](2))
    try:
        torch.set_printoptions(precision=9, sci_mode=True)
        assert solve(path, max_iter=3, **PAIRS[name](1)).history[:2] == first.history
    finally:
        torch.set_printoptions(profile="default")


def test_the_other_path_and_a_compiled_model_resume(tmp_path):
    first = solve(tmp_path / "fit.pt", max_iter=2, tuned=False)
    result = solve(tmp_path / "fit.pt", torch.compile(nn.Linear(4, 3)))
    assert result.history[:2] == first.history
    assert result.loss == pytest.approx(solve(None).loss, rel=1e-5)


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link.pt").symlink_to(tmp_path / "store/fit.pt")
    solve(tmp_path / "link.pt")
    assert (tmp_path / "link.pt").is_symlink()
    assert (tmp_path / "store/fit.pt").is_file()


@pytest.mark.parametrize("url", ["s3://bucket/run", Path("gs://bucket/run"), "file:///run"])
def test_a_url_is_refused(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    for call in (
        lambda: solve(url),
        lambda: solve(None, log_dir=url),
        lambda: TensorBoardHook(url),
    ):
        with pytest.raises(ValueError, match="URL"):
            call()
    assert not list(tmp_path.iterdir())


def test_a_sampler_may_draw_another_order(tmp_path):
    def loader():
        return DataLoader(TensorDataset(X, Y), 32, sampler=torch.randperm(200).tolist())

    first = solve(tmp_path / "fit.pt", data=loader(), sample_weight=Y + 1, max_iter=1)
    resumed = solve(tmp_path / "fit.pt", data=loader(), sample_weight=Y + 1)
    assert resumed.history[0] == first.history[0]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    solve("~/fit.pt", log_dir=Path("~/runs"))
    assert {path.name for path in tmp_path.iterdir()} == {"fit.pt", "runs"}
