"""The batch step, for gradients that are mostly noise. Start at `step.py`."""
