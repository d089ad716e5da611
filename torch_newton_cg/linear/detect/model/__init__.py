"""Finds a model's linear maps, and the features of each row of logits."""
