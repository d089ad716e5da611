"""Softmax's Hessian on a sample of the (row, class) pairs."""

from __future__ import annotations

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.settings import ignoring

# The strides of the R2 low-discrepancy sequence, which is used in place of random numbers.
ROW_STRIDE, CLASS_STRIDE = 0.7548776662466927, 0.5698402909980532


class Pairs:
    """Pairs in order of class, drawn by `weights` (K, m): probabilities times row scales.

    A pair is kept with probability `min(1, weights / certain)`, and its weight is divided by that.
    Each row's Hessian keeps the form of a softmax Hessian, so it is still positive semidefinite,
    and flat along the sum of the classes.
    """

    def __init__(self, weights: Tensor, certain: Tensor) -> None:
        outputs, self.count = weights.shape
        uniform = _strided(outputs, CLASS_STRIDE, weights)[:, None]
        uniform = (uniform + _strided(self.count, ROW_STRIDE, weights)).frac_()
        self.classes, self.rows = (weights > uniform.mul_(certain)).nonzero().T.contiguous()
        self.weights = torch.maximum(*(t[self.classes, self.rows] for t in (weights, certain)))
        self.p = self.weights / self._row_sums(self.weights)
        self.class_starts = _starts(self.classes, outputs)
        self.by_row = self.rows.argsort(stable=True)
        layout = _starts(self.rows, self.count), self.classes[self.by_row], torch.zeros_like(self.p)
        with ignoring("Sparse"):  # torch calls its CSR tensors a beta.
            self.pattern = torch.sparse_csr_tensor(
                *layout, weights.T.shape, device="cpu", check_invariants=False
            )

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
        major = self.p.round()  # 1 where p > 0.5. There `1 - p` is inexact, so sum the others.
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
    return (torch.arange(count, dtype=torch.float64, device="cpu") * stride).frac_().to(like)


def _starts(labels: Tensor, count: int) -> Tensor:
    return F.pad(torch.bincount(labels, minlength=count).cumsum(0), (1, 0))
