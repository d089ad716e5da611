"""Race `fit` against its peers on convex heads, to the same gap on the same threads.

python -m benchmarks.race --data-dir data pixels a9a
"""

from __future__ import annotations

import argparse
import copy
import json
import math
import resource
import statistics
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import torch

from torch_newton_cg import FitResult, fit

from .peers import PEERS, Trace, applies, as_arrays
from .reference import checked_optimum
from .workloads import CACHE, WORKLOADS, Workload


@dataclass(frozen=True)
class Run:
    seconds: float
    result: FitResult
    model: torch.nn.Linear
    workload: Workload

    @property
    def objective(self) -> float:
        return self.workload.objective(self.model.weight, self.model.bias)


def ours(workload: Workload, model: torch.nn.Linear | None = None, **options: object) -> Run:
    """One whole call of `fit`, with its set-up and its stop test."""
    model, data = model or workload.model(), (workload.features, workload.targets)
    options = {
        "weight_decay": workload.weight_decay,
        "tol": workload.gap,
        "progress": False,
    } | options
    start = time.perf_counter()
    result = fit(model, workload.loss_fn, data, **options)
    seconds = time.perf_counter() - start
    return Run(seconds, result, model, workload)


def optimum(name: str, workload: Workload, start: torch.nn.Linear | None = None) -> float:
    """From a fit a hundred times tighter than the race, which another solver checks."""
    path = CACHE / f"{name}.optimum"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        model = ours(workload, start, tol=workload.gap / 100).model
        solution = torch.cat([model.weight, model.bias[:, None]], 1).detach().numpy()
        targets = workload.targets.double() if workload.outputs == 1 else workload.targets
        problem = as_arrays(workload)[0], targets, workload.loss_fn
        best = checked_optimum(*problem, solution, workload.gap, workload.weight_decay)
        path.write_text(repr(float(best)))
    return float(path.read_text())


def warm_up() -> None:
    """torch's optimizers import their compiler on first use, which belongs to nobody's time."""
    warnings.filterwarnings("ignore", "Sparse CSR")
    ours(Workload(torch.randn(500, 5), torch.arange(500) % 3, 1e-2, 1e-3))


def race(name: str, workload: Workload, peers: list[str], repeats: int, cap: float | None) -> dict:
    """Every peer runs once. The fastest then takes turns with us for the remaining repeats."""
    runs = [ours(workload, seed=0)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    best = optimum(name, workload, copy.deepcopy(runs[0].model))
    cap = cap or max(40 * runs[0].seconds, 2.0)
    traces: dict[str, Trace] = {}
    for peer in (peer for peer in peers if applies(peer, workload)):
        # A peer that is clearly slower than an earlier one has lost.
        limit = min([cap, *(1.2 * trace.seconds for trace in traces.values())])
        PEERS[peer](traces.setdefault(peer, Trace(workload, best, limit)))
    fastest = min(traces, key=lambda peer: traces[peer].seconds)
    times = [traces[fastest].seconds]
    for seed in range(1, repeats):
        runs.append(ours(workload, seed=seed))
        if times[0] < math.inf:
            PEERS[fastest](again := Trace(workload, best, 2 * times[0] + 1))
            times.append(again.seconds)

    seconds, rival = statistics.median(run.seconds for run in runs), statistics.median(times)
    gap = max(run.objective / best - 1 for run in runs)
    lead = (
        f"{rival / seconds:.1f}x {fastest} ({rival:.3g} s)"
        if rival < math.inf
        else f"> {cap / seconds:.1f}x"
    )
    print(
        f"{name}: {seconds:.3g} s, worst gap {gap:.0e}, {runs[0].result.passes:.0f} passes; {lead}"
    )
    print(f"  the process held at most {peak:.1f} GB up to the end of our first run")
    if gap > workload.gap:
        print(f"  MISSED the gap {workload.gap:g}")
    for peer, trace in traces.items():
        closest = min((gap for _, gap in trace.points), default=math.inf)
        ending = f"gap {closest:.0e} within {trace.cap:.3g} s"
        print(
            f"  {peer}: " + (f"{trace.seconds:.3g} s" if trace.seconds < math.inf else ending),
            flush=True,
        )
    points = {peer: trace.points for peer, trace in traces.items()}
    return {"gap": workload.gap, "ours": [seconds, gap], "peers": points}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; default: all")
    parser.add_argument("--data-dir", type=Path, default=Path("data"))
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cap", type=float, help="seconds for a peer; default: 40 times ours")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {list(WORKLOADS)}")
    warm_up()
    for name in options.workloads or WORKLOADS:
        workload = WORKLOADS[name](options.data_dir)
        outcome = race(name, workload, options.peers, options.repeats, options.cap)
        (CACHE / f"{name}.race.json").write_text(json.dumps(outcome))


if __name__ == "__main__":
    main()
