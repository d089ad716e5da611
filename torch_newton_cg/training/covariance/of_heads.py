"""The `Information` of a linear head."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import converted
from ...core.flat import wide_sum
from ...core.protocols import Meter
from ...data.batch import map_tensors
from ...linear.families.base import RowLoss, slopes_over_curvatures
from ...linear.families.custom import CustomLoss
from ...linear.families.squared import Squared
from ...linear.float64 import PreciseHead
from ...linear.oracle import LinearOracle
from ...method.float64 import PreciseHessian
from ...tracing.tape import Call, Tape
from ...tracing.task import Task
from .information import (
    ROUND_OFF_SHARE,
    is_likelihood,
    spare_rows,
    squared_terms,
    warn_unless_likelihood,
)

CONSTANT_SHARE = 1e-6  # Of the loss. A smaller constant is round-off.
SAME_FACTORS = 1e-3  # Factors within this share of each other differ by round-off.


class HeadInformation:
    def __init__(self, oracle: LinearOracle, x: Tensor, task: Task) -> None:
        self.head = head = copy.copy(oracle.head.in_float64)
        head.most_rows = head.shard.total  # The whole Hessian needs all rows at once.
        if isinstance(head.loss, CustomLoss):
            head.loss = replace(head.loss, keeps_signs=True)
        self.oracle, self.mass, self.task = oracle, oracle.mass, task
        self.samples = len(task.rows)  # Each may be several of the head's rows.
        self.x, self.precise = converted(x, head.like), PreciseHead(head, Meter())
        self.loss = self.precise.value(self.x)[0]

    def hessian(self, unpenalised: Tensor) -> PreciseHessian:
        return self.precise.hessian(self.x, unpenalised)

    def ignored(self, diagonal: Tensor) -> Tensor:
        """A bias cancels in a difference or a choice, and only round-off is left of its terms."""
        flat = self.oracle.parameters
        is_bias = flat.spread(p.ndim <= 1 and p.numel() == self.head.outputs for p in flat.tensors)
        terms = self.precise.hessian(self.x, self.x == 0).curvature.plain_diagonal()
        return (is_bias.to(terms.device) > 0) & (diagonal <= ROUND_OFF_SHARE * terms)

    def identified(self, basis: Tensor, free: Tensor, reference: int | None) -> tuple[Tensor, int]:
        """Softmax has differences from a class, or from the mean where no zero pins a column."""
        head = self.head
        if not head.loss.shift_invariant:
            return basis, basis.shape[1]
        blocks, is_flat = head.by_output(basis), head.as_matrix(free).all(0)
        blocks = blocks - (
            blocks.mean(0) * is_flat[:, None] if reference is None else blocks[reference]
        )
        parts = blocks[:, : head.width].flatten(0, 1), blocks[:, head.width :].flatten(0, 1)
        return torch.cat(parts), basis.shape[1] - int(is_flat.sum())

    def scores(self, basis: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        head = self.head
        slopes = head.loss.expand(self.precise.logits(self.x))[1] / head.shard.total
        rows, samples = torch.arange(head.shard.length, device="cpu"), self._samples
        pieces = ((s, (moves * slopes[:, s]).sum(1).T) for s, moves in head.moves_along(basis))
        if torch.equal(samples, rows):
            yield from ((rows[span], scores) for span, scores in pieces)
            return
        sums = basis.new_zeros(self.samples, basis.shape[1])
        for span, scores in pieces:
            sums.index_add_(0, samples[span].to(sums.device), scores)
        yield torch.arange(self.samples, device="cpu"), sums

    def dispersions(self, basis: Tensor, freedoms: Tensor) -> Tensor:
        head, total = self.head, self.head.shard.total
        loss = replace(head.loss, gain=None)
        logits = head.loss.stretched(self.precise.logits(self.x))
        if isinstance(loss, CustomLoss) and (count := self._squared_terms(loss, logits)):
            return (2 * self.loss / spare_rows(count, freedoms.sum())).expand_as(self.x)
        terms, is_whole = loss.dispersion(logits), self._has_known_variances(loss)
        if is_whole or not (terms or self.oracle.is_named):
            _, slopes, hessians = loss.expand(logits)
            whole = self._ratio(slopes.square() / self._row_weights, hessians.diagonal())
            whole *= self.mass / total
            weighted = self._ratio(*slopes_over_curvatures(loss, logits)) / loss.positions
            if not (is_whole or isinstance(loss, CustomLoss)):
                # A row's factor may be a weight, or part of the likelihood, as an exposure is.
                is_clear = is_likelihood(whole) != is_likelihood(weighted)
                is_whole = is_likelihood(whole) if is_clear else self._factors_vary(loss, logits)
            warn_unless_likelihood(whole if is_whole else weighted)
        if is_whole:
            return torch.full_like(self.x, 1 / self.mass)

        # A loss that is a mean over its outputs is that share of a negative log-likelihood.
        factors, rows = loss.scale.expand_as(logits), logits.new_full((head.outputs,), self.mass)
        if isinstance(loss, Squared) and loss.shares is not None:
            factors = factors * loss.shares
            rows = head.ranks.sum(((factors > 0) * self._row_weights).sum(1))
        dispersions = head.ranks.sum(factors.sum(1)) / total / rows
        if terms:
            spare = spare_rows(rows, head.as_matrix(freedoms).sum(1))
            squares, curvatures = (head.ranks.sum(term.sum(1)) for term in terms)
            dispersions *= squares / curvatures * rows / spare
        return head.as_vector(dispersions[:, None].expand(-1, head.width + head.trains_bias))

    @functools.cached_property
    def _samples(self) -> Tensor:
        """The sample to which each row belongs."""
        if self.oracle.samples is not None:
            return self.oracle.samples.cpu()
        rows = torch.arange(self.head.shard.length, device="cpu")
        return rows * self.samples // max(len(rows), 1)

    @functools.cached_property
    def _row_weights(self) -> Tensor:
        """Each row has its sample's `sample_weight`."""
        if self.task.weights is None:
            return self.x.new_ones(())
        return converted(self.task.weights[self._samples], self.x)

    def _factors_vary(self, loss: RowLoss, logits: Tensor) -> bool:
        """Those that the loss itself puts on its terms, apart from zeros."""
        bends = replace(loss, offset=None).hessians(torch.zeros_like(logits)).diagonal()
        factors = (bends / self._row_weights)[bends > 0].log()
        ends = (float(side.max()) if len(side) else -math.inf for side in (factors, -factors))
        return sum(map(self.head.ranks.max, ends)) > SAME_FACTORS

    def _ratio(self, squares: Tensor, curvatures: Tensor) -> float:
        above, below = self.head.ranks.total(wide_sum(squares), wide_sum(curvatures))
        return above / below

    def _has_known_variances(self, loss: RowLoss) -> bool:
        """Squared error plus a constant is a Gaussian likelihood, whose scale is meant."""
        constant = abs(loss.summed_constant(1))
        return loss.quadratic and constant > CONSTANT_SHARE * abs(self.loss)

    def _squared_terms(self, loss: CustomLoss, logits: Tensor) -> float:
        """Their number, if the loss is `mse_loss` or a sum of squares in the output, and else 0."""
        ranks = self.head.ranks
        terms: Tensor | None = logits.new_zeros(0) > 0
        if len(loss.samples):
            with torch.enable_grad():
                z = loss.shifted(logits).detach().requires_grad_()
                output, target = loss.user.arguments(z, loss.samples)
                calls: list[Call] = []
                with Tape(calls.append, (F.mse_loss,)):
                    mean = loss.user.of(z, map_tensors(Tensor.clone, output), target)
                if (terms := squared_terms(mean, output)) is None and calls:
                    terms = squared_terms(mean, calls[0].argument(0, "input"))
        if ranks.max(terms is None):
            return 0.0
        assert terms is not None
        count, samples = ranks.total(int(terms.sum()), self.samples)
        return count / samples * self.mass
