"""Compare NewtonCG with tuned peers. `docs/benchmarks.md` describes the measure.

python -m benchmarks.training --equal-steps --against bare adams_lr   # the whole suite
python -m benchmarks.training gpt mlp --against bare closure          # races in equal time
"""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

import torch

from . import results, runs
from .contestants import CONTESTANTS
from .loop import Training, race
from .task import Measure
from .tasks import FIRST, SUITE, TASKS


def in_equal_steps(name: str, seed: int, rates: dict[str, float], data_dir: Path) -> None:
    pacer, *others = rates
    found = {peer: runs.remembered(name, data_dir, peer, rates[peer], seed) for peer in rates}
    measure = runs.load(name, data_dir).measure
    for peer in others:
        own, theirs = found[peer], found[pacer]
        result = {"score": runs.compared(measure, own, theirs), "measure": measure.name}
        if "forgetting" in own:
            result["forgetting"] = own["forgetting"] / theirs["forgetting"]
        results.save("steps", name, peer, seed, result | {"rate": rates[peer]})


def in_equal_time(name: str, seed: int, rates: dict[str, float], data_dir: Path) -> None:
    task = runs.load(name, data_dir)
    if task.measure is not Measure.LOSS:
        return print(f"{name} is not judged by a held-out loss, so it is not raced.")
    for peer, rate in rates.items():  # torch's first calls are slow.
        Training(task, CONTESTANTS[peer], rate, seed).step(0.5)
    pacer, *others = (Training(task, CONTESTANTS[peer], rates[peer], seed) for peer in rates)
    race(pacer, others)
    loss, step_time = pacer.judged(), pacer.seconds / pacer.steps
    for peer, run in zip(list(rates)[1:], others, strict=True):
        result = {"score": run.judged() / loss, "measure": "LOSS", "rate": rates[peer]}
        cost = run.seconds / run.steps / step_time
        results.save("time", name, peer, seed, result | {"step_cost": cost})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}")
    parser.add_argument("--pacer", choices=CONTESTANTS, default="adam")
    parser.add_argument("--against", nargs="*", choices=CONTESTANTS, default=["bare", "closure"])
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--equal-steps", action="store_true", help="in place of equal time")
    parser.add_argument("--data-dir", type=Path, default=Path("data"))
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(TASKS):
        parser.error(f"unknown tasks {sorted(unknown)}; choose from {list(TASKS)}")
    torch.set_num_threads(1)
    runs.FOLDER.mkdir(parents=True, exist_ok=True)
    compare, default = (in_equal_steps, SUITE) if options.equal_steps else (in_equal_time, FIRST)
    for name, seed in itertools.product(options.tasks or default, options.seeds):
        peers = [options.pacer, *options.against]
        rates = {peer: runs.rate_of(name, options.data_dir, peer) for peer in peers}
        compare(name, seed, rates, options.data_dir)
    print(results.table("steps" if options.equal_steps else "time"))


if __name__ == "__main__":
    main()
