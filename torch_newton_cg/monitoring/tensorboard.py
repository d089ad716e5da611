"""A report hook that logs to TensorBoard."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch.distributed as dist

from ..batch.cadence import is_due
from ..batch.report import BatchReport
from ..core.checks import local_path
from ..core.report import Status, StepReport
from .events import EventFile

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

SECTIONS = {
    "progress": ("loss", "gap", "grad_norm", "passes"),
    "samples": (
        "gradient_sample_size",
        "hessian_sample_size",
        "accuracy_rounds",
        "loss_is_estimate",
    ),
    "solver": ("cg_iterations", "forcing", "damping", "step_length", "accepted"),
}
BATCH_SECTIONS = {
    "progress": ("loss", "grad_norm"),
    "batch": ("rate", "rate_min", "rate_max", "curvature", "gradient_noise"),
    "solver": ("step_length", "accepted"),
}
BATCH_EVERY = 10  # Batch steps are many and short, so after the first few only a share is logged.
# These fall by many orders of magnitude, which a linear axis would show as zero.
LOGARITHMS = {"log10_gap": "gap", "log10_grad_norm": "grad_norm"}


class TensorBoardHook:
    """Logs each report against its iteration, under `progress/`, `samples/` and `solver/`.

    Batch steps also log under `batch/`, and after the first few only every tenth of them is logged.
    A log that cannot be written draws one warning, and the run goes on without it.

    Args:
        log: A folder, to which only rank 0 of a distributed run writes, or your own
            `SummaryWriter`, which stays yours to close.
    """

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
        self._options: Mapping[str, Any] = {}
        self._status = Status.RUNNING

    def record_options(self, options: Mapping[str, Any]) -> None:
        self._options = options

    def __call__(self, report: StepReport) -> None:
        is_batch = isinstance(report, BatchReport)
        if is_batch and not is_due(report.iteration, per_doubling=16, longest=BATCH_EVERY):
            return
        scalars = {
            f"{section}/{name}": value
            for section, names in (BATCH_SECTIONS if is_batch else SECTIONS).items()
            for name in names
            if not math.isnan(value := float(getattr(report, name)))
        }
        for tag, name in LOGARITHMS.items():
            if (value := getattr(report, name)) > 0:
                scalars[f"progress/{tag}"] = math.log10(value)
        texts = {}
        if self._options:
            rows = (f"| {name} | `{value}` |" for name, value in self._options.items())
            texts["options"] = "\n".join(["| option | value |", "|---|---|", *rows])
        if report.status is not self._status:
            texts["status"] = str(report.status)
        self._options, self._status = {}, report.status
        self._write(report.iteration, scalars, texts)

    def close(self) -> None:
        """Close a writer that this hook has opened, or flush yours."""
        try:
            if self._writer is not None and not self._silent:
                self._writer.close() if self._folder is not None else self._writer.flush()
        except OSError as error:
            self._give_up(error)

    def _write(self, step: int, scalars: Mapping[str, float], texts: Mapping[str, str]) -> None:
        if self._silent:
            return
        try:
            if self._writer is None:
                self._writer = EventFile(str(self._folder), first_step=step)
            for tag, value in scalars.items():
                self._writer.add_scalar(tag, value, step)
            for tag, text in texts.items():
                self._writer.add_text(tag, text, step)
            if self._folder is not None or "status" in texts:
                self._writer.flush()
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        self._silent = True
        if self._folder is not None and self._writer is not None:
            with contextlib.suppress(OSError):
                self._writer.close()
        warnings.warn(f"The run goes on without its TensorBoard log: {error}.", stacklevel=3)


def on_any_rank(hook: TensorBoardHook) -> TensorBoardHook:
    """For a caller that has itself chosen the rank which writes."""
    hook._silent = False
    return hook


def log_scalars(hook: TensorBoardHook, step: int, scalars: Mapping[str, float]) -> None:
    """Add numbers that are not in a report to a hook's log."""
    hook._write(step, scalars, {})
