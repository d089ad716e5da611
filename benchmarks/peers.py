"""The solvers that we race against. Each is timed to the workload's gap, or to a time cap."""

from __future__ import annotations

import contextlib
import math
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn

from .workloads import Workload

ADAM_RATES, ADAM_BATCH = (3e-3, 3e-2), 512
# scikit-learn's solvers show no iterates, so they are run anew with ever smaller tolerances, and
# only the first run that reaches the gap is timed.
TOLERANCES = [10.0 ** (-power / 2) for power in range(4, 21)]


class Finished(Exception):
    """The gap is reached, or the time is up."""


@dataclass
class Trace:
    """Seconds against gap. The clock stands still while the judge works."""

    workload: Workload
    optimum: float
    cap: float
    points: list[tuple[float, float]] = field(default_factory=list)
    start: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return min((t for t, gap in self.points if gap <= self.workload.gap), default=math.inf)

    def note(self, weight: Tensor, bias: Tensor, loss: float | None = None) -> None:
        """The judge is spared a solver's own `loss` while that is far from the goal."""
        now = time.perf_counter()
        if loss is None or loss <= self.optimum * (1 + self.workload.gap + 1e-6):
            loss = self.workload.objective(weight, bias)
        self.points.append((now - self.start, loss / self.optimum - 1))
        self.start += time.perf_counter() - now
        if self.seconds < math.inf or self.points[-1][0] > self.cap:
            raise Finished


def _loss(workload: Workload, model: nn.Linear, rows: Tensor | slice | None = None) -> Tensor:
    x, y = workload.features, workload.targets
    x, y = (x, y) if rows is None else (x[rows], y[rows])
    return workload.loss_fn(model(x), y) + workload.weight_decay / 2 * model.weight.square().sum()


def torch_lbfgs(trace: Trace, model: nn.Linear | None = None) -> None:
    """Where round-off stops its line search short of the gap, it starts again from there."""
    model = model or trace.workload.model()
    limits = {"max_iter": 10**5, "max_eval": 10**6, "tolerance_grad": 0, "tolerance_change": 0}

    def closure() -> Tensor:
        model.zero_grad()
        loss = _loss(trace.workload, model)
        trace.note(model.weight, model.bias, loss.item())
        loss.backward()
        return loss

    with contextlib.suppress(Finished):
        while True:
            torch.optim.LBFGS(
                model.parameters(), history_size=100, line_search_fn="strong_wolfe", **limits
            ).step(closure)


def minimize_newton_cg(trace: Trace) -> None:
    from torchmin import minimize

    model = trace.workload.model()

    def objective(x: Tensor) -> Tensor:
        weight, bias = x[: model.weight.numel()].view_as(model.weight), x[model.weight.numel() :]
        workload = trace.workload
        loss = workload.loss_fn(F.linear(workload.features, weight, bias), workload.targets)
        loss = loss + workload.weight_decay / 2 * weight.square().sum()
        trace.note(weight, bias, loss.item())
        return loss

    start = nn.utils.parameters_to_vector(model.parameters()).detach()
    with contextlib.suppress(Finished):
        minimize(objective, start, method="newton-cg", tol=1e-12, max_iter=1000)


def cosine_adam(trace: Trace) -> None:
    """The better of two learning rates, each annealed over the whole cap."""
    runs = []
    for rate in ADAM_RATES:
        model, start = trace.workload.model(), time.perf_counter()
        optimizer = torch.optim.Adam(model.parameters(), fused=True)
        while (share := (time.perf_counter() - start) / trace.cap) < 1:
            rows = torch.randint(len(trace.workload.labels), (ADAM_BATCH,))
            optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * share)) / 2
            optimizer.zero_grad()
            _loss(trace.workload, model, rows).backward()
            optimizer.step()
        runs.append(trace.workload.objective(model.weight, model.bias) / trace.optimum - 1)
    trace.points.append((trace.cap, min(runs)))


def as_arrays(workload: Workload) -> tuple[np.ndarray | scipy.sparse.csr_matrix, np.ndarray]:
    x = workload.features
    if x.layout == torch.strided:
        return x.numpy(), workload.labels.numpy()
    parts = x.values().numpy(), x.col_indices().numpy(), x.crow_indices().numpy()
    return scipy.sparse.csr_matrix(parts, x.shape), workload.labels.numpy()


def logistic_regression(workload: Workload, solver: str, **options: object) -> LogisticRegression:
    # liblinear penalises its intercept, which a large scale all but undoes.
    scale = 30 if solver == "liblinear" else 1
    c = 1 / (workload.weight_decay * len(workload.labels))
    return LogisticRegression(C=c, solver=solver, intercept_scaling=scale, **options)


def _fit_in_child(folder: Path, estimator: LogisticRegression, pipe: object) -> None:
    import joblib

    x, y = joblib.load(folder / "data", mmap_mode="c")
    x = x.copy() if scipy.sparse.issparse(x) else np.array(x)
    warnings.simplefilter("ignore")
    pipe.send(None)
    start = time.perf_counter()
    estimator.fit(x, y)
    pipe.send((time.perf_counter() - start, estimator.coef_, estimator.intercept_))


def scikit_learn(solver: str) -> Callable[[Trace], None]:
    """Each fit has a process of its own, since nothing else can stop it at the cap."""

    def run(trace: Trace) -> None:
        import joblib

        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__])
        with tempfile.TemporaryDirectory() as folder:
            joblib.dump(as_arrays(trace.workload), Path(folder) / "data")
            step = 0
            while step < len(TOLERANCES):
                estimator = logistic_regression(
                    trace.workload, solver, tol=TOLERANCES[step], max_iter=10**5
                )
                ours, theirs = context.Pipe()
                child = context.Process(
                    target=_fit_in_child, args=(Path(folder), estimator, theirs)
                )
                child.start()
                theirs.close()
                ours.recv()
                result = ours.recv() if ours.poll(trace.cap) else None
                child.kill()
                child.join()
                if result is None:
                    return
                seconds, *solution = result
                gap = trace.workload.objective(*map(torch.tensor, solution)) / trace.optimum - 1
                trace.points.append((seconds, gap))
                if gap <= trace.workload.gap:
                    return
                # The gap falls at most as the square of the tolerance: tenfold for each step.
                step += max(1, int(math.log10(gap / trace.workload.gap)))

    return run


PEERS: dict[str, Callable[[Trace], None]] = {
    "torch LBFGS": torch_lbfgs,
    "newton-cg": scikit_learn("newton-cg"),
    "newton-cholesky": scikit_learn("newton-cholesky"),
    "lbfgs": scikit_learn("lbfgs"),
    "sag": scikit_learn("sag"),
    "liblinear": scikit_learn("liblinear"),
    "pytorch-minimize": minimize_newton_cg,
    "Adam": cosine_adam,
}


def applies(peer: str, workload: Workload) -> bool:
    dense = workload.features.layout == torch.strided
    return {
        "newton-cholesky": workload.outputs * workload.features.shape[1] <= 8000,
        "liblinear": workload.outputs == 1,
        "Adam": dense,
    }.get(peer, True)
