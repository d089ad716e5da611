"""Some pairs of a row and a class, with softmax's Hessian on them."""

from __future__ import annotations

import functools
import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

# Multiples of these two cover the unit square evenly, and stand in for random numbers.
ROW_STRIDE, CLASS_STRIDE = 0.7548776662466927, 0.5698402909980532


class Pairs:
    """Drawn from `weights` (K, m), the probabilities times their rows' scales, in order of class.

    A pair's chance is `weights / certain`, and a kept weight is divided by it. Each row's Hessian
    is then a softmax's again, so it is still semidefinite, and flat along the sum of the classes.
    """

    def __init__(self, weights: Tensor, certain: Tensor) -> None:
        outputs, self.count = weights.shape
        luck = _strided(outputs, CLASS_STRIDE, weights)[:, None]
        luck = (luck + _strided(self.count, ROW_STRIDE, weights)).frac_()
        self.classes, self.rows = (weights > luck.mul_(certain)).nonzero().T.contiguous()
        self.weights = torch.maximum(*(t[self.classes, self.rows] for t in (weights, certain)))
        self.p = self.weights / self._row_sums(self.weights)
        self.class_starts = _starts(self.classes, outputs)
        self.by_row = self.rows.argsort(stable=True)
        layout = _starts(self.rows, self.count), self.classes[self.by_row], torch.zeros_like(self.p)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")  # torch calls its CSR tensors a beta.
            self.pattern = torch.sparse_csr_tensor(*layout, weights.T.shape, check_invariants=False)

    def slopes(self, matrix: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """The rows' Hessians times their logits, `weight @ matrix' + bias`."""
        products = torch.sparse.sampled_addmm(self.pattern, matrix, weight.T).values()
        logits = torch.empty_like(products).index_copy_(0, self.by_row, products)
        if bias is not None:
            logits += bias[:, 0].index_select(0, self.classes)
        for _ in range(2):  # The second round removes the first one's round-off where p is near 1.
            logits -= self._row_sums(self.p * logits)
        return logits.mul_(self.weights)

    @functools.cached_property
    def diagonal(self) -> Tensor:
        major = self.p.round()  # 1 for a class above a half, whose 1 - p would be round-off.
        return (1 - self.p).lerp_(self._row_sums(self.p * (1 - major)), major).mul_(self.weights)

    def class_sums(self, values: Tensor, matrix: Tensor | None = None) -> Tensor:
        """For each class, the sum of its pairs' values (K, 1), or of those times their rows."""
        matrix = values.new_ones(self.count, 1) if matrix is None else matrix
        return F.embedding_bag(
            self.rows,
            matrix,
            self.class_starts,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        )

    def _row_sums(self, values: Tensor) -> Tensor:
        """For each pair, the sum over its row."""
        sums = values.new_zeros(self.count).index_add_(0, self.rows, values)
        return sums.index_select(0, self.rows)


def _strided(count: int, stride: float, like: Tensor) -> Tensor:
    return (torch.arange(count, dtype=torch.float64) * stride).frac_().to(like)


def _starts(labels: Tensor, count: int) -> Tensor:
    return F.pad(torch.bincount(labels, minlength=count).cumsum(0), (1, 0))
