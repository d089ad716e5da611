"""Checks of options, made when a part is constructed."""

from __future__ import annotations

import math
import os
import re
from numbers import Integral, Real
from typing import Any


def check_fraction(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must lie strictly between 0 and 1, but is {value!r}.")


def check_positive(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a finite number above 0, but is {value!r}.")


def check_non_negative(name: str, value: object) -> None:
    if not (isinstance(value, (float, Real)) and 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be a finite number, 0 or more, but is {value!r}.")


def local_path(name: str, path: Any) -> Any:
    """The path with any `~` expanded. Whatever is no path is returned as it is."""
    if not isinstance(path, str | os.PathLike):
        return path
    # `pathlib` shortens the two slashes of a URL to one. A single letter is a Windows drive.
    if re.match(r"[\w+.:-]{2,}:/", os.fspath(path)):
        raise ValueError(
            f"{name} is the URL {os.fspath(path)!r}, but only local paths can be written. Use a "
            "local or mounted folder, and copy it afterwards."
        )
    return os.path.expanduser(path)


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not (isinstance(value, Integral) and int(value) >= least):
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
