"""The report of a batch step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from ..core.records import saved_as
from ..core.report import Status, StepReport

_PLAIN = {float, int, bool, Status}
_CONSTANT_FIELDS = {
    "loss_is_estimate": True,
    "gap": math.nan,
    "forcing": math.nan,
    "damping": math.nan,
    "gradient_sample_size": 1,
    "accuracy_rounds": 1,
    "status": Status.RUNNING,
}


@saved_as("batch_report")
@dataclass(frozen=True, kw_only=True, eq=False)
class BatchReport(StepReport):
    """A `StepReport` with five more fields. What a step cannot know is NaN.

    Attributes:
        rate: The step that was chosen, before `lr` multiplies it. It compares with Adam's `lr`.
        rate_min: The bound below which the rate could not go in this step.
        rate_max: The bound above which it could not go.
        curvature: The Gauss-Newton matrix's last measured `u'Gu`, for the step u at a rate of 1.
        gradient_noise: The share of the gradient's squared norm that is noise, from 0 to 1.
    """

    rate: float
    curvature: float
    gradient_noise: float
    # A plain default would be a class attribute, and hide a value that is not read yet.
    rate_min: float = field(default_factory=lambda: math.nan)
    rate_max: float = field(default_factory=lambda: math.nan)

    @classmethod
    def deferred(cls, **values: Any) -> BatchReport:
        """A report that reads each tensor among `values` only when asked, since that waits."""
        report, values = object.__new__(cls), _CONSTANT_FIELDS | values
        others = [name for name, value in values.items() if type(value) not in _PLAIN]
        unread = {name: values.pop(name) for name in others if isinstance(values[name], Tensor)}
        vars(report).update(values, _unread=unread)
        return report

    def __getattr__(self, name: str) -> Any:
        unread = vars(self).get("_unread", {})
        if name not in unread:
            raise AttributeError(f"A report has no field {name!r}.")
        return vars(self).setdefault(name, unread.pop(name).item())

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"rate_min": math.nan, "rate_max": math.nan} | state)

    def __eq__(self, other: object) -> bool:
        """Unlike floats, two reports that both hold a NaN are equal."""
        return isinstance(other, BatchReport) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))
