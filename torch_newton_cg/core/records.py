"""Records in their saved form: plain containers, numbers, strings and tensors.

`torch.load` refuses classes by default, so a record is saved as a dict that names its class.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from enum import Enum
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .devices import wide_device

Class = TypeVar("Class", bound=type)
Record = TypeVar("Record")

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def saved_as(name: str) -> Callable[[Class], Class]:
    """Let a dataclass be saved. The name and the class's fields become part of the format."""

    def register(record_class: Class) -> Class:
        _CLASSES[name], _NAMES[record_class] = record_class, name
        return record_class

    return register


def changed(record: Record, **changes: Any) -> Record:
    """`dataclasses.replace` in a fifth of the time, for records that change at each batch step."""
    new = object.__new__(type(record))
    vars(new).update(vars(record), **changes)
    return new


def encode(value: Any) -> Any:
    """An object that cannot be saved, such as a user's own preconditioner, becomes None."""
    if isinstance(value, Enum):
        return {"class": _NAMES[type(value)], "name": value.name}
    if type(value) in _NAMES:
        entries = {item.name: encode(getattr(value, item.name)) for item in fields(value)}
        return {"class": _NAMES[type(value)], **entries}
    if isinstance(value, list):
        return list(map(encode, value))
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, Tensor | bool | int | float | str) else None


def decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        record_class = _CLASSES[value["class"]]
        entries = {key: decode(item, device) for key, item in value.items() if key != "class"}
        is_enum = issubclass(record_class, Enum)
        return record_class(entries["name"]) if is_enum else record_class(**entries)
    if isinstance(value, list):
        return [decode(item, device) for item in value]
    if not isinstance(value, Tensor):
        return value
    is_wide = value.dtype == torch.float64
    return value.to(wide_device(torch.empty(0, device=device)) if is_wide else device)
