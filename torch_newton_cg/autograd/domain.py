"""Trial points outside the domain of a loss."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch

from ..data.shards import Ranks

Value = TypeVar("Value")

# What `cholesky`, `torch.distributions`, `binary_cross_entropy` and `math` raise for bad values.
DOMAIN_ERRORS = (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError)


def value_or_nan(evaluate: Callable[[], Value], nan: Value, ranks: Ranks) -> Value:
    """`evaluate()`, or `nan` if it refuses the point, so that the line search tries a shorter step.

    An error that does not repeat is not the point's fault, and is raised. So is any error in a
    distributed run, where the other ranks may be waiting in a collective.
    """
    try:
        return evaluate()
    except DOMAIN_ERRORS as error:
        if ranks.count > 1 or isinstance(error, torch.OutOfMemoryError):
            raise
        try:
            evaluate()
        except DOMAIN_ERRORS:
            return nan
        raise
