"""Synthetic data in the design of Cheruvu and Albert's (2019) simulation study."""

from __future__ import annotations

import numpy as np
import pandas as pd

#: The paper's correlations between its 11 neighbouring times.
RHO = np.array([0.82, 0.91, 0.93, 0.94, 0.94, 0.93, 0.93, 0.97, 0.96, 0.98])
#: A mean for each time, as in the paper.
FORMULA = "y ~ C(time)"
COLUMNS = {"subject": "subject", "time": "time"}


def draw(rng: np.random.Generator, subjects: int, deleted: float, rho=RHO) -> pd.DataFrame:
    """Draw a Markov series per subject, and blank each response with probability `deleted`.

    The paper gives each time the variance of the cattle data. Here it is 1: with a mean and a
    variance per time, no estimate of a correlation depends on it.
    """
    y = rng.standard_normal((subjects, len(rho) + 1))
    for k, each in enumerate(rho):
        y[:, k + 1] = each * y[:, k] + np.sqrt(1 - each**2) * y[:, k + 1]
    y[rng.random(y.shape) < deleted] = np.nan
    subject, time = np.indices(y.shape)
    return pd.DataFrame({"subject": subject.ravel(), "time": time.ravel(), "y": y.ravel()})
