"""The package's own errors and warnings."""

from __future__ import annotations


class BudgetSpent(Exception):
    """The next piece of work would overrun `max_passes`."""


class ClosureChanged(Exception):
    """A closure that was taken for a fixed function has not repeated its loss."""


class StaleClosure(TypeError):
    """A closure does not run the model itself."""


class NonFiniteLoss(ValueError):
    """The loss or its gradient is NaN or infinite. `row` is the row to blame, if it is known."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged."""
