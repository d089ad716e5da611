"""What `fit` does between two iterations: validate, keep the best parameters, ask the callback."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...core.checks import check_count
from ...core.report import Status, StepReport, ValidatedReport
from ..run import Run
from .held_out import HeldOut

# These statuses speak of the work that was done. The others speak of the last parameters.
OF_THE_RUN = (Status.MAX_ITER, Status.MAX_PASSES, Status.STOPPED_BY_CALLBACK)


def check_stopping(validation: Any, patience: Any, callback: Any) -> None:
    if patience is not None:
        check_count("patience", patience)
        if validation is None:
            raise ValueError("patience counts iterations on held-out data, so it needs validation.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the report, not {callback!r}.")


@dataclass(frozen=True)
class Best:
    place: int  # In the history.
    score: float
    model: dict[str, Tensor]


class Stopping:
    """All ranks come to the same decision, also if only one has a callback."""

    def __init__(
        self,
        run: Run,
        held_out: HeldOut | None,
        patience: int | None,
        callback: Callable[[StepReport], Any] | None,
    ) -> None:
        self.run, self.held_out, self.patience, self.callback = run, held_out, patience, callback
        self.has_callback = run.ranks.max(callback is not None)
        self.best: Best | None = None

    def validate(self) -> None:
        """Add the validation loss and score to the last report."""
        if self.held_out is None:
            return
        history, measured = self.run.history, self.held_out.measure()
        history[-1] = ValidatedReport(
            **vars(history[-1]), validation_loss=measured.loss, validation_score=measured.score
        )
        self.run.log({f"validation/{k}": v for k, v in self.held_out.curves(measured).items()})
        if self.patience and math.isnan(measured.score):
            warnings.warn("The validation score is NaN, so patience cannot use it.", stacklevel=2)
        self._offer(len(history) - 1, measured.score)

    def resume(self, place: int) -> None:
        """The model holds the saved best parameters. The validation data may be another."""
        if self.held_out:
            self._offer(place, self.held_out.measure().score)

    def verdict(self) -> Status | None:
        ranks, stops = self.run.ranks, False
        if self.has_callback:
            modes = {module: module.training for module in self.run.given.modules()}
            with ranks.together():
                stops = bool(self.callback and self.callback(self.run.history[-1]))
            for module, is_training in modes.items():  # Its `eval()` would change the objective.
                module.training = is_training
            stops = bool(ranks.max(stops))
        return Status.STOPPED_BY_CALLBACK if stops else self.out_of_patience()

    def out_of_patience(self) -> Status | None:
        waited = len(self.run.history) - 1 - self.best.place if self.best else 0
        return Status.EARLY_STOPPED if self.patience and waited >= self.patience else None

    def keep_best(self, status: Status) -> tuple[Status, StepReport]:
        """The final status, and the report of the parameters that the model then holds."""
        best, last = self.best, self.run.history[-1]
        is_as_good = best is None or getattr(last, "validation_score", math.nan) >= best.score
        if best is None or not self.patience or (is_as_good and status is Status.CONVERGED):
            return status, last
        self.restore_best()
        is_last = best.place == len(self.run.history) - 1
        status = status if is_last or status in OF_THE_RUN else Status.EARLY_STOPPED
        return status, self.run.history[best.place]

    def restore_best(self) -> None:
        if self.best and self.patience:
            for name, tensor in self.run.trained().items():
                tensor.detach().copy_(self.best.model[name])

    def _offer(self, place: int, score: float) -> None:
        """Also without patience, since a resumed run may have it."""
        if score > (self.best.score if self.best else -math.inf):
            model = {name: tensor.detach().clone() for name, tensor in self.run.trained().items()}
            self.best = Best(place, score, model)
