"""Rows spread over the ranks of a process group. Without a group there is a single rank."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

# Up to this many elements on all ranks together, a reduction is limited by latency. So each rank
# sends its tensor to all others, which takes one round, and reduces them locally.
GATHERED_NUMBERS = 2**16
# A rank that sleeps in a collective can take milliseconds to wake, so it polls for this long first.
POLLING_SECONDS = 0.05


def _finish(work: Any, buffer: Tensor) -> None:
    if buffer.is_cpu and hasattr(os, "sched_yield"):
        end = time.perf_counter() + POLLING_SECONDS
        while not work.is_completed() and time.perf_counter() < end:
            os.sched_yield()
    work.wait()


class Ranks:
    """The collectives that the oracles need. Every rank gets bit for bit the same result."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.count = 1 if group is None else dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("This process is not a member of process_group.")

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "SUM")

    def total(self, *numbers: float) -> list[float]:
        if self.count == 1:
            return list(numbers)
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def max(self, number: float) -> float:
        if self.count == 1:
            return number
        own = torch.tensor([number], dtype=torch.float64, device="cpu")
        return float(self._reduce(own, "MAX"))

    def gather(self, value: Any) -> list[Any]:
        """Each rank's value. It is pickled, so this is for small or infrequent messages."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value, self.group)
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on one rank, raise on all. The block must not call a collective."""
        try:
            yield
        except Exception as error:
            self.gather(f"Rank {self.rank} failed with {type(error).__name__}: {error}")
            raise
        for message in filter(None, self.gather(None)):
            raise RuntimeError(message)

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's tensor."""
        if self.count == 1:
            return tensor
        buffer = self._buffer(tensor)
        _finish(self._broadcast(buffer, 0), buffer)
        return buffer.to(tensor.device)

    def share_out(self, stack: Tensor, work: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """Sum `stack` over the ranks, and have each rank apply `work(part, span)` to one slice.

        Every rank gets the whole result, which has the shape of `stack`. `stack` is overwritten.
        """
        if not 1 < self.count <= len(stack) or needs_gpu(self.group, stack):
            return work(self.sum(stack), slice(None))
        stack = stack.contiguous()
        parts = stack.tensor_split(self.count)
        sizes, own = [len(part) for part in parts], parts[self.rank]
        pieces = own.new_empty(self.count * len(own), *own.shape[1:])
        exchange = dist.all_to_all_single(
            pieces, stack, [len(own)] * self.count, sizes, self.group, async_op=True
        )
        _finish(exchange, stack)
        start = sum(sizes[: self.rank])
        total = functools.reduce(Tensor.add_, pieces.split(len(own)))
        own.copy_(work(total, slice(start, start + len(own))))
        for sent in [self._broadcast(part, owner) for owner, part in enumerate(parts)]:
            _finish(sent, stack)
        return stack

    def _broadcast(self, buffer: Tensor, owner: int) -> Any:
        source = dist.get_global_rank(self.group, owner)
        return dist.broadcast(buffer, source, self.group, async_op=True)

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        if self.count == 1:
            return tensor
        buffer = self._buffer(tensor)
        if buffer.numel() * self.count > GATHERED_NUMBERS:
            op = getattr(dist.ReduceOp, operation)
            _finish(dist.all_reduce(buffer, op, self.group, async_op=True), buffer)
            return buffer.to(tensor.device)
        copies = torch.stack([buffer] * self.count)
        pieces = torch.empty_like(copies)
        _finish(dist.all_to_all_single(pieces, copies, group=self.group, async_op=True), buffer)
        combine = torch.add if operation == "SUM" else torch.maximum
        return functools.reduce(combine, pieces).to(tensor.device)

    def _buffer(self, tensor: Tensor) -> Tensor:
        if needs_gpu(self.group, tensor):
            return tensor.contiguous().cuda()
        return tensor.clone(memory_format=torch.contiguous_format)


def needs_gpu(group: Any, tensor: Tensor) -> bool:
    """Whether the tensor must be copied to a GPU for a collective of this group."""
    return tensor.is_cpu and dist.get_backend(group) == "nccl"


class Shard:
    """This rank's `length` rows, which follow those of the ranks before it."""

    def __init__(self, ranks: Ranks, length: int) -> None:
        lengths = ranks.gather(length)
        self.ranks, self.length = ranks, length
        self.offset, self.total = sum(lengths[: ranks.rank]), sum(lengths)
        self.longest = max(lengths)

    def own(self, rows: Tensor | None) -> Tensor | None:
        """Those of the given rows that are on this rank, as local indices."""
        if rows is None or self.ranks.count == 1:
            return rows
        return rows[(rows >= self.offset) & (rows < self.offset + self.length)] - self.offset
