"""statsmodels' generalised estimating equations."""

from __future__ import annotations

from importlib.util import find_spec

import pandas as pd

NAME, INSTALL = "statsmodels", "pip install statsmodels"


def available() -> bool:
    return find_spec(NAME) is not None


def binary_ar1(formula: str, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return the coefficients and their errors. The grid makes lags count rows, and is quickest."""
    import statsmodels.api as sm

    options = {
        "family": sm.families.Binomial(),
        "cov_struct": sm.cov_struct.Autoregressive(grid=True),
    }
    fit = sm.GEE.from_formula(formula, "id", table, **options).fit()
    return fit.params, fit.bse
