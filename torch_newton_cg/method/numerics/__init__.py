"""Numerical routines that know nothing of an iteration."""
