"""The `Information` of a linear head."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...core.devices import converted
from ...core.flat import wide_sum
from ...core.protocols import Meter
from ...linear.families.base import RowLoss, slopes_over_curvatures
from ...linear.families.custom import CustomLoss
from ...linear.float64 import PreciseHead
from ...linear.oracle import LinearOracle
from ...method.float64 import PreciseHessian
from .information import ROUND_OFF_SHARE, spare_rows, warn_unless_likelihood


class HeadInformation:
    def __init__(self, oracle: LinearOracle, x: Tensor, samples: int) -> None:
        """`samples` counts this rank's rows of the data. Each may be several of the head's."""
        self.head = head = copy.copy(oracle.head.in_float64)
        head.most_rows = head.shard.total  # The whole Hessian needs all rows at once.
        if isinstance(head.loss, CustomLoss):
            head.loss = replace(head.loss, keeps_signs=True)
        self.oracle, self.mass, self.samples = oracle, oracle.mass, samples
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
        rows = torch.arange(head.shard.length, device="cpu")
        samples = rows * self.samples // max(len(rows), 1)
        samples = samples if self.oracle.samples is None else self.oracle.samples.cpu()
        pieces = ((s, (moves * slopes[:, s]).sum(1).T) for s, moves in head.moves_along(basis))
        if torch.equal(samples, rows):
            yield from ((rows[span], scores) for span, scores in pieces)
            return
        sums = basis.new_zeros(self.samples, basis.shape[1])
        for span, scores in pieces:
            sums.index_add_(0, samples[span].to(sums.device), scores)
        yield torch.arange(self.samples, device="cpu"), sums

    def dispersions(self, basis: Tensor, free: Tensor) -> Tensor:
        head = self.head
        # A loss that is a mean over its outputs is that share of a negative log-likelihood.
        (share,) = head.ranks.total(wide_sum(head.loss.scale.expand(head.shard.length)))
        dispersions = head.like.new_full((head.outputs,), share / head.shard.total / self.mass)
        loss = replace(head.loss, gain=None)
        terms = loss.dispersion(logits := head.loss.stretched(self.precise.logits(self.x)))
        if not (terms or self.oracle.is_named):
            terms = self._custom_dispersion(loss, logits, share)
        if terms:
            spare = spare_rows(self.mass, head.as_matrix(free).sum(1).to(logits))
            squares, curvatures = (head.ranks.sum(term.sum(1)) for term in terms)
            dispersions *= squares / curvatures * self.mass / spare
        return head.as_vector(dispersions[:, None].expand(-1, head.width + head.trains_bias))

    def _custom_dispersion(
        self, loss: RowLoss, logits: Tensor, share: float
    ) -> tuple[Tensor, Tensor] | None:
        """A multiple of squared error gets its dispersion. Any other should be a likelihood."""
        ranks, terms = self.head.ranks, slopes_over_curvatures(loss, logits)
        squares, curvatures = (ranks.sum(term.sum(1, keepdim=True)) for term in terms)
        if not ranks.max(not torch.allclose(terms[1], curvatures / share * loss.scale, atol=0)):
            return terms
        warn_unless_likelihood(float(squares.sum() / curvatures.sum()) / loss.positions)
        return None
