"""The univariate analysis of variance, with subjects as whole plots."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longcov._inference.multivariate import f_row
from longcov._types import Floats
from longcov.classical._complete import complete_subjects
from longcov.classical._regression import Regression, contrasts, mean_row
from longcov.classical._sphericity import box_epsilon, huynh_feldt


def split_plot(formula: str, data: Any, *, subject: Hashable, time: Hashable) -> pd.DataFrame:
    """Run the repeated-measures analysis of variance, with its corrections for sphericity.

    Tests are of type III: they compare equal-weight means, with covariates at zero, whatever the
    contrast coding. Write ``center(x)`` to test at a covariate's mean.

    Parameters
    ----------
    formula : str
        The response and the between-subject terms, such as ``"y ~ arm"`` or ``"y ~ 1"``. A
        formula is Python code, so never take one from a source that you do not trust.
    data : table
        A pandas, Polars or Arrow table with a row per measurement. It is not changed.
    subject : str
        The column that identifies subjects.
    time : str
        The column of visits, at most 500. It is a factor, crossed with each of the terms.

    Returns
    -------
    pandas.DataFrame
        A row per between-subject term, then for time and its product with each, such as "visit"
        and "visit:arm". Columns are ``F, num_df, den_df, p``, which assume sphericity; the sums
        of squares ``ss`` and ``error_ss``; and ``p_greenhouse_geisser`` and ``p_huynh_feldt``,
        which between subjects equal ``p``. ``attrs`` has the epsilons ``greenhouse_geisser`` and
        ``huynh_feldt``, and ``n_subjects``, ``n_left_out`` and a ``note``.

    Raises
    ------
    DataError, ModelError
        If a term varies within a subject, or the table cannot be used, with the cause.

    Warns
    -----
    UserWarning
        If subjects are left out because they lack a visit. `longcov.fit` can use them.

    Examples
    --------
    >>> import longcov as lc
    >>> formula, jaws = "sor_me ~ treatment", lc.datasets.load("mandible")
    >>> table = lc.classical.split_plot(formula, jaws, subject="subject", time="occasion")
    >>> table["F"].round(2).to_dict()
    {'treatment': 1.42, 'occasion': 162.12, 'occasion:treatment': 1.92}
    """
    complete = complete_subjects("split_plot", formula, data, subject, time)
    complete.panel.require_one_response("split_plot, unlike kronecker_manova,")
    fit, t = Regression.of(complete), len(complete.visits)
    fit.checked_residuals(contrasts(t), pooled=True)
    changes = fit.residuals[..., 0] @ contrasts(t).T
    epsilon = box_epsilon(changes.T @ changes)
    epsilons = {
        "greenhouse_geisser": epsilon,
        "huynh_feldt": min(huynh_feldt(epsilon, t - 1, fit.error_df, fit.error_df + 1), 1.0),
    }
    between = partial(_row, 1, dict.fromkeys(epsilons, 1.0))
    rows = fit.rows(fit.between, mean_row(t), between, pooled=True)
    rows |= fit.rows(fit.within, contrasts(t), partial(_row, t - 1, epsilons), pooled=True)
    return complete.table(rows, **epsilons)


def _row(
    q: int,
    epsilons: dict[str, float],
    hypothesis: Floats,
    error: Floats,
    hypothesis_df: int,
    error_df: int,
) -> dict[str, float]:
    ss, error_ss = float(np.trace(hypothesis)), float(np.trace(error))
    statistic, num_df, den_df = (
        ss / error_ss * error_df / hypothesis_df,
        q * hypothesis_df,
        q * error_df,
    )
    corrected = {
        f"p_{name}": f_row(statistic, epsilon * num_df, epsilon * den_df)["p"]
        for name, epsilon in epsilons.items()
    }
    return f_row(statistic, num_df, den_df) | {"ss": ss, "error_ss": error_ss} | corrected
