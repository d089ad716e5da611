"""`fit`: train a model to its optimum in one call."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from ..core.checks import check_count
from ..core.report import Status, StepReport, ValidatedReport
from ..core.settings import outside_inference_mode
from ..data.sources import explaining_lists
from ..optimizer.penalties import checked_strength, mean_strength
from .checkpoint import Checkpoint
from .keywords import check_keywords
from .result import FitResult, warn_unless_converged
from .resume import Resumable
from .run import Run
from .validation.held_out import held_out_for
from .validation.stopping import Stopping, check_stopping


def fit(
    model: nn.Module,
    loss_fn: Callable[[Any, Any], Tensor],
    data: Any,
    *,
    weight_decay: Any = 0.0,
    l1: Any = 0.0,
    toward: Mapping[str, Any] | None = None,
    bounds: Any = None,
    offset: Any = None,
    validation: Any = None,
    validation_offset: Any = None,
    metric: str | Callable[[Any, Any], Any] | None = None,
    patience: int | None = None,
    callback: Callable[[StepReport], Any] | None = None,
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
    """Train `model` in place on `mean loss + weight_decay / 2 * |w|^2 + l1 * |w|_1`.

    With `weight_decay = 1 / (C * N)` this is scikit-learn's logistic regression. A fit that stops
    before it converges emits a `ConvergenceWarning`, unless `patience` or `callback` stopped it.

    Args:
        model, loss_fn, data, offset, process_group: As for `FiniteSum`.
        weight_decay: The L2 penalty: a number, or for a linear head one for each feature.
        l1: The L1 penalty, in the same forms. It needs a linear head, and gives exact zeros.
        toward: The L2 penalty's centre, by parameter name. It may be a whole `state_dict`.
        bounds: `(lower, upper)` for the parameters that `weight_decay` covers, or a dict of such
            pairs by parameter name. Each bound is a number, a tensor or None.
        validation: Held-out data, in any form that `data` takes. Each report then has a
            `validation_loss` and a `validation_score`.
        validation_offset: The offsets of its rows, if `offset` is given.
        metric: The score: "accuracy", "top5" or `metric(output, target)`, for which higher is
            better. The default is the negative loss.
        patience: Stop after so many iterations without a better score. The model then keeps its
            best parameters, however the fit ends.
        callback: `callback(report)` runs after each iteration. A true value stops the fit.
        tol, max_passes: As for `NewtonCG`.
        max_iter: The iteration limit. Iterations before a resume count towards it.
        log_dir: A folder for TensorBoard.
        progress: Show a progress bar. By default it is shown in a terminal or a notebook.
        checkpoint: A file that is saved after each step, and resumed from if it exists.
        penalize_bias: Penalise biases and other one-dimensional parameters too.
        paper: Use `NewtonCG.paper`.
        **optimizer_options: Further keywords of `NewtonCG` or of `FiniteSum`.
    """
    check_keywords(fit, optimizer_options)
    check_count("max_iter", max_iter)
    check_stopping(validation, patience, callback)
    options = dict(optimizer_options, tol=tol, max_passes=max_passes, process_group=process_group)
    decay, lasso = checked_strength("weight_decay", weight_decay), checked_strength("l1", l1)
    if toward is not None and not mean_strength(decay):
        warnings.warn("toward has no effect without a weight_decay above 0.", stacklevel=2)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    with outside_inference_mode(), explaining_lists(data, validation):
        options |= {"offset": offset, "progress": progress, "bounds": bounds, "toward": toward}
        run = Run(model, loss_fn, data, decay, lasso, penalize_bias, paper, **options)
        with run.within_bounds():
            held_out = held_out_for(run, validation, validation_offset, metric)
            stopping = Stopping(run, held_out, patience, callback)
            resumable = Resumable(file, run, stopping) if file else None
            if resumable:
                resumable.resume()
            penalties = {"weight_decay": mean_strength(decay), "l1": mean_strength(lasso)}
            with run.watched(log_dir, progress, **penalties, metric=metric, patience=patience):
                status, kept = stopping.keep_best(_solve(run, max_iter, stopping, resumable))
                result = run.result(status, kept)
                run.log_result(result, decay, lasso, _validation(kept))
    warn_unless_converged(result)
    return result


def _solve(run: Run, max_iter: int, stopping: Stopping, resumable: Resumable | None) -> Status:
    def after_step() -> Status | None:
        stopping.validate()
        if resumable:
            resumable.save()
        return stopping.verdict()

    has_ended = run.history and run.history[-1].status is not Status.RUNNING
    status = None if has_ended else stopping.out_of_patience()
    try:
        return status or run.solve(max_iter, after_step)
    except BaseException:  # Such as Ctrl-C.
        stopping.restore_best()
        raise


def _validation(report: StepReport) -> tuple[float, ...]:
    if isinstance(report, ValidatedReport):
        return report.validation_loss, report.validation_score
    return ()
