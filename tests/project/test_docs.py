"""The Python samples of the manual run, and its links lead somewhere."""

import re
import warnings
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_newton_cg
from docs import make_api
from tests.problems import make_problem
from torch_newton_cg import parts, theory

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
SAMPLES = {
    f"{page.name}:{number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
}
TUTORIAL = [SAMPLES.pop(name) for name in list(SAMPLES) if name.startswith("tutorial.md")]


def test_the_tutorial_runs_as_one_program_and_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        exec(code := "\n".join(TUTORIAL), {})
    printed = capsys.readouterr().out
    for name, promised in re.findall(r'"(\w+): .*# About (\d+)%', code):
        assert float(re.search(rf"{name}: (.*)%", printed)[1]) == pytest.approx(
            int(promised), abs=1.5
        )
    assert "largest weight: 1.0" in printed
    assert {path.name for path in tmp_path.glob("runs/*")} == {"network", "head", "path"}


@pytest.mark.parametrize("name", SAMPLES)
def test_sample_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = make_problem("multiclass")
    names = {name: getattr(torch_newton_cg, name) for name in torch_newton_cg.__all__}
    names |= {"torch": torch, "nn": torch.nn, "parts": parts, "theory": theory}
    names |= {"model": problem.model(), "loss_fn": problem.loss_fn, "X": problem.x, "y": problem.y}
    names |= {"data": problem.data, "held_out": (problem.x[:50], problem.y[:50])}
    names |= {"loader": DataLoader(TensorDataset(*problem.data), 100)}
    exec(SAMPLES[name], {} if name == "README.md:0" else names)  # The first stands alone.


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[.`]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_is_made_from_todays_docstrings():
    assert (ROOT / "docs/api.md").read_text() == make_api.page(), "Run python docs/make_api.py."
