"""Where a head's features are kept: in the data itself, in memory, or in a temporary file."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import converted
from ...core.settings import ignoring
from ...data.loaders import LoaderRows
from ...data.rows import TensorRows
from ...method.numerics.draws import rows_of_groups
from ...tracing.task import DEFAULT_BATCH, Task
from ..features.dense import DenseFeatures, Features, StreamedFeatures
from ..features.sparse import SparseFeatures


def of_the_data(task: Task, width: int, positions: int, together: int, like: Tensor) -> Features:
    """The data's own inputs, in which each sample has `positions` rows."""
    rows = task.rows

    def read(sample: Tensor | None) -> Iterator[Tensor]:
        assert isinstance(rows, LoaderRows)
        for batch in rows.stream(sample, task.batch_size or DEFAULT_BATCH):
            yield converted(batch.inputs[0].reshape(batch.size, -1), like)

    if not isinstance(rows, TensorRows):
        return StreamedFeatures(read, (len(rows), width), like)
    (matrix,), subset = rows.whole.inputs, rows.subset
    if matrix.layout != torch.strided:
        (matrix,) = (matrix,) if subset is None else next(rows.read(None, len(rows))).inputs
        return SparseFeatures(matrix, like)
    if subset is not None and positions > 1:
        subset = rows_of_groups(subset, positions)
    return DenseFeatures(matrix.reshape(-1, width), like, subset, together)


class Store:
    """Features that arrive batch by batch. Dense ones go to disk if they exceed the budget."""

    def __init__(self, expected_rows: int, like: Tensor, budget: int) -> None:
        self.expected_rows, self.like, self.budget = expected_rows, like, budget
        self.matrix: Tensor | None = None
        self.sparse: list[Tensor] = []
        self.count = 0

    def add(self, rows: Tensor) -> None:
        start, self.count = self.count, self.count + len(rows)
        if rows.layout != torch.strided:
            return self.sparse.append(rows)
        if self.matrix is None or self.count > len(self.matrix):
            height = self.expected_rows if self.count <= self.expected_rows else 2 * self.count
            earlier, self.matrix = self.matrix, self._empty((height, rows.shape[1]))
            if earlier is not None:
                self.matrix[:start] = earlier[:start]
        self.matrix[start : self.count] = rows

    def features(self, together: int) -> Features:
        if self.matrix is not None:
            return DenseFeatures(self.matrix[: self.count], self.like, None, together)
        with ignoring("Sparse"):  # torch calls its CSR tensors a beta.
            parts = [part.to_sparse_csr() for part in self.sparse]
            lengths = torch.cat([part.crow_indices().diff() for part in parts])
            matrix = torch.sparse_csr_tensor(
                F.pad(lengths.cumsum(0), (1, 0)),
                torch.cat([part.col_indices().long() for part in parts]),
                torch.cat([part.values() for part in parts]),
                (self.count, parts[0].shape[1]),
                device=self.like.device,
                check_invariants=False,
            )
        return SparseFeatures(matrix, self.like)

    def _empty(self, shape: tuple[int, int]) -> Tensor:
        fits = shape[0] * shape[1] * self.like.element_size() <= self.budget
        return self.like.new_empty(shape) if fits else _on_disk(shape, self.like)


def _on_disk(shape: tuple[int, int], like: Tensor) -> Tensor:
    """A matrix in an unnamed temporary file, which is deleted when the process ends."""
    size = shape[0] * shape[1] * like.element_size()
    with tempfile.TemporaryFile() as file:
        try:  # Allocate now: on a full disk, writing to a sparse mapped file kills the process.
            for start in range(0, size, 2**24):
                file.write(bytes(min(2**24, size - start)))
            file.flush()
        except OSError as error:
            raise OSError(
                f"The features need {size:,} bytes in {tempfile.gettempdir()}: {error}. Point "
                "TMPDIR to a larger disk, or raise memory_budget."
            ) from error
        mapped = np.memmap(file, np.uint8, "r+", shape=size)
    return torch.from_numpy(mapped).view(like.dtype).view(shape)
