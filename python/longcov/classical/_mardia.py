"""Mardia's tests of multivariate normality."""

from __future__ import annotations

import html
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from longcov._errors import warn
from longcov._inference.test_result import TestResult, chi_square_test
from longcov.classical._complete import complete_subjects
from longcov.classical._regression import Regression


class Mardia(NamedTuple):
    """The two tests that `mardia` returns."""

    skewness: TestResult
    kurtosis: TestResult

    def __repr__(self) -> str:
        return f"{replace(self.skewness, note='')!r}\n{self.kurtosis!r}"  # They share a note.

    def _repr_html_(self) -> str:
        rows = {test.name: (test.statistic, test.df, test.p) for test in self}
        table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "df", "p"]).to_html()
        return table + (f"<p>{html.escape(self.kurtosis.note)}</p>" if self.kurtosis.note else "")


def mardia(formula: str, data: Any, *, subject: Hashable, time: Hashable) -> Mardia:
    """Test that each subject's residuals, over all visits and responses, are jointly normal.

    Both tests are for large samples, and use the covariance with divisor n.

    Parameters
    ----------
    formula, data, subject, time
        As for `split_plot`, with one response or several. ``"y ~ 1"`` ignores any groups.

    Returns
    -------
    skewness, kurtosis : TestResult
        A named pair. Skewness is a chi-square, with ``details["b1"]``. Kurtosis is a normal
        deviate, so its df are infinite, with a two-sided p and ``details["b2"]``.

    Examples
    --------
    >>> import longcov as lc
    >>> teeth = lc.datasets.load("orthodont")
    >>> tests = lc.classical.mardia("distance ~ Sex", teeth, subject="Subject", time="age")
    >>> tests.skewness.df
    20
    """
    complete = complete_subjects("mardia", formula, data, subject, time, least_visits=1)
    residuals = Regression.of(complete).checked_residuals(np.eye(len(complete.visits)))
    n, d = residuals.shape
    white = np.linalg.qr(residuals)[0] * np.sqrt(n)
    # The mean of D³ over all pairs is the sum of squared third moments, which is linear in n.
    b1 = float(sum((((white.T * each) @ white / n) ** 2).sum() for each in white.T))
    b2 = float(np.mean((white**2).sum(axis=1) ** 2))
    z = (b2 - d * (d + 2)) / math.sqrt(8 * d * (d + 2) / n)
    skewness = chi_square_test(
        "Mardia's skewness, chi-square", n * b1 / 6, d * (d + 1) * (d + 2) // 6, details={"b1": b1}
    )
    p = float(2 * special.ndtr(-abs(z)))
    kurtosis = TestResult("Mardia's kurtosis, z", z, math.inf, math.inf, p, {"b2": b2})
    if d * (d + 2) > 4 * n:  # Under normality, z then has a mean below −1.4.
        note = f"Both tests need more than {n:,} subjects for {d:,} values each. Do not trust p."
        warn(note)
        skewness, kurtosis = replace(skewness, note=note), replace(kurtosis, note=note)
    complete.warn()
    return Mardia(complete.noted(skewness), complete.noted(kurtosis))
