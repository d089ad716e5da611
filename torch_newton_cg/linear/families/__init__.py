"""The losses whose derivatives we know in closed form. Each file lists its `FAMILIES`."""

from importlib import import_module

from .base import Family

_MODULES = (
    "hinge",
    "huber",
    "logistic",
    "negative_binomial",
    "poisson",
    "softmax",
    "squared",
    "tweedie",
)
_ALL: list[Family] = [f for name in _MODULES for f in import_module(f".{name}", __name__).FAMILIES]

#: Each family, under the function that identifies it.
FAMILIES = {family.function: family for family in _ALL}
TARGET_CHECKS = {call: check for family in _ALL for call, check in family.target_checks.items()}
