"""Race NewtonCG against tuned peers. `docs/benchmarks.md` describes the measure.

python -m benchmarks.training gpt mlp --against bare closure --seeds 0 1 2
"""

from __future__ import annotations

import argparse
import functools
import json
from pathlib import Path

import torch

from . import results
from .contestants import CONTESTANTS
from .loop import Training, race
from .tasks import MAIN, TASKS, Task

RATE_STEP = 3.0


def best_rate(name: str, task: Task, peer: str, is_pacer: bool = True) -> float:
    """Walk in steps of 3 until both neighbours are worse, on seed 0. The losses are remembered."""
    contestant = CONTESTANTS[peer]
    if not contestant.tuned:
        return 0.0
    path = results.FOLDER / f"rates-{name}-{peer}.json"
    losses = json.loads(path.read_text()) if path.exists() else {}

    def loss(rate: float) -> float:
        if (key := f"{rate:.2g}") not in losses:
            run = Training(task, contestant, float(key), 0)
            losses[key] = (run.run_steps() if is_pacer else run.run_for(budget())).held_out_loss()
            path.write_text(json.dumps(losses))
        return losses[key]

    @functools.cache
    def budget() -> float:
        return 20 * Training(task, CONTESTANTS["adam"], task.rate, 0).run_steps(1 / 20).seconds

    rate = task.rate if contestant.scheduled else task.rate / RATE_STEP
    for factor in (1 / RATE_STEP, RATE_STEP):
        while loss(rate * factor) < loss(rate):
            rate *= factor
    return float(f"{rate:.2g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}; default: the first 7")
    parser.add_argument("--pacer", choices=CONTESTANTS, default="adam")
    parser.add_argument("--against", nargs="*", choices=CONTESTANTS, default=["bare", "closure"])
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--equal-steps", action="store_true", help="in place of equal time")
    parser.add_argument("--data-dir", type=Path, default=Path("data"))
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(TASKS):
        parser.error(f"unknown tasks {sorted(unknown)}; choose from {list(TASKS)}")
    torch.set_num_threads(1)
    results.FOLDER.mkdir(parents=True, exist_ok=True)
    for name in options.tasks or [task.__name__ for task in MAIN]:
        task, names = TASKS[name](options.data_dir), [options.pacer, *options.against]
        rates = {peer: best_rate(name, task, peer, peer == options.pacer) for peer in names}
        for seed in options.seeds:
            runs = {peer: Training(task, CONTESTANTS[peer], rates[peer], seed) for peer in names}
            pacer, *others = runs.values()
            if options.equal_steps:
                for run in runs.values():
                    run.run_steps()
            else:
                race(pacer, others)
            results.save(name, seed, runs, rates)
    print(results.table())


if __name__ == "__main__":
    main()
