"""Runs of a task's full number of steps, and the search for a peer's best rate.

They are seeded, so a peer's are kept on disk and made only once.
"""

from __future__ import annotations

import functools
import json
from pathlib import Path

from ..workloads import CACHE
from .contestants import CONTESTANTS
from .loop import Training
from .task import Measure, Task
from .tasks import TASKS

FOLDER = CACHE / "training"
RATE_STEP = 3.0
# A loss that falls by orders of magnitude is judged this often, and on to twice the task's steps.
CHECKS, LONGEST = 40, 2


@functools.lru_cache(maxsize=1)
def load(name: str, data_dir: Path) -> Task:
    return TASKS[name](data_dir)


def outcome(run: Training) -> dict:
    """Train to the end. `curve` has the judge's values at even distances."""
    if run.task.measure is Measure.STEPS:
        curve = [run.run_steps(k / CHECKS).judged() for k in range(1, LONGEST * CHECKS + 1)]
        return {"value": curve[CHECKS - 1], "curve": curve}
    found = {"value": run.run_steps().judged()}
    return found | ({"forgetting": run.judged(run.task.forgetting)} if run.task.forgetting else {})


def remembered(name: str, data_dir: Path, contestant: str, rate: float, seed: int) -> dict:
    path = FOLDER / f"run-{name}-{contestant}-{rate:.2g}-{seed}.json"
    if not (path.exists() and CONTESTANTS[contestant].is_peer):
        found = outcome(Training(load(name, data_dir), CONTESTANTS[contestant], rate, seed))
        path.write_text(json.dumps(found))
    return json.loads(path.read_text())


def rate_of(name: str, data_dir: Path, contestant: str) -> float:
    """A tuned rate is walked in steps of 3 until both neighbours are worse, on seed 0."""
    rate = CONTESTANTS[contestant].rate
    if rate != "tuned":
        return rate_of(name, data_dir, rate) if isinstance(rate, str) else rate

    def value(rate: float) -> float:
        return remembered(name, data_dir, contestant, float(f"{rate:.2g}"), 0)["value"]

    rate = load(name, data_dir).rate if contestant == "adam" else rate_of(name, data_dir, "adam")
    for factor in (1 / RATE_STEP, RATE_STEP):
        while value(rate * factor) < value(rate):
            rate *= factor
    return float(f"{rate:.2g}")


def compared(measure: Measure, own: dict, pacer: dict) -> float:
    """A ratio of losses or of steps, or a difference in points. Lower is better."""
    if measure is Measure.POINTS:
        return own["value"] - pacer["value"]
    if measure is Measure.LOSS:
        return own["value"] / pacer["value"]
    reached = (k for k, value in enumerate(own["curve"], start=1) if value <= pacer["value"])
    return next(reached, float("inf")) / CHECKS
