"""The step on changing batches."""
