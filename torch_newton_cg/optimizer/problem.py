"""`FiniteSum`: a model, a loss and data, from which the optimizer draws its samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DistributedSampler

from ..autograd.chunks import Chunks
from ..core.checks import check_count
from ..core.flat import wide_sum
from ..data.loaders import as_rows
from ..data.rows import as_tensors
from ..data.shards import Ranks, Shard
from ..linear.extract import linear_oracle
from ..linear.families import TARGET_CHECKS
from ..linear.oracle import LinearOracle
from ..tracing.task import Task
from .migrations import upgraded_problem


@dataclass(frozen=True)
class OraclePath:
    """Either the tuned oracle of a linear head, or the chunks that go through autograd."""

    head: LinearOracle | None
    chunks: Chunks | None
    layout: Any  # Which parameters were trained when the path was chosen.
    frozen_sums: list[str]  # A head's cached features are valid while these stay the same.


class FiniteSum:
    """The mean of `loss_fn(model(x), y)` over the rows of `data`.

    The data must not change while this object is in use.

    Args:
        model: Any module. A linear head under one of torch's usual losses takes the tuned path,
            also on top of a frozen backbone.
        loss_fn: `loss_fn(output, target)`, reduced to the mean over the rows.
        data: A `DataLoader`, a `Dataset`, or `(X, y)` as tensors or arrays.
        process_group: Each of its ranks brings its own shard. The default is the group of a
            `DistributedDataParallel` model or of a `DistributedSampler`, and otherwise none.
        sample_weight: One weight for each row, which makes the mean a weighted one.
        batch_size: The most rows to run through the model at once. The default is the loader's,
            or else a size that suits the model.
        memory_budget: Bytes that may be spent on each cache: batches, graphs or features.
        tuned: False sends even a linear head through autograd.
        progress: Show a bar while features are read. The default is on a terminal or in a notebook.
    """

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any, Any], Tensor],
        data: Any,
        *,
        process_group: Any = None,
        sample_weight: Any = None,
        batch_size: int | None = None,
        memory_budget: int = 2**30,
        tuned: bool = True,
        progress: bool | None = None,
    ) -> None:
        _check_arguments(model, loss_fn)
        check_count("memory_budget", memory_budget, least=0)
        if batch_size is not None:
            check_count("batch_size", batch_size)
        ranks = Ranks(process_group or _implied_group(model, data))
        with ranks.together():
            rows, weights = as_rows(data, memory_budget)
            if sample_weight is not None:
                given = _checked_weights(sample_weight, len(rows))
                weights = given if weights is None else weights * given
        shard = Shard(ranks, len(rows))
        if not shard.total:
            raise ValueError("The data is empty, so it has no mean loss. Pass at least one row.")
        model = model.module if isinstance(model, DistributedDataParallel) else model
        batch_size = batch_size or rows.batch_size
        self._task = Task(
            model, loss_fn, rows, weights, shard, batch_size, memory_budget, progress, TARGET_CHECKS
        )
        self._may_tune = tuned
        self._is_tuned: bool | None = None
        self._path: OraclePath | None = None

    def __len__(self) -> int:
        """N, the rows on all ranks."""
        return self._task.shard.total

    @property
    def tuned(self) -> bool | None:
        """Whether steps take the tuned path for linear heads. None before the first step."""
        return self._is_tuned

    def __getstate__(self) -> dict[str, Any]:
        """Caches are left out. The next step fills them again."""
        task = {item.name: getattr(self._task, item.name) for item in fields(Task)}
        return {**vars(self), "_task": task | {"target_checks": None}, "_path": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_problem(state)
        task = Task(**state["_task"] | {"target_checks": TARGET_CHECKS})
        vars(self).update(state, _task=task)


def task_of(problem: FiniteSum) -> Task:
    return problem._task


def choose_path(problem: FiniteSum, parameters: Sequence[Tensor]) -> OraclePath:
    """Choose once, and again whenever the trained or the frozen parameters change."""
    task, path = problem._task, problem._path
    if path is None and task.shard.ranks.count > 1:
        with torch.no_grad():
            for tensor in (*task.model.parameters(), *task.model.buffers(), *parameters):
                tensor.copy_(task.shard.ranks.first(tensor.detach()))
    own = list(task.model.parameters())
    trained = [(id(p), p.dtype, p.device, p.shape) for p in parameters]
    layout = trained, [p.requires_grad for p in own]
    if path and path.chunks and path.layout == layout:
        return path
    frozen_sums = [repr(wide_sum(p.detach())) for p in own if not p.requires_grad]
    if path is None or (path.layout, path.frozen_sums) != (layout, frozen_sums):
        head = linear_oracle(task, parameters) if problem._may_tune else None
        path = OraclePath(head, None if head else Chunks(task, parameters), layout, frozen_sums)
        problem._path, problem._is_tuned = path, head is not None
    return path


def _check_arguments(model: Any, loss_fn: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not a {type(model).__name__}.")
    if isinstance(loss_fn, type):
        raise TypeError(f"loss_fn is a class. Pass an instance: {loss_fn.__name__}().")
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a module or a function, not a {type(loss_fn).__name__}.")


def _implied_group(model: nn.Module, data: Any) -> Any:
    if isinstance(model, DistributedDataParallel):
        return model.process_group
    sampler = getattr(getattr(data, "batch_sampler", None), "sampler", None)
    if isinstance(sampler, DistributedSampler) and dist.is_available() and dist.is_initialized():
        return dist.group.WORLD
    return None


def _checked_weights(sample_weight: Any, rows: int) -> Tensor:
    weights = as_tensors(sample_weight).cpu().double()
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight must hold one number for each of the {rows} rows, but has shape "
            f"{tuple(weights.shape)}."
        )
    wrong = ~(weights.isfinite() & (weights >= 0))
    if wrong.any():
        row = int(wrong.nonzero()[0])
        raise ValueError(
            f"sample_weight must be finite and not negative, but row {row} has {weights[row]}."
        )
    return weights
