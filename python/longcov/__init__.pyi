"""The public names. `__init__.py` reads this file, and imports each when it is first used."""

from . import classical, datasets, linalg, plot
from ._bayes.gibbs import gibbs
from ._bayes.posterior import Posterior
from ._bayes.prior import Prior
from ._choice.comparison import compare, lr_test
from ._choice.degrees import DegreeSelection, select_degrees
from ._choice.order import OrderSelection, select_order
from ._choice.score import random_intercept_test, score_test
from ._covariance.antedependence import AD
from ._covariance.arma import ARMA
from ._covariance.clocks import BoxCoxClock, CustomClock, LogClock, StepClock
from ._covariance.continuous import CAR1, LEAR, SAD, Exponential
from ._covariance.diffusion import Brownian, IntegratedOU
from ._covariance.distance import (
    CustomCorrelation,
    DampedExponential,
    Gaussian,
    Linear,
    Spherical,
)
from ._covariance.lagged import AR1, GAR1, CompoundSymmetry, Independent, Toeplitz
from ._covariance.matern import Matern
from ._covariance.regression import CholeskyRegression
from ._covariance.unstructured import Unstructured
from ._covariance.variance_functions import (
    ConstantPowerVariance,
    CustomVariance,
    ExponentialVariance,
    LevelVariance,
    PolynomialVariance,
    PowerVariance,
)
from ._data.readers import FITTED
from ._data.reshape import to_long
from ._data.roles import Diagonal
from ._errors import ConvergenceWarning, DataError, ModelError
from ._files.read import read_table
from ._fit import fit
from ._inference.test_result import TestResult
from ._load import load
from ._many.bootstrap import Bootstrap, bootstrap
from ._many.fit_many import fit_many
from ._model import Model
from ._planning.power import Power, power
from ._results.fit import Fit
from ._simulate import simulate
from ._sparse.method import nonstationarity
from ._sparse.result import Nonstationarity
from ._trial.delta import Delta
from ._trial.impute import impute
from ._trial.pooling import pool
from ._trial.result import Imputation
from ._unconstrained import Unconstrained

__version__: str

__all__ = [
    "AD",
    "AR1",
    "ARMA",
    "CAR1",
    "FITTED",
    "GAR1",
    "LEAR",
    "SAD",
    "Bootstrap",
    "BoxCoxClock",
    "Brownian",
    "CholeskyRegression",
    "CompoundSymmetry",
    "ConstantPowerVariance",
    "ConvergenceWarning",
    "CustomClock",
    "CustomCorrelation",
    "CustomVariance",
    "DampedExponential",
    "DataError",
    "DegreeSelection",
    "Delta",
    "Diagonal",
    "Exponential",
    "ExponentialVariance",
    "Fit",
    "Gaussian",
    "Imputation",
    "Independent",
    "IntegratedOU",
    "LevelVariance",
    "Linear",
    "LogClock",
    "Matern",
    "Model",
    "ModelError",
    "Nonstationarity",
    "OrderSelection",
    "PolynomialVariance",
    "Posterior",
    "Power",
    "PowerVariance",
    "Prior",
    "Spherical",
    "StepClock",
    "TestResult",
    "Toeplitz",
    "Unconstrained",
    "Unstructured",
    "bootstrap",
    "classical",
    "compare",
    "datasets",
    "fit",
    "fit_many",
    "gibbs",
    "impute",
    "linalg",
    "load",
    "lr_test",
    "nonstationarity",
    "plot",
    "pool",
    "power",
    "random_intercept_test",
    "read_table",
    "score_test",
    "select_degrees",
    "select_order",
    "simulate",
    "to_long",
]
