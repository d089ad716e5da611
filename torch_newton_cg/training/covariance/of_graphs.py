"""The `Information` of a model that goes through autograd."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from numpy.random import default_rng
from torch import Tensor

from ...autograd.chunks import Chunk
from ...autograd.finite_sum import AutogradOracle, AutogradPoint
from ...autograd.float64 import PreciseGraphs
from ...autograd.graphs.graph import vector_jacobian
from ...core.devices import converted
from ...core.protocols import Meter, Sample
from ...linear.families import FAMILIES
from ...method.float64 import PreciseHessian
from ...tracing.divisor import divisor
from ...tracing.row_losses import class_masses, mean_loss
from ...tracing.tape import METADATA, Call, Tape
from .information import spare_rows, squared_terms, warn_unless_likelihood


@dataclass(frozen=True)
class Terms:
    """How one chunk's loss relates to a likelihood."""

    count: float  # The loss is a mean of so many terms.
    squares: float = 0.0  # If they have a dispersion, it is the ratio of these two.
    curvatures: float = 0.0
    is_known: bool = True  # If not, they are only taken for a likelihood's.


class GraphInformation:
    def __init__(self, oracle: AutogradOracle, x: Tensor) -> None:
        precise = oracle.at(x, Meter(), default_rng(0)).precise()
        if not isinstance(precise, PreciseGraphs):
            raise ValueError(
                f"A covariance is computed in float64, which cannot be done since {precise}. If "
                "the model has dropout or BatchNorm, fit it in eval mode."
            )
        precise.gauss_newton, self.precise = False, precise
        self.x = converted(x, precise.like)
        point = precise.point(self.x)
        assert isinstance(point, AutogradPoint)
        self.chunks, self.ranks, self.rows = point.chunks, point.ranks, Sample(oracle.size)
        gradient = point.gradient(self.rows)
        self.divisor, self.loss = gradient.mass or 0.0, gradient.loss
        counted = [self._terms(chunk) for chunk in self.chunks.read(self.rows)]
        self.terms = [terms for _, terms in counted]
        (self.mass,) = self.ranks.total(sum(rows for rows, _ in counted))

    def hessian(self, unpenalised: Tensor) -> PreciseHessian:
        return self.precise.hessian(self.x, unpenalised)

    def ignored(self, diagonal: Tensor) -> Tensor:
        return self.chunks.parameters.spread(self.chunks.used) == 0

    def identified(self, basis: Tensor, free: Tensor, reference: int | None) -> tuple[Tensor, int]:
        return basis, basis.shape[1]

    def scores(self, basis: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """A row's slope along a direction is the derivative of the loss's in that row's weight."""
        if self.chunks.couples_rows:
            raise ValueError(
                "The loss or the model couples the rows, as Cox's loss does, so a row has no slope "
                "of its own. Only the plain covariance can be had: leave out robust and cluster."
            )
        parameters, start = self.chunks.parameters, 0
        for chunk in self.chunks.read(self.rows):
            rows = torch.arange(start, start := start + chunk.batch.size, device="cpu")
            weights = self._weights(chunk).clone().requires_grad_()
            with torch.enable_grad():
                mass, graph = self.chunks.evaluate(replace(chunk, weights=weights))
                if not mass:
                    continue
                seed = torch.ones_like(graph.loss)
                pieces = vector_jacobian([graph.loss], [seed], parameters.tensors, True)
            slopes = [vector_jacobian(pieces, parameters.split(v), [weights])[0] for v in basis.T]
            columns = [torch.zeros_like(weights) if slope is None else slope for slope in slopes]
            yield rows, torch.stack(columns, 1) * (weights.detach() * mass / self.divisor)[:, None]

    def dispersions(self, basis: Tensor, freedoms: Tensor) -> Tensor:
        """All outputs share one, since they may share parameters."""
        found = self.terms
        sums = (sum(getattr(t, name) for t in found) for name in ("count", "squares", "curvatures"))
        count, squares, curvatures = self.ranks.total(*sums)
        if curvatures:
            spare = spare_rows(count, freedoms.sum())
            return (squares / curvatures / spare).expand_as(self.x)
        if self.ranks.max(not all(terms.is_known for terms in found)):
            try:
                warn_unless_likelihood(self._slopes_over_curvature(basis))
            except ValueError:  # Its rows have no slopes of their own.
                warnings.warn(
                    "The plain covariance takes the loss for a negative log-likelihood divided by "
                    "the number of rows. We cannot confirm that it is one.",
                    stacklevel=2,
                )
        return torch.full_like(self.x, 1 / count)

    def _slopes_over_curvature(self, basis: Tensor) -> float:
        weights, squares = self.chunks.task.weights, 0.0
        for rows, scores in self.scores(basis):
            by_row = scores.square().sum(1).cpu()
            squares += float(by_row.sum() if weights is None else (by_row / weights[rows]).sum())
        curvature = self.hessian(self.x == 0).dense(basis).diagonal().sum()
        return self.ranks.total(squares)[0] * self.mass / float(curvature)

    def _weights(self, chunk: Chunk) -> Tensor:
        ones = self.x.new_ones(chunk.batch.size)
        return ones if chunk.weights is None else converted(chunk.weights, ones)

    @torch.enable_grad()
    def _terms(self, chunk: Chunk) -> tuple[float, Terms]:
        """With the rows that count. A class's weight does not make more rows of it."""
        calls: list[Call] = []
        chunks, loss_fn = self.chunks, self.chunks.task.loss_fn
        batch = chunks.fed(chunk)
        with Tape(calls.append, uses_kernels=True), chunks.mode:
            output = chunks.output(chunk, batch)
            calls.clear()
            plain = loss_fn(output, batch.target)
            own = [call for call in calls if call.name not in METADATA]
            mass, loss = mean_loss(loss_fn, output, batch.target, batch.size, chunk.weights, calls)
        if not mass:
            return 0.0, Terms(0.0)
        if (masses := class_masses(own)) is not None:
            mass = _counted(masses != 0, chunk.weights)
        terms = _of_family(own[-1], chunk, mass) if own[-1].result is plain else None
        terms = terms or _of_squares(loss, output, self._weights(chunk), mass)
        if not terms and chunks.couples_rows and (count := divisor(plain, output, own)) is not None:
            terms = Terms(count)
        return mass, terms or Terms(mass, is_known=False)


def _of_family(call: Call, chunk: Chunk, mass: float) -> Terms | None:
    """If the loss ends in one of torch's or ours, which may get only some of the outputs."""
    if class_masses([call]) is not None:
        return Terms(mass)
    if call.function not in (*FAMILIES, F.binary_cross_entropy):
        return None
    options, size = call.arguments(), chunk.batch.size
    z, target = options.pop("input").detach(), options.pop("target")
    if z.shape != target.shape or (chunk.weights is not None and z.numel() % size):
        return None
    weights = z.new_ones(z.numel())
    if chunk.weights is not None:
        weights = converted(chunk.weights, z).repeat_interleave(z.numel() // size)
    if call.function is F.cross_entropy:
        return Terms(float(weights.sum()) / z.shape[1])
    family, terms = FAMILIES.get(call.function), None
    if family and z.numel() and family.covers(options, column := target.reshape(-1, 1), 1):
        terms = family.row_loss(options, column, weights, 1)[0].dispersion(z.reshape(1, -1))
    squares, curvatures = (float(term.sum()) for term in terms) if terms else (0.0, 0.0)
    return Terms(float(weights.sum()), squares, curvatures)


def _of_squares(loss: Tensor, output: Tensor, weights: Tensor, mass: float) -> Terms | None:
    """If the loss is a sum of squares in the output, however that is written."""
    terms = squared_terms(loss, output)
    if terms is None or terms.shape[:1] != weights.shape:
        return None
    return Terms(_counted(terms, weights), 2 * loss.item() * mass, mass)


def _counted(mask: Tensor, weights: Tensor | None) -> float:
    if weights is None:
        return float(mask.sum())
    return float(mask.reshape(len(weights), -1).sum(1).to(weights) @ weights)
