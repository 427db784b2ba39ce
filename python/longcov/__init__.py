"""Fast linear models for longitudinal data with correlated errors."""

from longcov._errors import ConvergenceWarning, DataError, ModelError
from longcov._inference.outcome import TestResult

__all__ = ["ConvergenceWarning", "DataError", "ModelError", "TestResult"]
