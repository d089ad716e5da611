"""Estimators for scikit-learn."""

from .classifier import NewtonCGClassifier

__all__ = ["NewtonCGClassifier"]
