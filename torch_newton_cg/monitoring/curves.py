"""Which numbers of a report become curves, and which curves share a chart."""

from __future__ import annotations

import math

from ..batch.report import BatchReport
from ..core.report import StepReport

SECTIONS = {
    "progress": ("loss", "gap", "grad_norm", "passes"),
    "samples": (
        "gradient_sample_size",
        "hessian_sample_size",
        "accuracy_rounds",
        "loss_is_estimate",
    ),
    "solver": ("cg_iterations", "forcing", "damping", "step_length", "accepted"),
}
BATCH_SECTIONS = {
    "progress": ("loss", "grad_norm"),
    "batch": ("rate", "rate_min", "rate_max", "curvature", "gradient_noise"),
    "solver": ("step_length", "accepted"),
}
ACCURACY_LOOP = {
    "accuracy_loop/gamma": "gradient_accuracy",
    "accuracy_loop/t_eta_g": "required_accuracy",
    "accuracy_loop/size_asked": "required_sample_size",
    "accuracy_loop/size_drawn": "gradient_sample_size",
}
# These span many orders of magnitude, which a linear axis would show as zero.
LOGARITHMS = ("progress/gap", "progress/grad_norm", *ACCURACY_LOOP)

# For the Custom Scalars tab: each section's charts, with patterns for their curves.
LAYOUT = {
    "Progress": {
        "Loss: training and validation": ["progress/loss", "validation/loss"],
        "Validation metric": ["validation/(?!loss$).*"],
        "Gap and gradient norm, log10": ["progress/log10_.*"],
    },
    "Samples": {
        "Rows: gradient and Hessian": ["samples/.*_sample_size"],
        "Accuracy: gamma and t eta |g|, log10": ["accuracy_loop/log10_(gamma|t_eta_g)"],
        "Rows: asked for and drawn, log10": ["accuracy_loop/log10_size_.*"],
    },
    "Batch step": {
        "Rate and its bounds": ["batch/rate.*"],
        "Your own numbers": ["user/.*"],
    },
    "Path, at step -100 log10(penalty)": {
        "Loss: training and validation": ["path_by_penalty/(validation_)?loss"],
        "Validation metric": ["path_by_penalty/validation_(?!loss$).*"],
        "Nonzeros": ["path_by_penalty/nonzeros"],
    },
}


def curves_of(report: StepReport) -> dict[str, float]:
    sections = BATCH_SECTIONS if isinstance(report, BatchReport) else SECTIONS
    names = {f"{section}/{name}": name for section, own in sections.items() for name in own}
    values = {tag: float(getattr(report, name)) for tag, name in names.items()}
    values = {tag: value for tag, value in values.items() if not math.isnan(value)}
    if report.required_sample_size:  # The loop has run.
        loop = {tag: float(getattr(report, name)) for tag, name in ACCURACY_LOOP.items()}
        values |= {tag: value for tag, value in loop.items() if math.isfinite(value)}
    positive = (tag for tag in LOGARITHMS if values.get(tag, 0) > 0)
    return values | {tag.replace("/", "/log10_"): math.log10(values[tag]) for tag in positive}


def penalty_step(penalty: float) -> int:
    """TensorBoard's horizontal axis takes only whole, rising numbers. 1e-3 becomes 300."""
    return round(-100 * math.log10(penalty))
