"""What `fit` returns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.devices import converted
from ..core.errors import ConvergenceWarning
from ..core.flat import FlatParameters
from ..core.report import Status, StepReport
from ..core.settings import outside_inference_mode
from ..linear.standard_errors import Optimum, standard_errors


@dataclass(frozen=True)
class FitResult:
    """`loss` includes the penalty, and `tuned` tells if the path for linear heads was taken.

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

    def standard_errors(
        self, robust: bool = False, *, reference: int | None = None
    ) -> dict[str, Tensor]:
        """Those of a linear head's parameters, by name, from the Hessian at the optimum.

        `robust` gives the sandwich estimate, which holds even if the loss is not the true
        likelihood. A multinomial model's are for the differences from the class `reference`, or by
        default from the mean over the classes. In a distributed fit, call it on every rank.
        """
        if not self.tuned:
            raise ValueError(
                "Standard errors need a linear head on the tuned path. explain() says why this "
                "model is none."
            )
        if "_optimum" not in vars(self):
            raise ValueError(
                "Standard errors need the data, which a copied or pickled result does not keep. "
                "Ask for them before you save it."
            )
        if not self.converged:
            message = f"The fit did not converge, so these errors may be wrong. {self.status}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        optimum, names, parameters = vars(self)["_optimum"]
        with outside_inference_mode(), torch.no_grad():
            errors = converted(standard_errors(optimum, robust, reference), optimum.x)
        return dict(zip(names, parameters.split(errors), strict=True))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_optimum"}


def attach_notes(result: FitResult, notes: dict[str, str]) -> None:
    """The lines of `explain()`, by label. They are no field, since their words may change."""
    vars(result)["_notes"] = notes


def attach_optimum(
    result: FitResult, optimum: Optimum, names: list[str], parameters: FlatParameters
) -> None:
    """It is no field, so that comparing, copying and saving a result leave the data out."""
    vars(result)["_optimum"] = optimum, names, parameters


def warn_unless_converged(result: FitResult) -> None:
    if not result.converged:
        evidence = vars(result).get("_notes", {}).get("Evidence", "")
        warnings.warn(
            f"The fit stopped unconverged after {len(result.history)} iterations, at an "
            f"estimated gap of {result.history[-1].gap:.1e}. {result.status} {evidence}".strip(),
            ConvergenceWarning,
            stacklevel=3,
        )
