"""Further measurements on convex heads.

python -m benchmarks.heads --data-dir data one_pass ablation sweep validation limit
"""

from __future__ import annotations

import statistics
import time
import warnings
from dataclasses import replace
from pathlib import Path

import torch

from torch_newton_cg import ConvergenceWarning, fit_path, parts

from . import workloads
from .command import run_chosen, timed
from .peers import PEERS, Trace, as_arrays, logistic_regression, torch_lbfgs
from .race import optimum, ours, warm_up
from .reference import checked_optimum

SWEEP_ROWS, SWEEP_DECAYS = 10_000, [10 ** (-1 - 4 * k / 19) for k in range(20)]
ABLATION_PASSES = 150


def one_pass(data_dir: Path) -> None:
    """Gap 1e-3 on tall from samples alone, and the rows that gap 1e-2 takes as N grows."""
    tall = workloads.tall(data_dir)
    best = optimum("tall", tall)
    runs = [ours(tall, tol=1e-3, max_passes=1, seed=seed) for seed in range(3)]
    seconds = statistics.median(run.seconds for run in runs)
    PEERS["newton-cholesky"](peer := Trace(replace(tall, gap=1e-3), best, cap=60))
    gap, passes = max(r.objective / best - 1 for r in runs), max(r.result.passes for r in runs)
    print(
        f"{seconds:.2f} s, gap {gap:.0e}, {passes:.2f} passes and one scan of the row norms: "
        f"{peer.seconds / seconds:.0f}x newton-cholesky at the same gap ({peer.seconds:.1f} s)"
    )
    for workload in (workloads.tall(data_dir, 400_000), tall):
        passes = statistics.median(ours(workload, tol=1e-2, seed=s).result.passes for s in range(5))
        print(
            f"{len(workload.labels):,} rows: {passes * len(workload.labels):,.0f} read to gap 1e-2"
        )


def ablation(data_dir: Path) -> None:
    """From the paper's method to the default, one more part on each line."""
    changes = {
        "paper": {},
        "+ preconditioner": {"preconditioner": parts.AutoPreconditioner()},
        "+ damping": {"damping": parts.GradientDamping()},
        "+ line search": {
            "line_search": parts.AdaptiveSearch(),
            "forcing": parts.ConstantForcing(),
        },
        "+ variance rule": {"gradient_sample": parts.VarianceGradient()},
        "+ adaptive Hessian size": {"hessian_sample": parts.AdaptiveHessian(by_curvature=False)},
        "+ rows by curvature": {"hessian_sample": parts.AdaptiveHessian()},
        "+ softmax's changed Hessian": {"curvature": "gauss-newton"},
        "the default": None,
    }
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in ("pixels", "intents_weak", "a9a"):
        workload, options = workloads.WORKLOADS[name](data_dir), {}
        best = optimum(name, workload)
        for label, change in changes.items():
            options = {} if change is None else options | change | {"paper": True}
            run = ours(workload, max_passes=ABLATION_PASSES, max_iter=40, seed=0, **options)
            print(
                f"{name} {label}: {run.seconds:.2f} s, {run.result.passes:.0f} passes, "
                f"gap {run.objective / best - 1:.0e}",
                flush=True,
            )


def sweep(data_dir: Path) -> None:
    """20 penalties on the first rows of resnet, each to gap 1e-4, all from warm starts."""
    whole = workloads.resnet(data_dir)
    base = replace(whole, features=whole.features[:SWEEP_ROWS], labels=whole.labels[:SWEEP_ROWS])
    problems = [replace(base, weight_decay=decay) for decay in SWEEP_DECAYS]

    def path(tol: float) -> tuple[float, list[float]]:
        start = time.perf_counter()
        fitted = fit_path(base.model(), base.loss_fn, data, weight_decays=SWEEP_DECAYS, tol=tol)
        seconds = time.perf_counter() - start
        pairs = zip(problems, fitted.parameters, strict=True)
        return seconds, [problem.objective(p["weight"], p["bias"]) for problem, p in pairs]

    data = base.features, base.targets
    tight = fit_path(base.model(), base.loss_fn, data, weight_decays=SWEEP_DECAYS).parameters
    solutions = (torch.cat([p["weight"], p["bias"][:, None]], 1).numpy() for p in tight)
    optima = [
        checked_optimum(base.features.numpy(), base.targets, base.loss_fn, solution, 1e-4, decay)
        for solution, decay in zip(solutions, SWEEP_DECAYS, strict=True)
    ]
    seconds, values = sorted(path(1e-4) for _ in range(3))[1]
    gap = max(value / best - 1 for value, best in zip(values, optima, strict=True))
    print(f"fit_path: {seconds:.1f} s, worst gap {gap:.0e}", flush=True)

    model, total = base.model(), 0.0
    for problem, best in zip(problems, optima, strict=True):
        torch_lbfgs(trace := Trace(problem, best, cap=120), model)
        total += trace.seconds
    print(f"torch LBFGS: {total:.1f} s, {total / seconds:.1f}x", flush=True)

    # At its best: each penalty goes on with smaller tolerances only until it reaches the gap.
    estimator, total = logistic_regression(base, "newton-cg", warm_start=True), 0.0
    warnings.simplefilter("ignore")
    for problem, best in zip(problems, optima, strict=True):
        for power in range(6, 18):
            estimator.set_params(C=1 / (problem.weight_decay * SWEEP_ROWS), tol=10 ** (-power / 2))
            total += timed(lambda: estimator.fit(*as_arrays(base)))
            solution = map(base.features.new_tensor, (estimator.coef_, estimator.intercept_))
            if problem.objective(*solution) <= best * (1 + problem.gap):
                break
    print(f"newton-cg: {total:.1f} s, {total / seconds:.1f}x")


def validation(data_dir: Path) -> None:
    """pixels with its 10,000 test rows as `validation`, over the time without, in turns."""
    pixels, times = workloads.pixels(data_dir), ([], [])
    held_out = workloads.fashion_mnist(data_dir, "t10k")
    options = {}, {"validation": held_out, "metric": "accuracy", "patience": 100}
    for seed in range(16):
        for side in (seed % 2, 1 - seed % 2):
            times[side].append(ours(pixels, seed=seed, **options[side]).seconds)
    print(f"{statistics.median(b / a for a, b in zip(*times, strict=True)):.3f}")


def limit(data_dir: Path) -> None:
    """Our time on pixels over the time to read its features once for each pass that we make."""
    pixels = workloads.pixels(data_dir)
    run = sorted((ours(pixels, seed=seed) for seed in range(3)), key=lambda run: run.seconds)[1]
    read = statistics.median(timed(pixels.features.sum) for _ in range(50))
    print(
        f"{run.seconds:.2f} s, {run.result.passes:.0f} passes of {read * 1e3:.1f} ms: "
        f"{run.seconds / (run.result.passes * read):.1f}x"
    )


if __name__ == "__main__":
    warm_up()
    run_chosen(one_pass, ablation, sweep, validation, limit)
