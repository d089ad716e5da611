"""A run's reports as one tensor, so that saving them does not get slower as the run goes on."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ..core.report import Status, StepReport

# The order of both is part of the checkpoint's format.
COLUMNS = fields(StepReport)
STATUSES = list(Status)
_READERS: dict[Any, Any] = {"int": int, "float": float, "bool": bool}
_READERS["Status"] = lambda number: STATUSES[int(number)]


def extended(table: Tensor | None, history: list[StepReport]) -> Tensor:
    """The table, with a row for each report that it does not have yet."""
    reports = history[0 if table is None else len(table) :]
    values = (getattr(report, column.name) for report in reports for column in COLUMNS)
    numbers = [STATUSES.index(value) if isinstance(value, Status) else value for value in values]
    rows = torch.tensor(numbers, dtype=torch.float64, device="cpu").view(-1, len(COLUMNS))
    return rows if table is None else torch.cat([table, rows])


def reports_in(table: Tensor) -> list[StepReport]:
    return [
        StepReport(**{c.name: _READERS[c.type](n) for c, n in zip(COLUMNS, row, strict=True)})
        for row in table.tolist()
    ]
