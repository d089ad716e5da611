"""Each kernel's time, beside torch's operations and the time to read its data once.

python -m benchmarks.kernels --data-dir data products rows
"""

from __future__ import annotations

import statistics
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from torch_newton_cg.core.protocols import Meter
from torch_newton_cg.kernels import native
from torch_newton_cg.linear.point import LinearPoint
from torch_newton_cg.sklearn.linear import Table
from torch_newton_cg.sklearn.logistic import logistic_head

from .command import run_chosen, timed
from .workloads import WORKLOADS, Workload

REPEATS = 15


def _milliseconds(work: Callable[[], object]) -> float:
    return 1e3 * statistics.median(timed(work) for _ in range(REPEATS))


def _times(workload: Workload) -> list[float]:
    """A value with its gradient, a Hessian product, and a line search's set-up with one trial."""
    table = Table(workload.features, workload.labels.numpy(), None, None)
    head = logistic_head(table, max(workload.outputs, 2), has_bias=True).head
    x = 0.01 * torch.randn_like(head.zeros())
    point = LinearPoint(head, x, Meter(), None)
    point.gradient(rows := point.everything)
    curvature, step = point.curvature(rows), torch.ones(1, dtype=torch.float64)
    return [
        _milliseconds(lambda: LinearPoint(head, x, Meter(), None).gradient(rows)),
        _milliseconds(lambda: curvature(x)),
        _milliseconds(lambda: point.subspace(x, None).at(step)),
    ]


def _report(name: str, workload: Workload) -> None:
    x, kernels = workload.features, native.chosen
    parts = [x] if x.layout == torch.strided else [x.values(), x.col_indices().view(torch.float32)]
    read, fused = _milliseconds(lambda: [part.sum() for part in parts]), _times(workload)
    native.chosen = "torch"
    plain, native.chosen = _times(workload), kernels
    labels = "gradient", "product", "line search"
    cells = (f"{label} {a:.3g} ({b:.3g})" for label, a, b in zip(labels, fused, plain, strict=True))
    print(f"{name}: read {read:.3g}, {', '.join(cells)}", flush=True)


def products(data_dir: Path) -> None:
    """Milliseconds on all rows, with torch's in brackets."""
    for name in ("pixels", "intents", "flights", "a9a_sparse", "news20"):
        _report(name, WORKLOADS[name](data_dir))


def rows(data_dir: Path) -> None:
    """The same at ten times the rows."""
    for name in ("pixels", "tall"):
        whole = WORKLOADS[name](data_dir)
        for count in (len(whole.labels) // 10, len(whole.labels)):
            part = replace(whole, features=whole.features[:count], labels=whole.labels[:count])
            _report(f"{count:,} rows of {name}", part)


if __name__ == "__main__":
    run_chosen(products, rows)
