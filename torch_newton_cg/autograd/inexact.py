"""Objectives that are computed to an accuracy on request, as Algorithm 4.1 needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from torch import Tensor

from ..core.flat import FlatParameters
from ..core.protocols import Line, Sample
from ..method.abilities import Inexact
from .closure import Closure, ClosurePoint
from .replay import Replay


@runtime_checkable
class InexactObjective(Protocol):
    """A Monte Carlo estimate, say, or an inner solver with a tolerance. Pass one to `step`.

    Both methods evaluate f at the values that the parameters hold when they are called.
    """

    def value(self, accuracy: float) -> float:
        """f, with an error of at most `accuracy`."""

    def differentiable(self, relative_error: float) -> Tensor:
        """A scalar whose gradient g is likely within `relative_error * |g|` of f's.

        Its Hessian stands in for f's, and its value is not used to compare points.
        """


class InexactPoint(ClosurePoint, Inexact):
    def __init__(
        self,
        objective: InexactObjective,
        parameters: FlatParameters,
        replay: Replay,
        without_products: Callable[[str], None],
    ) -> None:
        self.objective, self.relative_error = objective, 0.5
        closure = Closure(lambda: objective.differentiable(self.relative_error), parameters, replay)
        super().__init__(closure, without_products)

    def require_accuracy(self, relative_error: float) -> None:
        self.relative_error = relative_error

    def values(self, step: Tensor, accuracy: float) -> tuple[float, float]:
        self.meter.charge(2)
        accuracy = max(accuracy, self.parameters.eps * abs(self.start.loss))
        with self.closure.replay.evaluation():
            start = float(self.objective.value(accuracy))
            end = self.x + step
            if not end.isfinite().all():
                return start, float("nan")
            with self.parameters.holding(end, self.x):
                return start, float(self.objective.value(accuracy))

    def precise(self) -> str:
        return "the objective is inexact"

    def line(self, direction: Tensor, sample: Sample) -> Line:
        raise TypeError(
            "An InexactObjective has no exact values. Use DynamicAccuracy or BoundedNoise as the "
            "line search, or leave it at its default."
        )
