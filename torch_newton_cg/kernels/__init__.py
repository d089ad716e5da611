"""Fused CPU kernels, in C. Where they are missing or do not apply, torch's operations run."""
