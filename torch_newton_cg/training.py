"""`fit`: a model to its optimum in one call."""

from __future__ import annotations

import contextlib
import inspect
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from .checkpoint import Checkpoint
from .method.checks import check_count, check_non_negative
from .method.report import Status, StepReport
from .monitoring import ProgressBar, TensorBoardHook
from .optimizer import NewtonCG
from .problem import FiniteSum
from .resume import Resumable

PROBLEM_OPTIONS = frozenset(inspect.signature(FiniteSum).parameters) - {"model", "loss_fn", "data"}


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged."""


@dataclass(frozen=True)
class FitResult:
    """`loss` includes the penalty, and `tuned` tells if the path for linear heads was taken."""

    converged: bool
    status: Status
    loss: float
    passes: float
    history: list[StepReport]
    tuned: bool

    def __repr__(self) -> str:
        return (
            f"FitResult(converged={self.converged}, status={self.status.name}, "
            f"loss={self.loss:.8g}, passes={self.passes:.3g}, iterations={len(self.history)})"
        )


def fit(
    model: nn.Module,
    loss_fn: Callable[[Any, Any], Tensor],
    data: Any,
    *,
    weight_decay: float = 0.0,
    tol: float = 1e-6,
    max_iter: int = 200,
    max_passes: float | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    process_group: Any = None,
    penalize_bias: bool = False,
    paper: bool = False,
    **optimizer_options: Any,
) -> FitResult:
    """Train `model` in place on `mean loss + weight_decay / 2 * |weights|^2`.

    With `weight_decay = 1 / (C * N)` this is scikit-learn's logistic regression. A fit that stops
    before it converges draws a `ConvergenceWarning`.

    Args:
        model, loss_fn, data, process_group: As for `FiniteSum`.
        weight_decay, tol, max_passes: As for `NewtonCG`.
        max_iter: The most iterations, those before a resume included.
        log_dir: A folder for TensorBoard.
        progress: Show a bar. The default is on a terminal or in a notebook.
        checkpoint: A file that is saved after each step, and resumed from if it exists.
        penalize_bias: Penalise biases and other one-dimensional parameters too.
        paper: Use `NewtonCG.paper`.
        **optimizer_options: Further keywords of `NewtonCG` or of `FiniteSum`.
    """
    check_count("max_iter", max_iter)
    options = dict(optimizer_options, process_group=process_group, progress=progress)
    problem, optimizer = set_up(
        model,
        loss_fn,
        data,
        weight_decay,
        penalize_bias,
        paper,
        tol=tol,
        max_passes=max_passes,
        **options,
    )
    history: list[StepReport] = []
    run = None
    if checkpoint is not None:
        run = Resumable(Checkpoint(checkpoint), problem, optimizer, history)
        run.resume()
    with watched(problem, optimizer, log_dir, progress):
        return solve(problem, optimizer, max_iter, history, run.save if run else None)


def set_up(
    model: nn.Module,
    loss_fn: Callable[[Any, Any], Tensor],
    data: Any,
    weight_decay: float,
    penalize_bias: bool = False,
    paper: bool = False,
    **options: Any,
) -> tuple[FiniteSum, NewtonCG]:
    """The problem, and an optimizer whose first group is the penalised one."""
    check_non_negative("weight_decay", weight_decay)
    problem = FiniteSum(
        model, loss_fn, data, **{k: options.pop(k) for k in PROBLEM_OPTIONS & set(options)}
    )
    trained = [p for p in model.parameters() if p.requires_grad]
    if not trained:
        raise ValueError("The model has no parameter that requires a gradient, so nothing to fit.")
    groups = [
        {
            "params": [p for p in trained if penalize_bias or p.ndim > 1],
            "weight_decay": weight_decay,
        },
        {"params": [p for p in trained if not penalize_bias and p.ndim <= 1], "weight_decay": 0.0},
    ]
    return problem, (NewtonCG.paper if paper else NewtonCG)(groups, **options)


@contextlib.contextmanager
def watched(
    problem: FiniteSum, optimizer: NewtonCG, log_dir: Any, progress: bool | None
) -> Iterator[TensorBoardHook | None]:
    """On rank 0, show the optimizer's reports."""
    with contextlib.ExitStack() as stack:
        board = None
        if problem._task.shard.ranks.rank == 0:
            start = optimizer.report.iteration if optimizer.report else 0
            bar = stack.enter_context(contextlib.closing(ProgressBar(progress, start)))
            optimizer.register_report_hook(bar)
            if log_dir is not None:
                board = stack.enter_context(contextlib.closing(TensorBoardHook(log_dir)))
                optimizer.register_report_hook(board)
        yield board


def solve(
    problem: FiniteSum,
    optimizer: NewtonCG,
    max_iter: int,
    history: list[StepReport],
    after_step: Callable[[], None] | None = None,
) -> FitResult:
    """Step until the run ends, adding the reports to `history`."""
    # A run that was resumed at the end of its budget may have been given a larger one.
    status = Status.RUNNING if optimizer._state.memory.status is Status.MAX_PASSES else None
    status = status or (optimizer._state.memory.status if history else Status.RUNNING)
    while status is Status.RUNNING and len(history) < max_iter:
        optimizer.step(problem)
        assert optimizer.report is not None
        history.append(optimizer.report)
        status = optimizer.report.status
        if after_step:
            after_step()
    status = Status.MAX_ITER if status is Status.RUNNING else status
    last = history[-1]
    if status is not Status.CONVERGED:
        warnings.warn(
            f"The fit stopped unconverged after {len(history)} iterations, at an estimated gap of "
            f"{last.gap:.1e}. {status}",
            ConvergenceWarning,
            stacklevel=3,
        )
    converged = status is Status.CONVERGED
    return FitResult(converged, status, last.loss, last.passes, history, bool(problem.tuned))
