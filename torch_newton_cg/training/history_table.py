"""A run's reports as one tensor, so that saving them does not get slower as the run goes on."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ..core.report import Status, StepReport, ValidatedReport

# The order of all three is part of the checkpoint's format.
COLUMNS = fields(StepReport)
VALIDATION = fields(ValidatedReport)[len(COLUMNS) :]  # They come last, and are NaN without it.
STATUSES = list(Status)
_READERS: dict[Any, Any] = {"int": int, "float": float, "bool": bool}
_READERS["Status"] = lambda number: STATUSES[int(number)]


def extended(table: Tensor | None, history: list[StepReport]) -> Tensor:
    """The table, with a row for each report that it does not have yet."""
    reports = history[0 if table is None else len(table) :]
    values = (getattr(report, c.name, math.nan) for report in reports for c in COLUMNS + VALIDATION)
    numbers = [STATUSES.index(value) if isinstance(value, Status) else value for value in values]
    rows = torch.tensor(numbers, dtype=torch.float64, device="cpu").view(
        -1, len(COLUMNS + VALIDATION)
    )
    return rows if table is None else torch.cat([table, rows])


def reports_in(table: Tensor) -> list[StepReport]:
    return list(map(_report, table.tolist()))


def _report(row: list[float]) -> StepReport:
    """A table of format 3 lacks the last columns."""
    is_validated = not all(map(math.isnan, row[len(COLUMNS) :]))
    columns = COLUMNS + VALIDATION if is_validated else COLUMNS
    values = {c.name: _READERS[c.type](n) for c, n in zip(columns, row, strict=False)}
    return (ValidatedReport if is_validated else StepReport)(**values)
