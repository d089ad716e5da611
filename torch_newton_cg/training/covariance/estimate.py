"""The inverse Hessian, and the sandwich around the rows' or the clusters' slopes."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...autograd.finite_sum import AutogradOracle
from ...core.devices import converted
from ...core.flat import FlatParameters
from ...core.settings import outside_inference_mode
from ...linear.oracle import LinearOracle
from ...method.numerics.whitening import Whitening
from ...method.penalty import Penalty
from ...optimizer.objectives import opened
from ...optimizer.problem import FiniteSum, labels_of, task_of
from ..explanation import listed, names_of
from .clusters import cluster_numbers
from .information import ROUND_OFF_SHARE, Information, spare_rows
from .of_graphs import GraphInformation
from .of_heads import HeadInformation

MOST_PARAMETERS = 4096
# A parameter takes part in a null direction if it has this share of the largest entry.
INVOLVED_SHARE = 1e-3
CHANGED_SHARE = 1e-3  # A loss that differs so much from the fit's is another.


@dataclass(frozen=True)
class Covariance:
    """`left @ right'`, over the flat parameters. An entry that was not estimated has NaNs."""

    left: Tensor
    right: Tensor


@dataclass(frozen=True)
class Optimum:
    """Where a fit has ended. `x` and `penalty` are in the order of `parameters`."""

    problem: FiniteSum
    head: LinearOracle | None
    parameters: FlatParameters
    names: Mapping[str, Tensor]  # In the model's order.
    x: Tensor
    penalty: Penalty
    loss: float  # NaN if the fit has only an estimate.

    def standard_errors(
        self, robust: bool, cluster: Any, reference: int | None
    ) -> dict[str, Tensor]:
        found = self._covariance(robust, cluster, reference)
        errors = converted((found.left * found.right).sum(1).relu().sqrt(), self.x)
        return self._by_name(errors)

    def covariance(self, robust: bool, cluster: Any, reference: int | None) -> Tensor:
        _check_size(len(self.x))
        found = self._covariance(robust, cluster, reference)
        numbers = self._by_name(torch.arange(len(self.x), device="cpu").to(self.x))
        order = torch.cat([part.flatten() for part in numbers.values()]).long()
        left, right = (side[order.to(side.device)] for side in (found.left, found.right))
        matrix = left @ right.T
        return converted((matrix + matrix.T) / 2, self.x)

    def _by_name(self, vector: Tensor) -> dict[str, Tensor]:
        pieces = dict(zip(self.parameters.tensors, self.parameters.split(vector), strict=True))
        return {name: pieces[p] for name, p in self.names.items()}

    def _covariance(self, robust: bool, cluster: Any, reference: int | None) -> Covariance:
        if isinstance(robust, str):
            raise TypeError(f"robust must be True, for HC0, or False, but is {robust!r}.")
        self._check_reference(reference)
        task = task_of(self.problem)
        groups = (
            None if cluster is None else cluster_numbers(cluster, task, labels_of(self.problem))
        )
        with outside_inference_mode(), torch.no_grad(), self._information() as information:
            whitened, free = self._whitened(information)
            basis, count = information.identified(whitened, free, reference)
            # An entry that the L2 penalty holds follows the noise only in part.
            freedoms = free.to(whitened) - self.penalty.converted(
                whitened
            ).l2 * whitened.square().sum(1)
            if task.weights is not None and information.mass <= count:
                warnings.warn(
                    f"The weights add up to {information.mass:g}, so the errors are those of that "
                    "many rows. Unless they are counts, scale them to a mean of 1.",
                    stacklevel=2,
                )
            if groups:
                used = min(count, float(freedoms.sum()))
                left = basis @ self._between_clusters(information, whitened, *groups, used)
            elif robust:
                left = basis @ self._between_rows(information, whitened)
            else:
                left = basis = basis * information.dispersions(whitened, freedoms).sqrt()[:, None]
        if reference is not None and self.head:  # A difference is known if either weight is.
            by_output = self.head.head.as_matrix(free)
            free = self.head.head.as_vector(by_output | by_output[reference])
        return Covariance(*(torch.where(free[:, None], side, math.nan) for side in (left, basis)))

    def _check_reference(self, reference: int | None) -> None:
        head = self.head and self.head.head
        classes = head.outputs if head and head.loss.shift_invariant else 0
        if reference is not None and reference not in range(classes):
            raise ValueError(
                f"reference must be one of a multinomial head's classes, but is {reference!r}."
            )

    @contextlib.contextmanager
    def _information(self) -> Iterator[Information]:
        if self.head:
            yield HeadInformation(self.head, self.x, task_of(self.problem))
            return
        if not all(p.requires_grad for p in self.parameters.tensors):
            raise ValueError("The fitted parameters have been frozen since. Unfreeze them first.")
        with opened(self.problem, self.parameters.tensors) as objective:
            assert isinstance(objective.oracle, AutogradOracle)
            yield GraphInformation(objective.oracle, self.x)

    def _whitened(self, information: Information) -> tuple[Tensor, Tensor]:
        """B, such that `B B'` is the inverse of the penalised Hessian, and the entries it covers.

        Those at a bound or at an L1 penalty's zero are left out, as is a bias that has no effect.
        """
        x, penalty = information.x, self.penalty.converted(information.x)
        free = penalty.masked(torch.ones_like(x)) > 0
        if penalty.l1 is not None:
            free &= (x != 0) | (converted(penalty.l1, x) == 0)
        if penalty.box:
            free &= ~penalty.box.touches(x)
        _check_size(int(free.sum()))
        if not free.any():
            raise ValueError("Every parameter is held at zero or at a bound, so none varies.")
        hessian = information.hessian(free & (penalty.l2 == 0))

        def dense(basis: Tensor | None) -> Tensor:
            if not (matrix := hessian.dense(basis)).isfinite().all():
                raise ValueError(
                    "A second derivative of the loss is NaN or infinite, so there is no "
                    "covariance. A power or a root of zero does that. Add a tiny number to it."
                )
            return matrix

        def on(entries: Tensor) -> Whitening:
            return Whitening.of(dense, penalty.l2, torch.zeros_like(x), entries.to(x))

        whitening = on(free)
        is_ignored = information.ignored(whitening.diagonal)
        self._warn_if_changed(
            information.loss + replace(penalty, l2=penalty.l2 * ~is_ignored).value(x)
        )
        if (free & is_ignored).any() and (free & ~is_ignored).any():
            whitening = on(free := free & ~is_ignored)
        basis = self._regular_basis(whitening, free)
        if (
            not self.head
            and torch.linalg.cholesky_ex(hessian.dense(basis) + basis.T * penalty.l2 @ basis).info
        ):
            raise ValueError(
                "The Hessian has negative curvature, so the parameters are at no minimum and have "
                "no covariance. Fit again with a lower tol, or a weight_decay."
            )
        return basis, free

    def _warn_if_changed(self, loss: float) -> None:
        if abs(loss - self.loss) > CHANGED_SHARE * abs(loss):
            warnings.warn(
                f"The loss was {self.loss:.6g} in the fit, and is {loss:.6g} now. If the data or "
                "the model's frozen part has changed since, the covariance is wrong.",
                stacklevel=2,
            )

    def _regular_basis(self, whitening: Whitening, free: Tensor) -> Tensor:
        """Softmax is flat along the mean of its biases, which is taken out. Other such directions
        are an error."""
        basis, null = whitening.basis, whitening.null
        if not self.head:
            is_flat = ROUND_OFF_SHARE * (whitening.diagonal @ basis.square()) > 1
            basis, null = basis[:, ~is_flat], torch.cat([null, basis[:, is_flat]], 1)
        effects = null.abs() * whitening.diagonal.sqrt()[:, None]
        involved = free & (whitening.diagonal == 0)
        if null.numel():
            involved |= (effects > INVOLVED_SHARE * effects.amax(0)).any(1)
        if not involved.any():
            return basis
        name_of = {p: name for name, p in self.names.items()}
        entries = self.parameters.stored_at(involved.nonzero()[:, 0].tolist())
        names = names_of(entries, {name_of[p]: p for p in self.parameters.tensors})
        is_mean = null.shape[1] == 1 and torch.allclose(null[involved], null[involved][0], 1e-3)
        if is_mean and all(name.endswith("bias") for name in names):
            return basis - involved[:, None] * basis[involved].mean(0)
        raise ValueError(
            "The Hessian is singular, so there is no covariance. These are collinear, or have no "
            f"curvature: {listed(names)}. Drop a column, as with one level of each category, or "
            "set weight_decay."
        )

    def _between_rows(self, information: Information, basis: Tensor) -> Tensor:
        """The middle of the sandwich. A row of weight w counts as w rows."""
        task, total = task_of(self.problem), basis.new_zeros(basis.shape[1], basis.shape[1])
        for rows, scores in information.scores(basis):
            if task.weights is not None:
                scores = scores * converted(task.weights[rows], scores).rsqrt()[:, None]
            total.addmm_(scores.T, scores)
        return task.shard.ranks.sum(total)

    def _between_clusters(
        self, information: Information, basis: Tensor, groups: Tensor, count: int, parameters: float
    ) -> Tensor:
        """With the correction for few clusters that statsmodels and Stata's regress make."""
        sums, mass = basis.new_zeros(count, basis.shape[1]), information.mass
        for rows, scores in information.scores(basis):
            sums.index_add_(0, groups[rows].to(sums.device), scores)
        sums = task_of(self.problem).shard.ranks.sum(sums)
        spare = spare_rows(mass, sums.new_tensor(parameters))
        return sums.T @ sums * (count / (count - 1) * (mass - 1) / spare)


def _check_size(count: int) -> None:
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"A covariance inverts the whole Hessian, and {count:,} parameters are too many: the "
            f"limit is {MOST_PARAMETERS:,}. Use fewer features. With an L1 penalty, "
            "standard_errors() counts only the nonzeros."
        )
