"""Held-out data: its loss, its metric, and stopping by them."""
