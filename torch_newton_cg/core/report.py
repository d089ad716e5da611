"""What a step tells the user."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum

from .records import saved_as


@saved_as("status")
class Status(Enum):
    """Where a run stands. `str(status)` explains it and names a remedy."""

    RUNNING = "The estimated gap is above tol. Keep stepping."
    CONVERGED = (
        "The estimated gap is within 10 times tol, or the loss is zero to round-off. Lower tol "
        "to go further."
    )
    STALLED = (
        "Round-off hides any further decrease before the gap reached tol. Raise tol, "
        "use float64, or centre and scale the features."
    )
    NOISE_FLOOR = (
        "The decrease that is left is below the noise eps_f in the loss. Lower eps_f, "
        "or use DynamicAccuracy if the loss can be computed more exactly."
    )
    NO_MINIMISER = (
        "The loss keeps falling as the parameters grow, so it has no finite minimiser; the "
        "classes may be separable, or only one may be present. Set weight_decay above 0."
    )
    NOT_SMOOTH = (
        "No step descends as the gradient predicts, so the loss is not smooth here. It has a kink, "
        "as a hinge or an absolute value does, or its gradient is wrong, or the closure changes "
        "the parameters. Use a smooth loss, such as a squared hinge or Huber's."
    )
    MAX_ITER = "The run used up max_iter before it converged. Raise max_iter or tol."
    MAX_PASSES = "The run used up max_passes before it converged. Raise max_passes or tol."
    EARLY_STOPPED = (
        "Further iterations did not improve the validation score, and the model holds the "
        "parameters that scored best. Raise patience to wait longer."
    )
    STOPPED_BY_CALLBACK = "The callback returned a true value before the run had converged."

    def __str__(self) -> str:
        return f"{self.name}: {self.value}"

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[str]]:
        """Pickle by name, so that a message can be reworded."""
        return Status, (self.name,)

    @classmethod
    def _missing_(cls, value: object) -> Status | None:
        """Find a status by its name, or by the message under which release f1a2604 pickled it."""
        if value == "The estimated gap is below tol. Lower tol to go further.":
            return cls.CONVERGED
        return cls.__members__.get(str(value))


@saved_as("report")
@dataclass(frozen=True, kw_only=True)
class StepReport:
    """One iteration in numbers.

    Attributes:
        iteration: Steps so far, this one included.
        loss: The objective, penalty included, where the step ends.
        loss_is_estimate: Whether `loss` comes from a sample, a batch or a noisy value.
        grad_norm: The norm of the gradient estimate where the step began.
        gap: The relative optimality gap where the step began, from the Newton decrement.
        step_length: The length that was tried last.
        accepted: Whether that length passed the test. If not, no parameter moved.
        forcing: The relative residual that CG was asked for.
        damping: The multiple of the metric that was added to the Hessian.
        cg_iterations: Hessian products in the solve.
        gradient_sample_size: Rows in the gradient.
        hessian_sample_size: Rows in each Hessian product.
        accuracy_rounds: Rounds of the gradient-accuracy loop.
        passes: Rows used so far by every value, gradient and Hessian product, over N.
        status: Where the run stands.
        gradient_accuracy: The paper's gamma, a bound on the gradient's error.
        required_accuracy: `t eta |g|`, down to which the accuracy loop tightens gamma.
        required_sample_size: The rows that Bernstein's bound asked for. 0 if no loop ran.
    """

    iteration: int
    loss: float
    loss_is_estimate: bool
    grad_norm: float
    gap: float
    step_length: float
    accepted: bool
    forcing: float
    damping: float
    cg_iterations: int
    gradient_sample_size: int
    hessian_sample_size: int
    accuracy_rounds: int
    passes: float
    status: Status
    gradient_accuracy: float = 0.0
    required_accuracy: float = 0.0
    required_sample_size: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ValidatedReport(StepReport):
    """A report of `fit`, with the mean validation loss and the metric where the step ends."""

    validation_loss: float
    validation_score: float  # Without a metric, the negative loss.


def without_solve(iteration: int, loss: float, passes: float, status: Status) -> StepReport:
    """The report of a step that solved no Newton system."""
    return StepReport(
        iteration=iteration,
        loss=loss,
        loss_is_estimate=True,
        grad_norm=math.nan,
        gap=math.inf,
        step_length=0.0,
        accepted=False,
        forcing=0.0,
        damping=0.0,
        cg_iterations=0,
        gradient_sample_size=0,
        hessian_sample_size=0,
        accuracy_rounds=0,
        passes=passes,
        status=status,
    )
