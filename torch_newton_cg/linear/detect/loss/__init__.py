"""Finds out what loss follows the logits."""
