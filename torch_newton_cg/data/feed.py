"""How a batch is handed to the model: as a copy on its device, and converted only if it must be."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .batch import Batch, map_tensors, tensors_in

Conversion = Callable[[Tensor, Tensor], Tensor]
"""`(tensor, parameter)`: the tensor as it goes to a model with such parameters."""


def unchanged(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like.device)


def floats_cast(tensor: Tensor, like: Tensor) -> Tensor:
    return all_cast(tensor, like) if tensor.is_floating_point() else tensor.to(like.device)


def lengths_kept(tensor: Tensor, like: Tensor) -> Tensor:
    """`pack_padded_sequence` wants the lengths on the CPU."""
    is_lengths = tensor.ndim == 1 and not tensor.is_floating_point()
    return tensor if is_lengths else floats_cast(tensor, like)


def as_labels(tensor: Tensor, like: Tensor) -> Tensor:
    return floats_cast(tensor if tensor.is_floating_point() else tensor.long(), like)


def whole_numbers(tensor: Tensor, like: Tensor) -> Tensor:
    """Class labels that a table has stored as floats."""
    if tensor.is_floating_point() and (wrong := tensor[tensor.frac() != 0]).numel():
        raise TypeError(f"Class labels must be whole numbers, but one is {wrong[0].item():g}.")
    return tensor.long().to(like.device)


def all_cast(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like.dtype).to(like.device)


# The first of each list with which the model, or the loss, runs is used.
FOR_INPUTS = (unchanged, floats_cast, lengths_kept, as_labels, all_cast)
FOR_TARGETS = (unchanged, floats_cast, as_labels, all_cast, whole_numbers)


@dataclass(frozen=True)
class Feed:
    like: Tensor
    inputs: Conversion = unchanged
    target: Conversion = unchanged

    @property
    def is_plain(self) -> bool:
        return self.inputs is self.target is unchanged

    def __call__(self, batch: Batch) -> Batch:
        inputs = self.converted(batch.inputs, self.inputs)
        return replace(batch, inputs=inputs, target=self.converted(batch.target, self.target))

    def converted(self, tree: Any, conversion: Conversion) -> Any:
        """Always a copy, since a model may change its batch in place."""

        def copied(tensor: Tensor) -> Tensor:
            result = conversion(tensor, self.like)
            return result.clone() if result is tensor else result

        return map_tensors(copied, tree)

    def first_that_runs(
        self, tree: Any, conversions: Sequence[Conversion], run: Callable[[Any], Any]
    ) -> tuple[Conversion, Any]:
        """The conversion and its result. If none runs, the error is the one for `floats_cast`."""
        errors: dict[Any, Exception] = {}
        shown: Any = None
        for conversion in conversions:
            outcome: Any = conversion
            try:
                given = self.converted(tree, conversion)
                outcome = tuple((t.dtype, t.device) for t in tensors_in(given))
                if outcome not in errors:
                    return conversion, run(given)
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, TypeError) as error:
                errors[outcome] = error
            shown = outcome if conversion is floats_cast else shown
        raise errors[shown]
