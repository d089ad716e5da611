"""The package's own errors and warnings."""

from __future__ import annotations


class BudgetSpent(Exception):
    """The next piece of work would overrun `max_passes`."""


class ClosureChanged(Exception):
    """A closure that was taken for a fixed function has not repeated its loss."""


class StaleClosure(TypeError):
    """A closure does not run the model itself."""


class BadData(ValueError):
    """If the `row` to blame is known, the message is "Row 7", followed by `problem`."""

    def __init__(self, problem: str, row: int | None = None) -> None:
        super().__init__(problem if row is None else f"Row {row} {problem}")
        self.problem, self.row = problem, row


class NonFiniteLoss(BadData):
    """The loss or its gradient is NaN or infinite."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged."""
