"""What `step` was given, opened as an oracle for the length of one step."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..autograd.closure import Closure, ClosurePoint
from ..autograd.finite_sum import AutogradOracle
from ..autograd.inexact import InexactObjective, InexactPoint
from ..autograd.replay import Replay
from ..core.errors import BadData, ClosureChanged
from ..core.flat import FlatParameters
from ..core.settings import PLAIN_ATTENTION, UNCOMPILED, outside_inference_mode
from ..core.vectors import norm
from ..data.shards import Ranks
from ..method.iteration import Method
from ..method.parts.sampling import AllRows
from ..method.point import Oracle
from ..tracing.frozen import frozen_in_training_mode, in_eval_mode, warn_if_mode_matters
from . import recipes
from .penalties import Penalties
from .problem import FiniteSum, choose_path, penalties_of, task_of
from .recognition import History

# The fingerprint of a run that takes a Newton-CG step on each batch.
CHANGING = "changing closure"
WITHOUT_SAMPLES: dict[str, Any] = {"gradient_sample": AllRows(), "hessian_sample": AllRows()}


@dataclass
class DifferenceNotice:
    """Warns, once in an optimizer's life, that finite differences are in use."""

    given: bool

    def __call__(self, reason: str) -> None:
        if not self.given:
            warnings.warn(
                f"The loss has no second derivative in autograd ({reason}). Finite differences of "
                "gradients stand in for it, which is slower and less exact.",
                stacklevel=2,
            )
        self.given = True


@dataclass(frozen=True)
class Objective:
    oracle: Oracle
    parameters: FlatParameters
    ranks: Ranks
    defaults: Method
    history: History
    notice: DifferenceNotice
    used: Sequence[bool] | None = None
    changing: bool = False
    forced: dict[str, Any] = field(default_factory=dict)  # Parts that no option may replace.
    closure: ClosurePoint | None = None
    unmasked: Tensor | None = None  # 0 where the user masks the gradient, if that is anywhere.
    is_new: bool = False  # Whether this is the first step on a finite sum.
    penalties: Penalties = field(default_factory=Penalties)

    def history_after(self, accepted: bool) -> History:
        point, history = self.closure, replace(self.history, warned=self.notice.given)
        if point is None:
            return history
        loss = point.taken if accepted else point.start.loss
        return replace(history, loss=loss, grad_norm=None, edits=history.edits or point.edits)


@contextlib.contextmanager
def plain_settings(device: torch.device) -> Iterator[None]:
    """No autocast, compiled code or fused attention, and gradients only where we ask for them."""
    without_autocast = torch.autocast(device.type, enabled=False, cache_enabled=False)
    with outside_inference_mode(), without_autocast, PLAIN_ATTENTION, UNCOMPILED, torch.no_grad():
        yield


@contextlib.contextmanager
def opened(
    given: Any,
    parameters: Sequence[Tensor],
    history: History | None = None,
    batches: str = "auto",
    noisy: bool = False,
) -> Iterator[Objective]:
    """Leaving advances buffers and generators by one evaluation, or not at all after an error.

    `batches` is the optimizer's option, or "only fixed" to raise `ClosureChanged` on a new batch.
    """
    flat, device = FlatParameters(parameters), parameters[0].device
    replay, history = Replay(device), history or History()
    closure = Closure(given, flat, replay)  # It notes the caller's autocast before that is off.
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(plain_settings(device))
            if isinstance(given, FiniteSum):
                frozen = frozen_in_training_mode(task_of(given).model)
                stack.enter_context(in_eval_mode(frozen))
                warn_if_mode_matters(frozen if given.tuned is None else [])
                yield _finite_sum(given, flat, replay, history)
            elif isinstance(given, InexactObjective):
                yield _inexact(given, flat, replay, history)
            else:
                yield _closure(closure, history, batches, noisy)
        replay.finish()
    except BaseException as error:
        replay.undo()
        if isinstance(error, BadData):
            raise _explained(error, given, parameters) from None
        raise
    finally:
        closure.clear_gradients()
        torch.clear_autocast_cache()


def _finite_sum(
    problem: FiniteSum, flat: FlatParameters, replay: Replay, history: History
) -> Objective:
    task, notice = task_of(problem), DifferenceNotice(history.warned)
    is_new, path = problem.tuned is None, choose_path(problem, flat.tensors)
    ranks, defaults = task.shard.ranks, recipes.FINITE_SUM
    oracle: Oracle
    if path.chunks:
        for module in task.model.modules():
            replay.watch(module)
        oracle, used = AutogradOracle(path.chunks, replay, notice), path.chunks.used
        forced = {} if path.chunks.can_sample else WITHOUT_SAMPLES
    else:
        assert path.head is not None
        oracle, flat, used = path.head, path.head.parameters, None
        forced = {} if path.head.head.loss.positions == 1 else WITHOUT_SAMPLES
        defaults = recipes.for_head(path.head.head)
    kept = flat.unmasked()
    unmasked = None if kept.all() else kept
    return Objective(
        oracle,
        flat,
        ranks,
        defaults,
        history,
        notice,
        used,
        forced=forced,
        unmasked=unmasked,
        is_new=is_new,
        penalties=penalties_of(problem),
    )


def _inexact(
    given: InexactObjective, flat: FlatParameters, replay: Replay, history: History
) -> Objective:
    notice = DifferenceNotice(history.warned)
    point = InexactPoint(given, flat, replay, notice)
    point.fingerprint = f"inexact {type(given).__name__}"
    forced = {"gradient_sample": AllRows()}
    return Objective(point, flat, Ranks(), recipes.FIXED_CLOSURE, history, notice, forced=forced)


def _closure(closure: Closure, history: History, batches: str, noisy: bool) -> Objective:
    notice = DifferenceNotice(history.warned)
    point = ClosurePoint(closure, notice)
    repeats = history.is_repeated(
        point.start.loss, closure.parameters.eps, lambda: norm(closure.gradient(point.start))
    )
    if history.loss is not None and not noisy:
        history = history.scored(repeats)
    # The first step cannot tell, and a cautious step harms a fixed closure less than the reverse.
    looks_fixed = noisy or (repeats and history.score > 0)
    if batches == "only fixed" and not looks_fixed:
        raise ClosureChanged
    changing = not looks_fixed if batches == "auto" else batches == "changing"
    point.fingerprint = CHANGING if changing else f"fixed closure {history.changes}"
    defaults = recipes.CHANGING_BATCHES if changing else recipes.FIXED_CLOSURE
    return Objective(
        point,
        closure.parameters,
        closure.ranks,
        defaults,
        history,
        notice,
        point.used,
        changing,
        closure=point,
        unmasked=point.unmasked,
    )


def _explained(error: BadData, given: Any, parameters: Sequence[Tensor]) -> BadData:
    """The error with its cause, and with the row's number as the user counts."""
    task = task_of(given) if isinstance(given, FiniteSum) else None
    if error.row is not None:
        places = task.places if task else None
        return error if places is None else type(error)(error.problem, int(places[error.row]))
    if not all(tensor.isfinite().all() for tensor in parameters):
        cause = "A parameter already holds a NaN or an infinity. Initialise the model again."
    elif task is None:
        cause = "The parameters are finite, so look for a NaN or an infinity in the closure's data."
    elif found := task.non_finite_row():
        cause = str(_explained(found, given, parameters))
    else:
        cause = (
            "The data here holds no NaN or infinity, so the model or the loss overflows or leaves "
            "its domain. Start from smaller parameters, or scale the features."
        )
    return type(error)(f"{error} {cause}")
