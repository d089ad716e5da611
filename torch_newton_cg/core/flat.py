"""A list of parameters, seen as one flat vector."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from .devices import wide_device


class FlatParameters:
    """The vector has the widest of the parameters' dtypes."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = list(tensors)
        self.sizes = [tensor.numel() for tensor in self.tensors]
        self.eps = max(torch.finfo(tensor.dtype).eps for tensor in self.tensors)

    def read(self) -> Tensor:
        return self.join(tensor.detach() for tensor in self.tensors)

    @torch.no_grad()
    def write(self, vector: Tensor, tracked: bool = True) -> None:
        for tensor, piece in zip(self.tensors, self.split(vector), strict=True):
            (tensor if tracked else tensor.data).copy_(piece)

    @contextmanager
    def holding(self, vector: Tensor, current: Tensor) -> Iterator[None]:
        """Hold `vector` for a while. Autograd is not told, so graphs made at `current` survive."""
        if vector is current:
            yield
            return
        try:
            self.write(vector, tracked=False)
            yield
        finally:
            self.write(current, tracked=False)

    def split(self, vector: Tensor) -> list[Tensor]:
        pairs = zip(vector.split(self.sizes), self.tensors, strict=True)
        return [piece.view(tensor.shape).to(tensor.dtype) for piece, tensor in pairs]

    def join(self, pieces: Iterable[Tensor | None]) -> Tensor:
        """One piece for each parameter. None stands for zeros, and sparse pieces become dense."""
        pairs = zip(pieces, self.tensors, strict=True)
        dense = [torch.zeros_like(like) if p is None else p for p, like in pairs]
        return torch.cat(
            [(p if p.layout is torch.strided else p.to_dense()).reshape(-1) for p in dense]
        )

    def unmasked(self) -> Tensor:
        """0 where a hook zeroes the gradient. A derivative in itself passes a tensor's hooks."""
        ones = [torch.ones_like(tensor) for tensor in self.tensors]
        kept = self.join(torch.autograd.grad(self.tensors, self.tensors, ones))
        return (kept != 0).to(kept.dtype)

    def spread(self, numbers: Iterable[float]) -> Tensor:
        """One number for each parameter, repeated over its entries."""
        triples = zip(self.tensors, self.sizes, numbers, strict=True)
        return self.join(tensor.new_full((size,), number) for tensor, size, number in triples)

    def stored_at(self, entries: list[int]) -> list[int]:
        """Where these entries of the vector lie among those of the tensors, counted in turn."""
        return entries


def set_gradients(
    parameters: Sequence[Tensor], gradients: Sequence[Tensor | None] | None = None
) -> None:
    for p, gradient in zip(parameters, gradients or [None] * len(parameters), strict=True):
        p.grad = gradient


def wide_sum(tensor: Tensor) -> float:
    """A sum in float64, which not every device has."""
    return float(tensor.to(wide_device(tensor)).sum(dtype=torch.float64))
