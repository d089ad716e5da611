"""What `fit` returns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..core.errors import ConvergenceWarning
from ..core.report import Status, StepReport
from .covariance.estimate import Optimum

ASKED_FOR = (Status.EARLY_STOPPED, Status.STOPPED_BY_CALLBACK)  # These stops draw no warning.


@dataclass(frozen=True)
class FitResult:
    """`loss` includes the penalty, and `tuned` tells if the path for linear heads was taken.

    A fit on many rows may converge on a sample. `loss` is then the sample's, and the last report
    of `history` has `loss_is_estimate`.

    `kernels` names what ran its products: "avx2", "avx512" or "portable" C code, or "torch".
    """

    converged: bool
    status: Status
    loss: float
    passes: float
    history: list[StepReport]
    tuned: bool
    kernels: str = "torch"

    def __repr__(self) -> str:
        return (
            f"FitResult(converged={self.converged}, status={self.status.name}, "
            f"loss={self.loss:.8g}, passes={self.passes:.3g}, iterations={len(self.history)})"
        )

    def explain(self) -> str:
        """A few lines: the path that was taken and why, the solver, the status and its evidence."""
        work = f"{len(self.history)} iterations and {self.passes:.3g} passes"
        path = "tuned" if self.tuned else "through autograd"
        lines = (
            {"Path": path}
            | vars(self).get("_notes", {})
            | {"Work": work, "Status": str(self.status)}
        )
        lines["Evidence"] = lines.pop("Evidence", "")
        return "\n".join(f"{label}: {text}" for label, text in lines.items() if text)

    def covariance(
        self, robust: bool = False, cluster: Any = None, *, reference: int | None = None
    ) -> Tensor:
        """That of the trained parameters, flattened and joined in the model's order.

        By default it is the inverse Hessian of a negative log-likelihood. `robust` gives the
        sandwich estimate, which holds for any loss. `cluster` has a label for each row, and gives
        the sandwich for rows that are correlated within each label. A multinomial head's is for the
        differences from the class `reference`, or by default from the mean over the classes. In a
        distributed fit, call it on every rank.
        """
        return self._checked_optimum().covariance(robust, cluster, reference)

    def standard_errors(
        self, robust: bool = False, cluster: Any = None, *, reference: int | None = None
    ) -> dict[str, Tensor]:
        """The roots of the diagonal of `covariance`, by parameter name."""
        return self._checked_optimum().standard_errors(robust, cluster, reference)

    def _checked_optimum(self) -> Optimum:
        if "_optimum" not in vars(self):
            raise ValueError(
                "A covariance needs the data, which a copied or pickled result does not keep. "
                "Ask for it before you save the result."
            )
        if not self.converged:
            message = f"The fit did not converge, so these errors may be wrong. {self.status}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return vars(self)["_optimum"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_optimum"}


def attach_notes(result: FitResult, notes: dict[str, str]) -> None:
    """The lines of `explain()`, by label. They are no field, since their words may change."""
    vars(result)["_notes"] = notes


def attach_optimum(result: FitResult, optimum: Optimum) -> None:
    """It is no field, so that comparing, copying and saving a result leave the data out."""
    vars(result)["_optimum"] = optimum


def warn_unless_converged(result: FitResult) -> None:
    if not (result.converged or result.status in ASKED_FOR):
        evidence = vars(result).get("_notes", {}).get("Evidence", "")
        warnings.warn(
            f"The fit stopped unconverged after {len(result.history)} iterations, at an "
            f"estimated gap of {result.history[-1].gap:.1e}. {result.status} {evidence}".strip(),
            ConvergenceWarning,
            stacklevel=3,
        )
