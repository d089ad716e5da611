"""Draw the figures of the docs.

python -m benchmarks.figures paper races training
"""

from __future__ import annotations

import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from torch_newton_cg import ConvergenceWarning, FiniteSum, NewtonCG, parts

from . import noisy_bowl, workloads
from .command import run_chosen
from .noisy_bowl import NoisyBowl, gap, iterations_to, moves
from .peers import PEERS
from .race import ours
from .training import results
from .training.tasks import SET_ASIDE, TUNED_ON

FOLDER = Path("docs/images")
ROWS, SEEDS = 1_000_000, range(8)
SHOWN = 0.7, 1.4
TRAINING_PEERS = {
    "bare": ("NewtonCG, no lr", "o"),
    "adams_lr": ("NewtonCG, Adam's tuned lr", "s"),
    "soap": ("SOAP, tuned", "^"),
    "schedule_free": ("Schedule-Free AdamW, untuned", "x"),
}
METHODS = {
    "Algorithm 5.1": (NewtonCG.paper, {}),
    "Algorithm 4.1, variance rule": (
        NewtonCG.paper,
        {"line_search": parts.DynamicAccuracy(), "gradient_sample": parts.VarianceGradient()},
    ),
    "default": (NewtonCG, {}),
}


def _runs_on_tall(by_passes: plt.Axes, by_iteration: plt.Axes) -> None:
    tall = workloads.tall(Path(), ROWS)
    best = ours(tall, tol=1e-9).objective
    for colour, (name, (make, options)) in enumerate(METHODS.items()):
        model = tall.model()
        groups = [
            {"params": [model.weight], "weight_decay": tall.weight_decay},
            {"params": [model.bias]},
        ]
        optimizer = make(groups, seed=0, **options)
        problem, reports, gaps = (
            FiniteSum(model, tall.loss_fn, (tall.features, tall.targets)),
            [],
            [],
        )
        while len(reports) < 30 and not optimizer.converged:
            optimizer.step(problem)
            reports.append(optimizer.report)
            gaps.append(max(tall.objective(model.weight, model.bias) / best - 1, 1e-9))
        style = {"color": f"C{colour}", "marker": "."}
        by_passes.loglog([report.passes for report in reports], gaps, label=name, **style)
        steps = [report.iteration for report in reports]
        by_iteration.semilogy(steps, [r.gradient_sample_size for r in reports], label=name, **style)
        by_iteration.semilogy(steps, [r.hessian_sample_size for r in reports], ":", **style)
    by_passes.set(
        title=f"Gap against passes, {ROWS:,} rows", xlabel="passes", ylabel="relative gap"
    )
    by_iteration.set(
        title="Gradient (solid) and Hessian (dotted) samples", xlabel="iteration", ylabel="rows"
    )


def _floors(axes: plt.Axes) -> None:
    noises = np.logspace(-10, -2, 5)
    axes.loglog(
        noises, [noisy_bowl.floor(eps_f) for eps_f in noises], "k--", label="guaranteed floor"
    )
    for label, worst in (("random noise", False), ("worst-case noise", True)):
        # A gradient from values with the noise eps_f is off by about its root.
        bowls = [[NoisyBowl(s, worst=worst, gradient_floor=e**0.5) for s in SEEDS] for e in noises]
        ends = [
            [gap(list(moves(b, e))[-1].after) for b in row]
            for e, row in zip(noises, bowls, strict=True)
        ]
        axes.loglog(noises, np.max(ends, axis=1), marker=".", label=label)
    axes.set(title="Where Algorithm 3.1 stops (worst of 8 runs)", xlabel="eps_f", ylabel="f - f*")


def _iterations(axes: plt.Axes) -> None:
    gaps = list(np.logspace(-1, -12, 12))
    for colour, (name, eps_f) in enumerate((("Algorithm 3.1", 1e-17), ("Algorithm 4.1", None))):
        means = np.mean([iterations_to(gaps, NoisyBowl(seed), eps_f) for seed in SEEDS], axis=0)
        axes.loglog(gaps, means, f"C{colour}.-", label=f"{name}, mean")
        axes.loglog(
            gaps, [noisy_bowl.bound(e, eps_f) for e in gaps], f"C{colour}--", label=f"{name}, bound"
        )
    axes.set(title="Iterations against the bounds", xlabel="eps", ylabel="iterations")
    axes.invert_xaxis()


def _save(figure: plt.Figure, name: str) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    figure.savefig(FOLDER / name, dpi=90)


def paper(data_dir: Path) -> None:
    """The experiments that the paper lacks."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    figure, grid = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    _runs_on_tall(*grid[0])
    _floors(grid[1, 0])
    _iterations(grid[1, 1])
    for axes in grid.flat:
        axes.legend()
    _save(figure, "paper.png")


def races(data_dir: Path) -> None:
    """Gap against time in the last races."""
    files = [f for n in workloads.WORKLOADS if (f := workloads.CACHE / f"{n}.race.json").exists()]
    if not files:
        raise SystemExit("There is no race to draw. Run benchmarks.race first.")
    figure, grid = plt.subplots(
        -(-(len(files) + 1) // 4), 4, figsize=(13, 8.5), layout="constrained"
    )
    lines = {}
    for axes, file in zip(grid.flat, files, strict=False):
        race = json.loads(file.read_text())
        for peer, points in race["peers"].items():
            if points:
                times, gaps = np.array(points).T
                lowest = np.minimum.accumulate(gaps).clip(race["gap"] / 100)
                style = {
                    "color": f"C{list(PEERS).index(peer)}",
                    "marker": "." if len(times) < 20 else "",
                }
                (lines[peer],) = axes.loglog(times, lowest, **style)
        seconds, reached = race["ours"]
        (lines["NewtonCG"],) = axes.loglog(
            seconds, max(reached, race["gap"] / 100), "k*", markersize=13
        )
        axes.axhline(race["gap"], color="grey", linestyle=":")
        axes.tick_params(which="minor", labelbottom=False)
        axes.set(title=file.name.split(".")[0], xlabel="seconds", ylabel="relative gap")
    for axes in grid.flat[len(files) :]:
        axes.axis("off")
    grid.flat[-1].legend(lines.values(), lines.keys(), loc="center")
    _save(figure, "races.png")


def _against_adam(axes: plt.Axes, tasks: list[str], found: dict) -> None:
    tasks = [task for task in tasks if found["bare"][task][0]["measure"] == "LOSS"]
    for place, (name, (label, marker)) in enumerate(TRAINING_PEERS.items()):
        if name not in found:
            continue
        ratios = np.clip([results.median(found[name][task]) for task in tasks], *SHOWN)
        axes.plot(ratios, np.arange(len(tasks)) + 0.15 * (place - 1.5), marker, label=label)
    axes.axvline(1, color="black", label="Adam, tuned")
    axes.set_yticks(range(len(tasks)), tasks)
    axes.set_yticks(np.arange(len(tasks)) + 0.5, minor=True)
    axes.grid(axis="y", which="minor", color="0.9")
    axes.invert_yaxis()


def training(data_dir: Path) -> None:
    """Held-out loss over tuned Adam's, in the last runs of `benchmarks.training --equal-steps`."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 5.5), sharex=True, layout="constrained")
    groups = {"Set aside": SET_ASIDE, "Tuned on": TUNED_ON}
    for axes, (title, tasks) in zip(panels, groups.items(), strict=True):
        _against_adam(axes, list(tasks), results.load("steps"))
        axes.set_title(title)
    cut = "cut at {} and {}".format(*SHOWN)
    figure.supxlabel(f"Held-out loss over Adam's in equal steps, {cut}. Lower wins.", size="medium")
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False)
    _save(figure, "training.png")


if __name__ == "__main__":
    run_chosen(paper, races, training)
