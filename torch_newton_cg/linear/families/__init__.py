"""The losses that take the tuned path. Each file defines one `FAMILY`."""

from importlib import import_module

from .base import Family

_MODULES = ("logistic", "poisson", "softmax", "squared")
_ALL: list[Family] = [import_module(f".{name}", __name__).FAMILY for name in _MODULES]

#: Each family, under the torch function that identifies it.
FAMILIES = {family.function: family for family in _ALL}
TARGET_CHECKS = {call: check for family in _ALL for call, check in family.target_checks.items()}
