"""Fast linear models for longitudinal data with correlated errors. Start with `fit`."""

from longcov import classical, datasets, linalg, plot
from longcov._bayes.gibbs import gibbs
from longcov._bayes.posterior import Posterior
from longcov._bayes.prior import Prior
from longcov._choice.comparison import compare, lr_test
from longcov._choice.order import OrderSelection, select_order
from longcov._choice.score import random_intercept_test, score_test
from longcov._covariance.antedependence import AD, Unstructured
from longcov._covariance.clocks import BoxCoxClock, CustomClock, LogClock, StepClock
from longcov._covariance.continuous import CAR1, LEAR, SAD, Exponential
from longcov._covariance.distance import (
    CustomCorrelation,
    DampedExponential,
    Gaussian,
    Linear,
    Matern,
    Spherical,
)
from longcov._covariance.lagged import AR1, GAR1, CompoundSymmetry, Independent, Toeplitz
from longcov._covariance.variance import (
    CustomVariance,
    ExponentialVariance,
    PolynomialVariance,
    PowerVariance,
)
from longcov._data.reshape import to_long
from longcov._errors import ConvergenceWarning, DataError, ModelError
from longcov._files.read import read_table
from longcov._inference.outcome import TestResult
from longcov._many.bootstrap import Bootstrap, bootstrap
from longcov._many.fit_many import fit_many
from longcov._model import Model, fit
from longcov._results.fit import Fit
from longcov._simulate import simulate
from longcov._sparse.method import nonstationarity
from longcov._sparse.result import Nonstationarity

__version__ = "0.1.0"

__all__ = [
    "AD",
    "AR1",
    "CAR1",
    "GAR1",
    "LEAR",
    "SAD",
    "Bootstrap",
    "BoxCoxClock",
    "CompoundSymmetry",
    "ConvergenceWarning",
    "CustomClock",
    "CustomCorrelation",
    "CustomVariance",
    "DampedExponential",
    "DataError",
    "Exponential",
    "ExponentialVariance",
    "Fit",
    "Gaussian",
    "Independent",
    "Linear",
    "LogClock",
    "Matern",
    "Model",
    "ModelError",
    "Nonstationarity",
    "OrderSelection",
    "PolynomialVariance",
    "Posterior",
    "PowerVariance",
    "Prior",
    "Spherical",
    "StepClock",
    "TestResult",
    "Toeplitz",
    "Unstructured",
    "bootstrap",
    "classical",
    "compare",
    "datasets",
    "fit",
    "fit_many",
    "gibbs",
    "linalg",
    "lr_test",
    "nonstationarity",
    "plot",
    "random_intercept_test",
    "read_table",
    "score_test",
    "select_order",
    "simulate",
    "to_long",
]
