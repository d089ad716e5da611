"""A linear head on fixed features, and the facts about them that do not depend on its weights."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.devices import converted, widened
from ..core.errors import NonFiniteLoss
from ..core.settings import guard_forks
from ..data.shards import Shard
from ..method.numerics.draws import rows_of_groups
from .families.base import RowLoss
from .features.block import Block, Layer, whole_groups
from .features.dense import Features, gather
from .memory import DEFAULT_BUDGET, joined, limits, piece_rows

# Column statistics affect only the curvature and the sampling, so a subset of the rows is enough.
STATISTICS_ROWS = 4096
# A column is constant if its standard deviation is within this many ulps of its mean.
CONSTANT_ULPS = 64
MOVES_NUMBERS = 2**21  # The logits' moves along a whole basis come so many at a time.


class Head:
    """`loss(weight @ x + bias)`. The flat vector is the weight, then the bias if it is trained."""

    def __init__(
        self,
        features: Features,
        loss: RowLoss,
        weight: Tensor,
        bias: Tensor | None,
        trains_bias: bool,
        shard: Shard,
        budget: int = DEFAULT_BUDGET,
        square_norms: Tensor | None = None,
    ) -> None:
        self.features, self.loss, self.shard, self.ranks = features, loss, shard, shard.ranks
        guard_forks()
        self.outputs, self.width = weight.shape
        self.like = weight.detach().new_empty(0)
        self.trains_bias = trains_bias
        self.has_one_hessian = self.outputs == 1 or loss.quadratic  # Shared by all outputs.
        self.fixed_bias = (
            None if trains_bias or bias is None else bias.detach().contiguous()[:, None]
        )
        self.budget = budget
        self.holds_logits, self.most_rows = limits(self.outputs, self.like.itemsize, shard, budget)
        if square_norms is None:
            with self.ranks.together():
                square_norms = self._row_square_norms()
        self.square_norms = square_norms

    @functools.cached_property
    def largest_norm(self) -> float:
        largest = float(self.square_norms.max()) if self.shard.length else 0.0
        return math.sqrt(self.ranks.max(largest) + self.trains_bias)

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor | None]:
        """Views of the weight (K, d) and of the trained bias (K, 1)."""
        if not self.trains_bias:
            return vector.view(self.outputs, self.width), None
        weight, bias = vector.split_with_sizes((self.outputs * self.width, self.outputs))
        return weight.view(self.outputs, self.width), bias.unsqueeze(1)

    def as_matrix(self, vector: Tensor) -> Tensor:
        """A flat vector as one row for each output, with the trained bias as its last column."""
        weight, bias = self.split(vector)
        return weight if bias is None else torch.cat([weight, bias], 1)

    def by_output(self, rows: Tensor) -> Tensor:
        """Like `as_matrix`, for the first axis of a matrix."""
        return rows[self.as_matrix(torch.arange(len(rows), device=rows.device))]

    def as_vector(self, matrix: Tensor) -> Tensor:
        return torch.cat([matrix[:, : self.width].flatten(), matrix[:, self.width :].flatten()])

    @functools.cached_property
    def in_float64(self) -> Head:
        """With the loss's true curvature."""
        head = self.widened
        loss = head.loss.exact()
        return head if loss is head.loss else head.on(head.features, loss, head.like)

    @functools.cached_property
    def widened(self) -> Head:
        like = widened(self.like)
        if self.like.dtype == like.dtype:
            return self
        return self.on(self.features.converted(like), self.loss.to(like), like)

    def on(self, features: Features, loss: RowLoss, like: Tensor) -> Head:
        """A head on the same rows, in another dtype or with fewer columns. It keeps their norms."""
        weight = like.new_empty(()).expand(self.outputs, features.shape[1])
        bias = None if self.fixed_bias is None else converted(self.fixed_bias[:, 0], like)
        norms = converted(self.square_norms, like)
        return Head(features, loss, weight, bias, self.trains_bias, self.shard, self.budget, norms)

    def layer(self, x: Tensor) -> Layer:
        """Like `split`, but with any frozen bias."""
        weight, bias = self.split(x)
        return weight, self.fixed_bias if bias is None else bias

    def all_logits(
        self, vector: Tensor, rows: Tensor | None = None, offset: bool = False
    ) -> Tensor:
        """The part of the logits that is linear in `vector`, with any frozen bias if `offset`."""
        layer = self.layer(vector) if offset else self.split(vector)
        logits = self.like.new_empty(self.outputs, self.shard.length if rows is None else len(rows))
        for span, block in self.features.blocks(rows):
            block.write_logits(layer, logits[:, span])
        return logits

    def row_values(self, x: Tensor, rows: Tensor | None) -> Tensor:
        """Each row's loss, without holding all the logits."""
        pieces = self.pieces(rows)
        found = (self.loss.select(r).row_values(self.all_logits(x, r, offset=True)) for r in pieces)
        return joined(found, self.shard.length if rows is None else len(rows), self.like)

    def spans(self, count: int) -> Iterator[slice]:
        """Of so many rows, in pieces whose logits are small."""
        height = whole_groups(
            min(piece_rows(self.outputs, self.width), self.most_rows), self.loss.positions
        )
        return (slice(start, min(start + height, count)) for start in range(0, count, height))

    def blocks(self, rows: Tensor | None) -> Iterator[tuple[slice, Block]]:
        """Those of the features, cut smaller if their derivatives would not fit in memory."""
        count = self.shard.length if rows is None else len(rows)
        if count <= self.most_rows:
            yield from self.features.blocks(rows)
            return
        for outer, piece in zip(self.spans(count), self.pieces(rows), strict=True):
            for span, block in self.features.blocks(piece):
                yield slice(outer.start + span.start, outer.start + span.stop), block

    def pieces(self, rows: Tensor | None) -> Iterator[Tensor]:
        rows = torch.arange(self.shard.length, device="cpu") if rows is None else rows
        return (rows[span] for span in self.spans(len(rows)))

    def moves_along(self, basis: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """The logits' moves (n, K, m) along each column, for some rows at a time."""
        count, size = basis.shape[1], self.outputs * self.width
        weights = basis[:size].T.reshape(count * self.outputs, self.width)
        height = whole_groups(MOVES_NUMBERS // max(count * self.outputs, 1), self.loss.positions)
        for start in range(0, self.shard.length, height):
            rows = torch.arange(start, min(start + height, self.shard.length), device="cpu")
            for span, block in self.features.blocks(None if height >= self.shard.length else rows):
                moves = block.times(weights).reshape(count, self.outputs, span.stop - span.start)
                moves = moves + basis[size:].T[..., None] if self.trains_bias else moves
                yield slice(start + span.start, start + span.stop), moves

    def zeros(self) -> Tensor:
        return self.like.new_zeros(self.outputs * (self.width + self.trains_bias))

    def summed(self, slopes: Iterator[tuple[Block, Tensor]]) -> Tensor:
        """Backpropagate each block's slopes to the parameters, and sum over this rank's blocks."""
        sums = self.split(total := self.zeros())
        for block, block_slopes in slopes:
            block.add_pullback(block_slopes, sums)
        return total

    def completed(self, total: Tensor) -> Tensor:
        """This rank's part of a gradient or a product, summed over all ranks."""
        weight, bias = self.split(total)
        if self.loss.shift_invariant:  # Remove the mean over the classes, which is only round-off.
            weight -= weight.mean(0)
            if bias is not None:
                bias -= bias.mean()
        return self.ranks.sum(total)

    def jacobian_squares(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """The rows' squared norms, plus 1 if the bias is trained."""
        return self.square_norms[rows] + int(self.trains_bias)

    def _row_square_norms(self) -> Tensor:
        """Each row's squared norm, used to bound the gradients of rows that are not sampled."""
        norms = self.like.new_empty(self.shard.length)
        origin, ones = self.like.new_zeros(self.width), self.like.new_ones(1, self.width)
        for span, block in self.features.blocks(None):
            block.squared(origin).write_logits((ones, None), norms[None, span])
        if len(norms) and not norms.max().isfinite():
            row = int(norms.isfinite().logical_not().nonzero()[0])
            every = torch.arange(self.width, device=norms.device)
            (entries,) = gather(self.features, torch.tensor([row], device="cpu"), self.like, every)
            column = int(entries.abs().nan_to_num(math.inf, math.inf).argmax())
            raise NonFiniteLoss(
                "of the features holds a NaN, an infinity, or a value too large to square in "
                f"{norms.dtype}, in column {column}. Remove or mend that row.",
                row,
            )
        return norms

    def spaced_rows(self, least: int, most: int = 2**62) -> tuple[Tensor | None, float]:
        """Evenly spaced rows of this rank, and the number of such rows on all ranks."""
        stride = max(
            self.shard.total // max(least, STATISTICS_ROWS), -(-self.shard.total // most), 1
        )
        together = self.loss.positions
        groups = torch.arange(0, self.shard.length // together, stride, device="cpu")
        rows = rows_of_groups(groups, together)
        return rows if stride > 1 else None, self.ranks.total(len(rows))[0]

    @functools.cached_property
    def _some_rows(self) -> tuple[Tensor | None, float]:
        return self.spaced_rows(self.shard.total if self.features.sparse else 0)

    @functools.cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Each column's centre and mean square about it.

        The centre is the mean, or 0 if the features are sparse or no bias is trained.
        """
        (rows, count), like = self._some_rows, self.like
        centre, spread = like.new_zeros(self.width), like.new_zeros(self.width)
        if self.trains_bias and not self.features.sparse:
            for span, block in self.features.blocks(rows):
                centre += block.transposed_times(like.new_ones(1, span.stop - span.start))[0]
            centre = self.ranks.sum(centre) / count
        for span, block in self.features.blocks(rows):
            ones = like.new_ones(1, span.stop - span.start)
            spread += block.squared(centre).transposed_times(ones)[0]
        return centre, self.ranks.sum(spread) / count

    @functools.cached_property
    def constant_squares(self) -> Tensor:
        """The square of each constant column, and 0 for the others."""
        centre, spread = self.moments
        blur = CONSTANT_ULPS * torch.finfo(centre.dtype).eps * centre
        return torch.where(spread <= blur * blur, centre * centre, 0)

    @functools.cached_property
    def metric(self) -> Tensor:
        """The diagonal of the Hessian on centred features, before anything is fitted."""
        return self._as_curvature(self.moments[1] + self.constant_squares)

    @functools.cached_property
    def peak_metric(self) -> Tensor:
        """Like `metric`, for a single row that holds each column's most extreme value."""
        peaks = self.like.new_zeros(self.width)
        if not self.features.sparse:
            for _, block in self.features.blocks(self._some_rows[0]):
                peaks = torch.maximum(peaks, block.squared(self.moments[0]).dense().amax(0))
        peaks = self.ranks.sum(peaks) / self.ranks.count
        return self._as_curvature(torch.where(peaks > 0, peaks, peaks.median()))

    @functools.cached_property
    def typical_curvature(self) -> Tensor:
        """Each output's mean curvature, before anything is fitted."""
        rows, count = self.spaced_rows(self.shard.total * self.features.sparse, self.most_rows)
        zeros = self.like.new_zeros(self.outputs, self.shard.length if rows is None else len(rows))
        loss = self.loss.select(rows)
        curvature = loss.stretched(loss.stretched(loss.typical_curvature(zeros)))
        curvature = self.ranks.sum(curvature.sum(1)) / count
        return curvature.mean().expand_as(curvature) if self.loss.shift_invariant else curvature

    def _as_curvature(self, squares: Tensor) -> Tensor:
        curvature = self.typical_curvature
        weight = torch.outer(curvature, squares).flatten()
        return torch.cat([weight, curvature]) if self.trains_bias else weight

    @functools.cached_property
    def leverage(self) -> Tensor:
        """Each row's squared norm in standardised columns: large where it holds a rare feature."""
        centre, spread = self.moments
        spread = spread + self.constant_squares
        inverse = spread.clamp(min=math.sqrt(torch.finfo(spread.dtype).tiny)).reciprocal()[None]
        scores = self.like.new_empty(self.shard.length)
        for span, block in self.features.blocks(None):
            scores[span] = block.squared(centre).times(inverse)[0]
        return scores.add_(1).clamp_(max=self.shard.total)
