"""The keywords that `fit` and `fit_path` pass on."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from ..optimizer.newton_cg import NewtonCG
from ..optimizer.problem import FiniteSum

PROBLEM_OPTIONS = frozenset(inspect.signature(FiniteSum).parameters) - {"model", "loss_fn", "data"}
OPTIMIZER_OPTIONS = frozenset(inspect.signature(NewtonCG).parameters) - {"params"}


def check_keywords(
    function: Callable[..., Any], given: Iterable[str], others: Iterable[str] = ()
) -> None:
    """The error names the function that the user has called."""
    own = (
        name
        for name, p in inspect.signature(function).parameters.items()
        if p.kind is p.KEYWORD_ONLY
    )
    known = {*own, *others, *PROBLEM_OPTIONS, *OPTIMIZER_OPTIONS}
    for name in sorted(set(given) - known):
        close = difflib.get_close_matches(name, sorted(known), 1, cutoff=0.7)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}.{hint}")
