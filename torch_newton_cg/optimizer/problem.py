"""`FiniteSum`: a model, a loss and data, from which the optimizer draws its samples."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..autograd.chunks import Chunks
from ..autograd.replay import Replay
from ..core.checks import check_count
from ..core.errors import BadData
from ..core.flat import wide_sum
from ..core.settings import outside_inference_mode
from ..data.rows import BatchRows, TensorRows
from ..data.shards import Ranks, Shard
from ..data.sources import read_source
from ..linear.detect.build import linear_oracle
from ..linear.families import TARGET_CHECKS
from ..linear.oracle import LinearOracle
from ..tracing.task import Task
from .migrations import upgraded_problem
from .penalties import Penalties
from .wrappers import implied_group, unwrapped


@dataclass(frozen=True)
class OraclePath:
    """Either the tuned oracle of a linear head, or the chunks that go through autograd."""

    head: LinearOracle | None
    chunks: Chunks | None
    layout: Any  # Which parameters were trained when the path was chosen.
    frozen: list[Any]  # Cached features are valid while this stays the same.
    reason: str  # Why it is no head.


class FiniteSum:
    """The mean of `loss_fn(model(x), y)` over the rows of `data`.

    The data must not change while this object is in use.

    Args:
        model: Any module. It takes the tuned path if its trained parameters enter only through
            linear maps of frozen inputs, as a head's do on a frozen backbone.
        loss_fn: `loss_fn(output, target)`, reduced to the mean over the rows.
        data: A `DataLoader`, a `Dataset`, or `(X, y)` as tensors or arrays.
        process_group: Each of its ranks brings its own shard. The default is the group of a
            `DistributedDataParallel` model or of a `DistributedSampler`, and otherwise none.
        sample_weight: One weight for each row, which makes the mean a weighted one.
        offset: Added to each row's output before the loss, as the logarithm of an exposure is.
        batch_size: The most rows to run through the model at once. The default is the loader's,
            or else a size that suits the model.
        memory_budget: Bytes that may be spent on each cache: batches, graphs, features or logits.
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
        offset: Any = None,
        batch_size: int | None = None,
        memory_budget: int = 2**30,
        tuned: bool = True,
        progress: bool | None = None,
    ) -> None:
        _check_arguments(model, loss_fn)
        check_count("memory_budget", memory_budget, least=0)
        if batch_size is not None:
            check_count("batch_size", batch_size)
        ranks = Ranks(process_group or implied_group(model, data))
        with outside_inference_mode():
            with ranks.together():
                source = read_source(data, sample_weight, memory_budget, offset)
            shard, self._length = Shard(ranks, len(source.rows)), int(ranks.total(source.given)[0])
            if not self._length:
                raise ValueError(
                    "The data is empty, so it has no mean loss. Pass at least one row."
                )
            if not shard.total:
                raise ValueError("No row counts in the loss: every row has the weight 0.")
            self._task = Task(
                model=unwrapped(model),
                loss_fn=loss_fn,
                rows=source.rows,
                weights=source.weights,
                shard=shard,
                batch_size=batch_size or source.rows.batch_size,
                memory_budget=memory_budget,
                progress=progress,
                target_checks=TARGET_CHECKS,
                places=source.places,
                offsets=source.offsets,
            )
            _materialise(self._task)
        self._may_tune, self._penalties = tuned, Penalties()
        self._labels = source.labels
        self._is_tuned: bool | None = None
        self._path: OraclePath | None = None

    def __len__(self) -> int:
        """N, the rows on all ranks."""
        return self._length

    @property
    def tuned(self) -> bool | None:
        """Whether steps take the tuned path for linear heads. None before the first step."""
        return self._is_tuned

    def __getstate__(self) -> dict[str, Any]:
        """Caches are left out. The next step fills them again."""
        task = {item.name: getattr(self._task, item.name) for item in fields(Task)}
        state = {**vars(self), "_task": task | {"target_checks": None}, "_path": None}
        del state["_penalties"]  # Only `fit` sets them, on a problem that it keeps to itself.
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_problem(state)
        task = Task(**state["_task"] | {"target_checks": TARGET_CHECKS})
        vars(self).update(
            {"_length": task.shard.total, "_penalties": Penalties()} | state, _task=task
        )


def task_of(problem: FiniteSum) -> Task:
    return problem._task


def labels_of(problem: FiniteSum) -> int:
    """How many labels the user gives for this rank's rows."""
    return problem._labels


def penalties_of(problem: FiniteSum) -> Penalties:
    return problem._penalties


def set_penalties(problem: FiniteSum, penalties: Penalties) -> None:
    problem._penalties = penalties


def head_of(problem: FiniteSum) -> LinearOracle | None:
    """The tuned oracle, once a step has chosen it."""
    return problem._path.head if problem._path else None


def chunks_of(problem: FiniteSum) -> Chunks | None:
    return problem._path.chunks if problem._path else None


def reason_for_path(problem: FiniteSum) -> str:
    """Why it goes through autograd, if it does."""
    return problem._path.reason if problem._path else ""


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
    if path and path.layout == layout:
        has_cache = path.head or (path.chunks and path.chunks.scripts)
        if not task.shard.ranks.max(bool(has_cache)) or path.frozen == _frozen(task, path.head):
            return path
    try:
        with without_side_effects(task.model, parameters[0].device):
            found = linear_oracle(task, parameters) if problem._may_tune else "tuned is False"
            head, reason = (None, found) if isinstance(found, str) else (found, "")
            chunks = None if head else Chunks(task, parameters)
    except (RuntimeError, ValueError) as error:
        if not (whole := _in_one_batch(task, error)):
            raise
        problem._task = whole
        return choose_path(problem, parameters)
    path = OraclePath(head, chunks, layout, _frozen(task, head), reason)
    problem._path, problem._is_tuned = path, head is not None
    return path


def _in_one_batch(task: Task, error: Exception) -> Task | None:
    """If a few rows fail to match a size of N, the model or the loss is made for all N rows."""
    rows, count = task.rows, task.shard.total
    is_plain = isinstance(rows, TensorRows) and not task.has_own_batches and len(rows) == count
    if isinstance(error, BadData) or not is_plain or task.shard.ranks.count > 1:
        return None
    sizes = set(re.findall(r"\d+", str(error)))
    if not {str(count), str(task.first_rows[0].size)} <= sizes or task.weights is not None:
        return None
    return replace(
        task, rows=BatchRows(list(rows.read(None, count)), splits=False), batch_size=count
    )


def _frozen(task: Task, head: LinearOracle | None) -> list[Any]:
    """What cached features depend on. A head reads its backbone in eval mode in any case."""
    modules = list(task.model.modules())
    tensors: list[Tensor] = [p for p in task.model.parameters() if not p.requires_grad]
    tensors += [b for m in modules if head or not m.training for b in m.buffers(recurse=False)]
    sums = [repr(wide_sum(tensor.detach().to_dense().real)) for tensor in tensors]
    return sums if head else sums + [module.training for module in modules]


@contextlib.contextmanager
def without_side_effects(model: nn.Module, device: torch.device) -> Iterator[None]:
    replay = Replay(device)
    for module in model.modules():
        replay.watch(module)
    try:
        yield
    finally:
        replay.undo()


def _materialise(task: Task) -> None:
    """Run a lazy model once, which creates its parameters."""
    tensors = [*task.model.parameters(), *task.model.buffers()]
    if any(map(is_lazy, tensors)):
        like = torch.empty(0, dtype=tensors[0].dtype, device=tensors[0].device)
        replay = Replay(like.device)
        for module in task.model.modules():
            replay.watch(module)
        task.with_feed(like)
        replay.undo_buffers()


def _check_arguments(model: Any, loss_fn: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not a {type(model).__name__}.")
    if isinstance(loss_fn, type):
        raise TypeError(f"loss_fn is a class. Pass an instance: {loss_fn.__name__}().")
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a module or a function, not a {type(loss_fn).__name__}.")
