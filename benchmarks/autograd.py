"""Race `fit(tuned=False)` against torch's LBFGS on convex models, to a gap of 1e-6.

python -m benchmarks.autograd [MODEL ...]
"""

from __future__ import annotations

import argparse
import contextlib
import copy
import math
import statistics
import time
from unittest import mock

import torch
from torch import Tensor, nn

from torch_newton_cg import fit
from torch_newton_cg.solvers import driver

from .convex_models import MODELS, Convex
from .peers import Finished

GAP, REPEATS = 1e-6, 5
EXACT = {"max_iter": 10**4, "tolerance_grad": 0, "tolerance_change": 0, "history_size": 100}


class Race:
    def __init__(self, problem: Convex) -> None:
        self.problem, y = problem, problem.y
        self.wide = problem.X.double(), y.double() if y.is_floating_point() else y
        model = copy.deepcopy(problem.model).double()
        for _ in range(2):  # The optimum comes from the peer, in float64.
            options = EXACT | {"tolerance_change": 1e-15, "line_search_fn": "strong_wolfe"}
            torch.optim.LBFGS(model.parameters(), **options).step(lambda: self.backward(model))
        self.optimum = self.objective(model).item()

    def objective(self, model: nn.Module) -> Tensor:
        problem, parameters = self.problem, list(model.parameters())
        X, y = self.wide if parameters[0].dtype == torch.float64 else (problem.X, problem.y)
        squares = sum(p.square().sum() for p in parameters if p.ndim > 1)
        return problem.loss(model)(model(X), y) + problem.weight_decay / 2 * squares

    def backward(self, model: nn.Module) -> Tensor:
        model.zero_grad()
        (loss := self.objective(model)).backward()
        return loss

    def gap(self, model: nn.Module) -> float:
        value = self.objective(copy.deepcopy(model).double()).item()
        return (value - self.optimum) / abs(self.optimum)

    def lbfgs(self, dtype: torch.dtype, cap: float) -> float:
        """Its seconds to the gap. It is stopped from outside, and the judge's time is left out."""
        model = copy.deepcopy(self.problem.model).to(dtype)
        start, seconds = time.perf_counter(), math.inf

        def closure() -> Tensor:
            nonlocal start, seconds
            loss, now = self.backward(model), time.perf_counter()
            if loss - self.optimum <= 3 * GAP * abs(self.optimum) and self.gap(model) <= GAP:
                seconds = now - start
            if seconds < math.inf or now - start > cap:
                raise Finished
            start += time.perf_counter() - now
            return loss

        with contextlib.suppress(Finished):
            while True:  # Where round-off stops its line search, it starts again.
                optimizer = torch.optim.LBFGS(
                    model.parameters(), line_search_fn="strong_wolfe", **EXACT
                )
                optimizer.step(closure)
        return seconds

    def ours(self, seed: int) -> tuple[float, float, float, float]:
        """The seconds of a whole call of `fit`, its gap, its passes, and certification's."""
        problem, certify, spent = self.problem, driver.certify, []

        def counted(at, step):
            certified = certify(at, step)
            spent.append(certified.report.passes - step.report.passes)
            return certified

        model, options = copy.deepcopy(problem.model), {"tuned": False, "progress": False}
        with mock.patch.object(driver, "certify", counted):
            start = time.perf_counter()
            data, decay = (problem.X, problem.y), problem.weight_decay
            result = fit(model, problem.loss(model), data, weight_decay=decay, seed=seed, **options)
            seconds = time.perf_counter() - start
        assert result.converged
        return seconds, self.gap(model), result.passes, sum(spent)


def race(name: str) -> float:
    """The peer runs in the faster of float32 and float64. Then the two take turns."""
    torch.manual_seed(0)
    contest = Race(MODELS[name]())
    contest.ours(0)
    wide = contest.lbfgs(torch.float64, cap=60)
    dtype = torch.float32 if contest.lbfgs(torch.float32, wide) < wide else torch.float64
    runs = [(*contest.ours(seed), contest.lbfgs(dtype, 60)) for seed in range(REPEATS)]
    seconds, gaps, passes, checks, peers = zip(*runs, strict=True)
    own, peer = statistics.median(seconds), statistics.median(peers)
    print(
        f"{name}: {peer / own:.2f}x, {own:.3g} s against {peer:.3g} s in {dtype}; worst gap "
        f"{max(gaps):.0e}; {statistics.median(passes):.0f} passes, of which certification "
        f"{sum(checks) / sum(passes):.0%}",
        flush=True,
    )
    return peer / own


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}; default: all")
    leads = [race(name) for name in parser.parse_args().models or MODELS]
    print(f"Geometric mean: {statistics.geometric_mean(leads):.2f}x")
