"""A report hook that logs to TensorBoard."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import torch.distributed as dist
from torch import Tensor

from ..batch.cadence import is_due
from ..batch.report import BatchReport
from ..core.checks import local_path
from ..core.report import Status, StepReport
from . import tabs
from .curves import curves_of
from .events import EventFile

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

BATCH_EVERY = 10  # Batch steps are many and short, so after the first few only a share is logged.
# HParams can be written only once. After so many steps, a closure has shown which step it gets.
SETTLED_STEPS = 5


class TensorBoardHook:
    """Logs each report against its iteration, with a layout of charts and a row for HParams.

    Of batch steps, after the first few only every tenth is logged. A log that cannot be written
    draws one warning, and the run goes on without it.

    Args:
        log: A folder, to which only rank 0 of a distributed run writes, or your own
            `SummaryWriter`, which stays yours to close.
    """

    # A pickle of an earlier release lacks these.
    _last: StepReport | None = None
    _steps, _has_layout, _has_hparams = 0, False, False
    _driver: Mapping[str, Any] | None = None  # The options of `fit`, if that runs the optimizer.
    _known: Mapping[str, Any] = {}  # All options so far.
    _early: Mapping[str, float] = {}  # What was logged before the first report gave the step.
    _closed_at = -1  # A file that is opened later must not replace the steps up to this one.
    _loss = math.nan  # The user's last.

    def __init__(self, log: str | os.PathLike[str] | SummaryWriter) -> None:
        owned = isinstance(log, str | os.PathLike)
        if not owned and not hasattr(log, "add_scalar"):
            raise TypeError(f"TensorBoardHook takes a folder or a SummaryWriter, not {log!r}.")
        log = local_path("The log's folder", log)
        self._folder = os.fspath(log) if isinstance(log, str | os.PathLike) else None
        self._writer: Any = None if owned else log
        self._silent = (
            owned and dist.is_available() and dist.is_initialized() and dist.get_rank() > 0
        )
        self._options: Mapping[str, Any] = {}  # Those that are still to be written as text.
        self._status = Status.RUNNING

    def record_options(self, options: Mapping[str, Any]) -> None:
        self._options = self._known = {**options, **(self._driver or {})}

    def log(self, **numbers: Any) -> None:
        """Log your own numbers at the step that was taken last.

        `loss` goes to `progress/loss`, a name with a slash is taken as it is, and any other goes
        under `user/`.
        """
        scalars = {_tag(name): _number(name, value) for name, value in numbers.items()}
        self._loss = scalars.get("progress/loss", self._loss)
        if self._last is None:
            self._early = {**self._early, **scalars}
        else:
            self._write(self._last.iteration, scalars)

    def __call__(self, report: StepReport) -> None:
        self._last, self._steps = report, self._steps + 1
        self._write_early(report.iteration - 1)
        # The status of a fit or a path is written once, by `log_result`.
        has_changed = report.status is not self._status and self._driver is None
        has_ended, self._status = has_changed and report.status is not Status.RUNNING, report.status
        if self._driver is None and (has_ended or self._steps == SETTLED_STEPS):
            self._conclude(self._result() if has_ended else {})
        is_batch = isinstance(report, BatchReport)
        if is_batch and not has_changed and not is_due(report.iteration, 16, longest=BATCH_EVERY):
            return
        texts = {"status": str(report.status)} if has_changed else {}
        if self._options:
            rows = (f"| {name} | `{value}` |" for name, value in self._options.items())
            texts["options"] = "\n".join(["| option | value |", "|---|---|", *rows])
        self._options = {}
        self._write(report.iteration, curves_of(report), texts)

    def close(self) -> None:
        """Log the last report as the result. Close a writer of this hook's own, or flush yours."""
        self._write_early(0)
        if self._last and self._status is Status.RUNNING and self._closed_at < self._last.iteration:
            self._conclude(self._result())
        try:
            if self._writer is not None and not self._silent:
                self._writer.close() if self._folder is not None else self._writer.flush()
        except OSError as error:
            self._give_up(error)
        self._closed_at = self._last.iteration if self._last else 0
        self._writer = self._writer if self._folder is None else None

    def _result(self) -> dict[str, float]:
        assert self._last is not None
        loss = self._loss if math.isnan(self._last.loss) else self._last.loss
        return {"loss": loss, "gap": self._last.gap, "passes": self._last.passes}

    def _conclude(self, result: Mapping[str, float]) -> None:
        assert self._last is not None
        summaries: Iterable[Any] = ()
        if not (self._has_hparams or self._silent):
            status = "" if self._status is Status.RUNNING else self._status.name
            summaries = tabs.hyperparameters({"status": status, **self._known})
        scalars = {f"result/{name}": n for name, n in result.items() if math.isfinite(n)}
        self._has_hparams = True
        self._write(self._last.iteration, scalars, summaries=summaries)

    def _write_early(self, step: int) -> None:
        if self._early:
            self._write(step, self._early)
            self._early = {}

    def _write(
        self,
        step: int,
        scalars: Mapping[str, float],
        texts: Mapping[str, str] | None = None,
        summaries: Iterable[Any] = (),
    ) -> None:
        if self._silent:
            return
        try:
            if self._writer is None:
                self._writer = EventFile(str(self._folder), self._first_new_step(step))
            for tag, value in scalars.items():
                self._writer.add_scalar(tag, value, step)
            for tag, text in (texts or {}).items():
                self._writer.add_text(tag, text, step)
            if not self._has_layout:
                self._has_layout, summaries = True, (tabs.layout(), *summaries)
            for summary in summaries:
                _add_summary(self._writer, summary, step)
            if self._folder is not None or "status" in (texts or ()):
                self._writer.flush()
        except OSError as error:
            self._give_up(error)

    def _first_new_step(self, step: int) -> int | None:
        """What is logged before a resumed run's first step, or with no run, replaces nothing."""
        if self._last is None:
            return None
        is_fresh = step == 0  # A new run replaces an old one's step 0 too.
        return max(0 if is_fresh else self._last.iteration, self._closed_at + 1)

    def _give_up(self, error: OSError) -> None:
        self._silent = True
        if self._folder is not None and self._writer is not None:
            with contextlib.suppress(OSError):
                self._writer.close()
        warnings.warn(f"The run goes on without its TensorBoard log: {error}.", stacklevel=3)


def _tag(name: str) -> str:
    return "progress/loss" if name == "loss" else name if "/" in name else f"user/{name}"


def _number(name: str, value: Any) -> float:
    try:
        return float(value.detach() if isinstance(value, Tensor) else value)
    except (RuntimeError, TypeError, ValueError):
        found = f"has shape {tuple(value.shape)}" if hasattr(value, "shape") else f"is {value!r}"
        raise TypeError(f"log() takes single numbers, but {name} {found}.") from None


def _add_summary(writer: Any, summary: Any, step: int) -> None:
    """Any other writer gets only scalars and texts."""
    from torch.utils.tensorboard import SummaryWriter

    if isinstance(writer, EventFile):
        writer.add_summary(summary, step)
    elif isinstance(writer, SummaryWriter) and writer.file_writer:
        writer.file_writer.add_summary(summary, step)


def driven_hook(folder: str | os.PathLike[str], options: Mapping[str, Any]) -> TensorBoardHook:
    """For a caller that has itself chosen the rank which writes, and will call `log_result`."""
    hook = TensorBoardHook(folder)
    hook._silent, hook._driver = False, options
    return hook


def log_scalars(hook: TensorBoardHook, step: int, scalars: Mapping[str, float]) -> None:
    hook._write(step, scalars)


def log_result(
    hook: TensorBoardHook, status: Status, result: Mapping[str, float], options: Mapping[str, Any]
) -> None:
    """A resumed run that had already ended adds nothing."""
    if hook._last is None:
        return
    hook._write(hook._last.iteration, {}, {"status": str(status)})
    hook._status, hook._known = status, {**hook._known, **options}
    hook._conclude(result)
