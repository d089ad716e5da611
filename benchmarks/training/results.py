"""The races' results, kept on disk so that a table can be filled in several sittings."""

from __future__ import annotations

import json
import statistics
from collections import defaultdict

from ..workloads import CACHE
from .contestants import CONTESTANTS
from .loop import Training
from .tasks import MAIN, TASKS

FOLDER = CACHE / "training"


def save(task: str, seed: int, runs: dict[str, Training], rates: dict[str, float]) -> None:
    """The first run is the pacer, and the others' figures are ratios to its."""
    (pacer_name, pacer), *others = runs.items()
    loss, step_time = pacer.held_out_loss(), pacer.seconds / pacer.steps
    for name, run in others:
        result = {
            "ratio": run.held_out_loss() / loss,
            "step_cost": run.seconds / run.steps / step_time,
            "rate": rates[name],
            "pacer": {"name": pacer_name, "loss": loss, "rate": rates[pacer_name]},
        }
        (FOLDER / f"race-{task}-{name}-{seed}.json").write_text(json.dumps(result))
        print(task, name, seed, result, flush=True)


def medians(key: str = "ratio") -> dict[str, dict[str, float]]:
    """By contestant and then by task, over the seeds."""
    found: dict = defaultdict(dict)
    for name in CONTESTANTS:
        for task in TASKS:
            files = FOLDER.glob(f"race-{task}-{name}-*.json")
            if values := [json.loads(file.read_text())[key] for file in files]:
                found[name][task] = statistics.median(values)
    return found


def table() -> str:
    """Held-out loss over the pacer's, and in brackets the time of a step over the pacer's."""
    ratios, costs, main = medians(), medians("step_cost"), [task.__name__ for task in MAIN]
    rows = [["Task", *ratios], ["---"] * (len(ratios) + 1)]
    for task in TASKS:
        cells = [
            f"{own[task]:.3f} ({costs[name][task]:.1f})" if task in own else ""
            for name, own in ratios.items()
        ]
        rows += [[task, *cells]] if any(cells) else []
    means = [
        f"{statistics.geometric_mean(map(own.get, main)):.3f}" if own.keys() >= set(main) else ""
        for own in ratios.values()
    ]
    rows.append(["Geometric mean of the first 7", *means])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
