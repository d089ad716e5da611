"""One batch: which part of it is the model's input, and which the target."""

from __future__ import annotations

import copy
import math
import zlib
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

TARGET_KEYS = ("labels", "label", "targets", "target", "y")
CRC_NUMBERS = 2**20  # A checksum copies this many elements at a time.


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """Apply `function` to every tensor in nested containers, which keep their classes."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, PackedSequence):  # Its batch sizes stay on the CPU.
        data, sizes, *orders = tree
        return PackedSequence(function(data), sizes, *map_tensors(function, orders))
    if isinstance(tree, tuple | list):
        items = [map_tensors(function, item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, Mapping):
        mapped = _editable(tree)
        for key, value in tree.items():
            mapped[key] = map_tensors(function, value)
        return mapped
    if attributes := _attributes(tree):
        tree = copy.copy(tree)
        for name, value in attributes.items():
            object.__setattr__(tree, name, map_tensors(function, value))
    return tree


def tensors_in(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
        return
    if not isinstance(tree, tuple | list):
        tree = (tree if isinstance(tree, Mapping) else _attributes(tree)).values()
    for item in tree:
        yield from tensors_in(item)


def _editable(mapping: Mapping[Any, Any]) -> MutableMapping[Any, Any]:
    """A copy. Only for these classes is it certain that a copy shares no entries."""
    return copy.copy(mapping) if isinstance(mapping, dict | UserDict) else dict(mapping)


def _attributes(item: Any) -> dict[str, Any]:
    """Those of a dataclass, or of any other plain object that holds a tensor."""
    if is_dataclass(item) and not isinstance(item, type):
        return {field.name: getattr(item, field.name) for field in fields(item)}
    attributes = {} if callable(item) else getattr(item, "__dict__", {})
    return attributes if any(isinstance(a, Tensor) for a in attributes.values()) else {}


def checksum(tree: Any, most: float = math.inf) -> int:
    """A CRC of the tensors' entries. Of one with over `most`, it reads evenly spaced rows."""
    crc = 0
    for tensor in tensors_in(tree):
        tensor = torch.atleast_1d(tensor if tensor.layout == torch.strided else tensor.values())
        rows = tensor.detach()[:: max(int(tensor.numel() // most), 1)]
        for piece in rows.split(max(CRC_NUMBERS * len(rows) // max(rows.numel(), 1), 1)):
            if piece.numel():
                packed = piece.cpu().flatten().clone(memory_format=torch.contiguous_format)
                crc = zlib.crc32(packed.view(torch.uint8).numpy().data, crc)
    return crc


@dataclass(frozen=True)
class Batch:
    """`size` rows of the model's arguments and of the target."""

    inputs: tuple[Any, ...]
    target: Any
    size: int
    target_was_named: bool = False

    @classmethod
    def parse(cls, collated: Any, size: int | None = None) -> Batch:
        """Read `(*inputs, target)`, or a dict with one of `TARGET_KEYS`."""
        named = isinstance(collated, Mapping)
        if named:
            key = next((key for key in TARGET_KEYS if key in collated), None)
            if key is None:
                raise ValueError(
                    f"A batch has the keys {list(collated)}, and none of them names the target. "
                    f"Call it one of {TARGET_KEYS}, or collate to (inputs, target)."
                )
            rest = _editable(collated)
            collated = rest, rest.pop(key)
        if not isinstance(collated, tuple | list) or len(collated) < 2:
            raise ValueError(
                f"A batch must be (inputs, target) or a dict, but this {type(collated).__name__} "
                "holds no target. Have the data set or its collate_fn return both."
            )
        *inputs, target = collated
        if size is None:
            size = next((len(tensor) for tensor in tensors_in(target) if tensor.ndim), 0)
        return cls(tuple(inputs), target, size, named)

    @property
    def nbytes(self) -> int:
        tensors = tensors_in((self.inputs, self.target))
        return sum((t if t.layout == torch.strided else t.values()).nbytes for t in tensors)

    def map(self, function: Callable[[Tensor], Tensor], size: int | None = None) -> Batch:
        inputs, target = map_tensors(function, (self.inputs, self.target))
        return Batch(inputs, target, self.size if size is None else size, self.target_was_named)

    def through(self, model: Callable[..., Any], keywords: frozenset[str] | None) -> Any:
        """Call the model. A dict becomes keyword arguments if `keywords` (None: any) allows it."""
        if len(self.inputs) == 1 and isinstance(self.inputs[0], Mapping):
            named = self.inputs[0]
            if keywords is None or keywords.issuperset(named):
                return model(**named)
            if len(named) == 1 and self.target_was_named:
                return model(*named.values())
        return model(*self.inputs)


def numbered(batches: Iterable[Batch], start: int = 0) -> Iterator[tuple[int, Batch]]:
    """Each batch with the number of its first row."""
    for batch in batches:
        yield start, batch
        start += batch.size
