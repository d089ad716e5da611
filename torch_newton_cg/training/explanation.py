"""The words of `FitResult.explain()`."""

from __future__ import annotations

import bisect
import itertools

from torch import Tensor

from ..core.report import Status

MOST_LISTED = 12
SOLVERS = {
    "default": "line-search Newton-CG with our default parts",
    "parts": "line-search Newton-CG with the parts that were named",
    "paper": "Algorithm 5.1 of the paper",
    "l1": "proximal Newton on a working set, for the L1 penalty",
}


def listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_LISTED]) + ", ..." * (len(names) > MOST_LISTED)


def growing(names: list[str]) -> str:
    return f"These grow without bound: {listed(names)}." if names else ""


def names_of(entries: list[int], parameters: dict[str, Tensor]) -> list[str]:
    """For entries of the flat parameters. Those of one column of a matrix share a name."""
    named, names = list(parameters.items()), []
    starts = [0, *itertools.accumulate(p.numel() for _, p in named)]
    for entry in entries:
        place = bisect.bisect(starts, entry) - 1
        (name, parameter), offset = named[place], entry - starts[place]
        if parameter.ndim == 2 and parameter.shape[1] == 1 < len(parameter):
            name = f"row {offset} of {name}"
        elif parameter.ndim == 2:
            name = f"column {offset % parameter.shape[1]} of {name}"
        elif parameter.ndim == 1 and len(parameter) > 1:
            name = f"entry {offset} of {name}"
        names.append(name)
    return list(dict.fromkeys(names))


def evidence_for(status: Status, evidence: str, names: list[str]) -> str:
    budgets = Status.MAX_ITER, Status.MAX_PASSES
    if names and all(name.endswith("bias") for name in names):
        evidence += " weight_decay covers a bias only with penalize_bias=True."
    return "" if status in budgets else f"{evidence} {growing(names)}".strip()
