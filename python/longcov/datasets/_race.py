"""A synthetic 100-km race with the moments of Zimmerman, Núñez-Antón and El Barmi (1998).

Where the mean depends on the section alone, a Gaussian likelihood sees only these moments.
"""

from __future__ import annotations

import random
from statistics import NormalDist

import numpy as np
import pandas as pd

_RUNNERS = 76
_SEED = 1998

# The paper's Table 2.
_MEANS = [47.80, 50.92, 49.63, 53.27, 54.69, 60.12, 62.38, 69.33, 68.70, 67.36]
_VARIANCES = [26.89, 34.78, 49.01, 58.89, 91.41, 149.90, 107.85, 152.22, 144.99, 167.21]
_CORRELATIONS = [
    [0.95],
    [0.84, 0.89],
    [0.78, 0.82, 0.92],
    [0.60, 0.63, 0.75, 0.88],
    [0.60, 0.62, 0.72, 0.84, 0.94],
    [0.52, 0.54, 0.60, 0.69, 0.75, 0.84],
    [0.45, 0.48, 0.61, 0.69, 0.78, 0.84, 0.78],
    [0.51, 0.51, 0.56, 0.65, 0.73, 0.77, 0.69, 0.75],
    [0.38, 0.40, 0.44, 0.49, 0.52, 0.64, 0.72, 0.65, 0.77],
]


def synthetic_race() -> pd.DataFrame:
    """Draw normal times, then give them exactly the printed sample moments."""
    sections = len(_MEANS)
    correlation = np.eye(sections)
    for section, row in enumerate(_CORRELATIONS, 1):
        correlation[section, :section] = correlation[:section, section] = row

    # Python promises the same stream from random() in every version; NumPy's Generator does not.
    uniform, normal = random.Random(_SEED), NormalDist()
    draws = np.array([normal.inv_cdf(uniform.random()) for _ in range(_RUNNERS * sections)])
    draws = draws.reshape(sections, _RUNNERS)
    draws -= draws.mean(axis=1, keepdims=True)
    # Cholesky factors are unique, where the signs in a QR or an SVD depend on the library.
    white = np.linalg.solve(np.linalg.cholesky(np.cov(draws)), draws)
    minutes = (np.linalg.cholesky(correlation) @ white).T * np.sqrt(_VARIANCES) + _MEANS
    return pd.DataFrame(
        {
            "runner": np.repeat(np.arange(1, _RUNNERS + 1, dtype=np.int64), sections),
            "section": np.tile(np.arange(1, sections + 1, dtype=np.int64), _RUNNERS),
            "minutes": minutes.ravel(),
        }
    )
