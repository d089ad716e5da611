"""A report hook that draws a progress bar."""

from __future__ import annotations

from tqdm.auto import tqdm

from ..core.report import StepReport


class ProgressBar:
    """`shown=None` shows it on a terminal or in a notebook."""

    def __init__(self, shown: bool | None, start: int = 0) -> None:
        hidden = None if shown is None else not shown
        self.bar = tqdm(desc="Newton-CG", unit="step", disable=hidden, initial=start)

    def __call__(self, report: StepReport) -> None:
        figures = f"loss {report.loss:.6g}, gap {report.gap:.1e}, passes {report.passes:.1f}"
        self.bar.set_postfix_str(figures, refresh=False)
        self.bar.update()

    def close(self) -> None:
        self.bar.close()
