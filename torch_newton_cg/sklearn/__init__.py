"""Estimators for scikit-learn."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        "The estimators need scikit-learn 1.6 or newer. Install the extra named sklearn."
    ) from error

from .classifier import NewtonCGClassifier
from .cross_validation import NewtonCGClassifierCV
from .regressor import NewtonCGRegressor

__all__ = ["NewtonCGClassifier", "NewtonCGClassifierCV", "NewtonCGRegressor"]
