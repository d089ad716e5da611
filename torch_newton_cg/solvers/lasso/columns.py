"""The working set's columns, centred, and the way between them and a head's flat vectors."""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...linear.features.dense import gather
from ...linear.head import Head


@dataclass(frozen=True)
class Columns:
    """`head` has just these columns if `places` is None, and otherwise has them there."""

    head: Head
    places: Tensor | None
    centre: Tensor  # Of each column, and 0 for the bias.

    def matrix(self, rows: Tensor | None) -> Tensor:
        matrix = gather(self.head.features, rows, self.head.like, self.places)
        matrix = F.pad(matrix, (0, 1), value=1.0) if self.head.trains_bias else matrix
        return matrix.sub_(self.centre)

    def to_head(self, step: Tensor) -> Tensor:
        """A step in centred columns, as the head's flat vector."""
        head, weight = self.head, step[:, : step.shape[1] - self.head.trains_bias]
        if self.places is not None:
            weight = step.new_zeros(head.outputs, head.width).index_copy_(1, self.places, weight)
        if not head.trains_bias:
            return weight.flatten()
        return torch.cat([weight.flatten(), step[:, -1] - step @ self.centre])

    def picked(self, vector: Tensor) -> Tensor:
        weight, bias = self.head.split(vector)
        weight = weight if self.places is None else weight[:, self.places]
        return weight if bias is None else torch.cat([weight, bias], 1)

    def from_head(self, gradient: Tensor) -> Tensor:
        picked = self.picked(gradient).to(self.centre)
        return picked.addcmul(picked[:, -1:], self.centre, value=-1)
