"""One batch: which part of it is the model's input, and which the target."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

TARGET_KEYS = ("labels", "label", "targets", "target", "y")


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """Apply `function` to every tensor in nested tuples, lists and mappings."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: map_tensors(function, value) for key, value in tree.items()}
    if isinstance(tree, torch.nn.utils.rnn.PackedSequence):  # Its batch sizes stay on the CPU.
        return tree._replace(data=function(tree.data))
    if isinstance(tree, tuple | list):
        items = [map_tensors(function, item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return tree


def tensors_in(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, Mapping | tuple | list):
        for item in tree.values() if isinstance(tree, Mapping) else tree:
            yield from tensors_in(item)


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
            collated = (
                {name: value for name, value in collated.items() if name != key},
                collated[key],
            )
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

    def like(self, parameter: Tensor) -> Batch:
        """On the parameter's device, with floating-point numbers in its dtype."""
        return self.map(lambda t: t.to(parameter if t.is_floating_point() else parameter.device))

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
