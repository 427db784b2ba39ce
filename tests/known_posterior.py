"""A model whose posterior has a formula, for the tests of samplers.

With ρ held, flat priors on β and ln σ² make β Student's t, and σ² inverse gamma.
"""

import numpy as np

import longcov as lc
from cases import drawn
from dense import Dense

TABLE = drawn(lc.CAR1(), subjects=15)[0]
DENSE = Dense(lc.CAR1(), TABLE, "ml")
MODEL = lc.Model(**DENSE.arguments)
X = DENSE.design(TABLE.loc[MODEL.index])
RHO = 0.5


def check(beta, sigma2):
    """Compare draws with the posterior. The tolerances are four standard errors of 150 draws."""
    v, x, y = DENSE.system({"sigma2": 1, "rho": RHO})
    centre, phi = DENSE.gls({"sigma2": 1, "rho": RHO})
    df = len(y) - len(centre)
    scale = (y - x @ centre) @ np.linalg.solve(v, y - x @ centre) / (df - 2)
    means = np.append(centre, scale)
    sds = np.sqrt(np.append(scale * np.diag(phi), 2 * scale**2 / (df - 4)))
    draws = np.column_stack([beta, sigma2])
    assert np.abs((draws.mean(axis=0) - means) / sds).max() < 0.33
    assert np.abs(draws.std(axis=0) / sds - 1).max() < 0.25
