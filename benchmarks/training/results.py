"""The comparisons' results, kept on disk so that a table can be filled in several sittings."""

from __future__ import annotations

import itertools
import json
import math
import statistics
from typing import Literal

from .contestants import CONTESTANTS
from .runs import FOLDER
from .tasks import FIRST, PRETRAINED, SET_ASIDE, TASKS, TUNED_ON

Equal = Literal["steps", "time"]
SHARES = ("bare", "bare_60", "bare_35")
GROUPS = {"the first seven": FIRST, "those tuned on": TUNED_ON, "those set aside": SET_ASIDE}


def save(equal: Equal, task: str, contestant: str, seed: int, result: dict) -> None:
    (FOLDER / f"{equal}-{task}-{contestant}-{seed}.json").write_text(json.dumps(result))
    print(task, contestant, seed, result, flush=True)


def load(equal: Equal) -> dict[str, dict[str, list[dict]]]:
    """By contestant and then by task, a result for each seed."""
    found: dict = {}
    for name in CONTESTANTS:
        for task in TASKS:
            if files := list(FOLDER.glob(f"{equal}-{task}-{name}-*.json")):
                found.setdefault(name, {})[task] = [json.loads(file.read_text()) for file in files]
    return found


def median(seeds: list[dict], key: str = "score") -> float:
    return statistics.median(result[key] for result in seeds)


def _cell(seeds: list[dict]) -> str:
    """The median, in bold if it loses, and in brackets the worst seed."""
    form, tie = ("+.1f", 0) if seeds[0]["measure"] == "POINTS" else (".3f", 1)
    scores = median(seeds), max(result["score"] for result in seeds)
    middle, worst = (format(score, form).replace("inf", "never") for score in scores)
    cell = f"**{middle}**" if scores[0] > tie else middle
    cell += f" ({worst})" if len(seeds) > 1 else ""
    for key, label in (("forgetting", "old task"), ("step_cost", "step")):
        cell += f", {label} {median(seeds, key):.2f}" if key in seeds[0] else ""
    return cell


def _mean(own: dict[str, list[dict]], tasks: dict) -> str:
    """Of the tasks that are judged by a ratio of losses."""
    if not own.keys() >= tasks.keys():
        return ""
    ratios = [median(own[task]) for task in tasks if own[task][0]["measure"] == "LOSS"]
    return f"{statistics.geometric_mean(ratios):.3f}"


def time_share(scores: dict[float, float]) -> float:
    """The share of Adam's time in which we reach its loss, from our scores at several shares.

    It is interpolated in logarithms, and not below the least share. If we lose with all of the
    time, it is extrapolated, up to 2.
    """
    points = sorted((math.log(share), math.log(score)) for share, score in scores.items())
    if points[0][1] <= 0:
        return min(scores)
    pairs = list(itertools.pairwise(points))
    (x0, y0), (x1, y1) = next((pair for pair in pairs if pair[1][1] <= 0), pairs[-1])
    return math.exp(min(x0 + (x1 - x0) * y0 / (y0 - y1), math.log(2))) if y0 > y1 else 2.0


def _time_shares(found: dict[str, dict[str, list[dict]]]) -> dict[str, float]:
    racers = [found.get(name, {}) for name in SHARES]
    shares = [CONTESTANTS[name].time for name in SHARES]
    return {
        task: time_share({s: median(own[task]) for s, own in zip(shares, racers, strict=True)})
        for task in TASKS
        if task not in PRETRAINED and all(task in own for own in racers)
    }


def table(equal: Equal) -> str:
    found = load(equal)
    rows = [["Task", *found]]
    for task in TASKS:
        rows.append([task, *(_cell(own[task]) if task in own else "" for own in found.values())])
    for label, tasks in GROUPS.items():
        rows.append([f"Geometric mean of {label}", *(_mean(own, tasks) for own in found.values())])
    if equal == "time" and (shares := _time_shares(found)):
        mean = statistics.geometric_mean(shares.values())
        rows.append(["Geometric mean from scratch", *[""] * len(found)])
        shares |= {rows[-1][0]: mean}
        rows[0].append("Share of Adam's time")
        for row in rows[1:]:
            row.append(f"{shares[row[0]]:.2f}" if row[0] in shares else "")
    rows.insert(1, ["---"] * len(rows[0]))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows if any(row[1:]))
