"""Sample sizes from Bernstein's inequality. They are not yet capped at N, and may be infinite."""

from __future__ import annotations

import math


def size_from_bound(kappa: float, accuracy: float, dimensions: int, delta: float) -> float:
    """The paper's `4 (kappa / accuracy) (kappa / accuracy + 1/3) log(dimensions / delta)`."""
    return size_from_variance(2 * kappa * kappa, kappa, accuracy, dimensions, delta)


def size_from_variance(
    variance: float, kappa: float, accuracy: float, dimensions: int, delta: float
) -> float:
    """`(2 variance / accuracy^2 + 4 kappa / (3 accuracy)) log(dimensions / delta)`."""
    if not (accuracy > 0 and math.isfinite(variance + kappa)):
        return math.inf
    return (2 * variance / accuracy + 4 * kappa / 3) / accuracy * math.log(dimensions / delta)


def accuracy_of_size(
    variance: float, kappa: float, size: int, dimensions: int, delta: float
) -> float:
    """The inverse of `size_from_variance`."""
    rows, linear = size / math.log(dimensions / delta), 2 * kappa / 3
    return (linear + math.sqrt(linear * linear + 2 * variance * rows)) / rows


def whole_rows(size: float, total: int) -> int:
    """`size` rounded up, at least 1 and at most `total`."""
    return max(1, math.ceil(size)) if size < total else total
