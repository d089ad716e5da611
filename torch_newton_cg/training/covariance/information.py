"""What a covariance needs to know of a fitted model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from ...autograd.graphs.graph import vector_jacobian
from ...method.float64 import PreciseHessian

# A likelihood's squared slopes sum to its curvature, within this factor.
LIKELIHOOD_FACTOR = 1.5
ROUND_OFF_SHARE = 1e-12  # A curvature below this share of its terms is only their round-off.


class Information(Protocol):
    """At the optimum. A `basis` has directions of the flat parameters as its columns."""

    x: Tensor
    mass: float  # The number of rows, where one of weight w counts as w rows.
    loss: float  # The mean.

    def hessian(self, unpenalised: Tensor) -> PreciseHessian:
        """Of the mean loss."""

    def ignored(self, diagonal: Tensor) -> Tensor:
        """A mask of the entries that have no effect on the loss, given the Hessian's diagonal."""

    def identified(self, basis: Tensor, free: Tensor, reference: int | None) -> tuple[Tensor, int]:
        """The basis for what the data determines, and the number of such parameters."""

    def scores(self, basis: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Some of this rank's rows, and each one's part in the slopes along the basis."""

    def dispersions(self, basis: Tensor, freedoms: Tensor) -> Tensor:
        """For each entry, the factor from the inverse Hessian to its plain variance.

        `freedoms` has the degrees of freedom that each entry takes from the noise.
        """


def spare_rows(mass: float | Tensor, parameters: Tensor) -> Tensor:
    """The degrees of freedom that are left for the noise. NaN for an output with none."""
    if not (parameters < mass).any():
        most = float(mass.max()) if isinstance(mass, Tensor) else mass
        raise ValueError(
            f"The noise cannot be estimated from {most:g} rows, since there are as many "
            "parameters. A sample_weight counts as that many rows."
        )
    return torch.where(parameters < mass, mass - parameters, math.nan)


def squared_terms(loss: Tensor, output: Any) -> Tensor | None:
    """If the loss is a sum of squares in the output, a mask of the entries that have a term."""
    if not (isinstance(output, Tensor) and output.requires_grad):
        return None
    (slopes,) = vector_jacobian([loss], [torch.ones_like(loss)], [output], create_graph=True)
    (bends,) = vector_jacobian([slopes], [torch.ones_like(output)], [output])
    if slopes is None or bends is None:
        return None
    squares = float((slopes.detach().square() / bends)[bends > 0].sum())
    return bends > 0 if math.isclose(squares, 2 * loss.item(), rel_tol=1e-9) else None


def is_likelihood(ratio: float) -> bool:
    """From the ratio of a loss's squared slopes to its curvature."""
    return 1 / LIKELIHOOD_FACTOR < ratio < LIKELIHOOD_FACTOR


def warn_unless_likelihood(ratio: float) -> None:
    if not is_likelihood(ratio):
        warnings.warn(
            f"Plain standard errors take the loss for a negative log-likelihood, but its squared "
            f"slopes are {ratio:.2g} times its curvature, and not about equal. Use robust=True.",
            stacklevel=2,
        )
