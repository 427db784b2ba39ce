"""Pictures of results. Each function takes ``ax=`` and returns it. They need matplotlib."""

from longcov.plot._clock import nonstationarity
from longcov.plot._curve import curve
from longcov.plot._dependence import correlations, lag_correlations, variogram
from longcov.plot._diagnostics import diagnostics
from longcov.plot._forest import forest
from longcov.plot._influence import influence
from longcov.plot._likelihood import likelihood_profile
from longcov.plot._means import marginal_means
from longcov.plot._missingness import missingness
from longcov.plot._p_values import qq
from longcov.plot._power import power
from longcov.plot._prism import prism
from longcov.plot._regressogram import regressogram
from longcov.plot._time_course import profiles, variances
from longcov.plot._tipping import tipping_point

__all__ = [
    "correlations",
    "curve",
    "diagnostics",
    "forest",
    "influence",
    "lag_correlations",
    "likelihood_profile",
    "marginal_means",
    "missingness",
    "nonstationarity",
    "power",
    "prism",
    "profiles",
    "qq",
    "regressogram",
    "tipping_point",
    "variances",
    "variogram",
]
