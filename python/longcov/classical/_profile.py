"""The multivariate analysis of variance of each subject's profile over the visits."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longcov._errors import check_choice
from longcov._inference import multivariate
from longcov._types import Floats
from longcov.classical._complete import complete_subjects
from longcov.classical._regression import Regression, contrasts, mean_row

_STATISTICS = {
    "wilks": multivariate.wilks,
    "pillai": multivariate.pillai,
    "hotelling-lawley": multivariate.hotelling_lawley,
    "roy": multivariate.roy,
}


def profile_analysis(
    formula: str,
    data: Any,
    *,
    subject: Hashable,
    time: Hashable,
    statistic: str = "wilks",
    average: bool = False,
) -> pd.DataFrame:
    """Test whether profiles coincide, are flat and are parallel, whatever their covariance.

    Parameters
    ----------
    formula, data, subject, time
        As for `split_plot`. Several responses, ``"a + b ~ arm"``, are tested jointly.
    statistic : {"wilks", "pillai", "hotelling-lawley", "roy"}, default "wilks"
        Which gives ``F, num_df, den_df, p``, by SAS's approximations. Roy's p is a lower bound,
        unless the four agree.
    average : bool, default False
        Test a between-subject term on the mean over the visits, as SAS's REPEATED statement
        does, and not at all visits jointly.

    Returns
    -------
    pandas.DataFrame
        Rows and ``attrs["note"]`` as from `split_plot`. Columns are ``F, num_df, den_df, p``;
        ``wilks`` with Bartlett's ``chi2`` and ``chi2_p``; ``pillai``, ``hotelling_lawley`` and
        ``roy``, the largest root of E⁻¹H.

    Examples
    --------
    >>> import longcov as lc
    >>> formula, teeth = "distance ~ Sex", lc.datasets.load("orthodont")
    >>> table = lc.classical.profile_analysis(formula, teeth, subject="Subject", time="age")
    >>> table["wilks"].round(3).to_dict()
    {'Sex': 0.602, 'age': 0.195, 'age:Sex': 0.74}
    """
    chosen = str(statistic).lower().replace("_", "-")
    check_choice("statistic", chosen, _STATISTICS)
    check_choice("average", average, (False, True))
    complete = complete_subjects("profile_analysis", formula, data, subject, time)
    fit, t, test = Regression.of(complete), len(complete.visits), partial(_row, chosen)
    rows = fit.rows(fit.between, mean_row(t) if average else np.eye(t), test)
    return complete.table(rows | fit.rows(fit.within, contrasts(t), test))


def _row(
    chosen: str, hypothesis: Floats, error: Floats, hypothesis_df: int, error_df: int
) -> dict[str, float]:
    rows = {
        name: test(hypothesis, error, hypothesis_df, error_df) for name, test in _STATISTICS.items()
    }
    return {column: value for row in rows.values() for column, value in row.items()} | rows[chosen]
