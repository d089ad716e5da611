"""The argument `cluster`, checked and matched to the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.loaders import LoaderRows
from ...tracing.task import Task


def cluster_numbers(given: Any, task: Task, length: int) -> tuple[Tensor, int]:
    """Each of this rank's rows' cluster, numbered over all ranks, and the number of clusters.

    The user gives `length` labels.
    """
    ranks = task.shard.ranks
    with ranks.together():
        # As objects, a NaN among strings stays a NaN.
        labels = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given, object)
        if labels.shape not in ((length,), (length, 1)):
            raise ValueError(
                f"cluster must hold one label for each of the {length} rows, but has shape "
                f"{labels.shape}."
            )
        if isinstance(task.rows, LoaderRows) and not task.rows.keeps_order():
            raise ValueError("The loader's collate_fn reorders the rows, so none has its cluster.")
        labels = labels.ravel() if task.places is None else labels.ravel()[task.places.numpy()]
        own = [label.item() if hasattr(label, "item") else label for label in labels]
        if any(label is None or (label == label) is not True for label in dict.fromkeys(own)):
            raise ValueError("cluster has a missing label. Give such a row one of its own.")
    everywhere = (label for found in ranks.gather(list(dict.fromkeys(own))) for label in found)
    numbers = {label: number for number, label in enumerate(dict.fromkeys(everywhere))}
    if len(numbers) < 2:
        raise ValueError("cluster has only one label, so nothing varies between the clusters.")
    return torch.tensor([numbers[label] for label in own], device="cpu").long(), len(numbers)
