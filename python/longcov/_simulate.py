"""Draw responses from a model whose parameters are given."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._call import settled
from longcov._covariance.binding import bind_structure, lay_out
from longcov._covariance.covariance import Covariance
from longcov._covariance.spelling import as_structure
from longcov._covariance.structure import Structure
from longcov._data.formula.parse import read_formula
from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.roles import Diagonal, TimeColumns
from longcov._data.table import as_frame
from longcov._errors import ModelError, first_few
from longcov._likelihood.arguments import coefficients
from longcov._likelihood.factor import Factor
from longcov._likelihood.layouts import Layouts
from longcov._likelihood.problem import held_values, stored_values
from longcov._options import generator
from longcov._types import Floats


def simulate(
    formula: str,
    data: Any,
    *,
    subject: Hashable = ...,
    time: TimeColumns = None,
    cov: Structure | str | None = None,
    theta: Mapping[str, float],
    beta: Any = None,
    group: Hashable | None = None,
    weights: Hashable | None = None,
    random: str | Diagonal | None = None,
    cluster: Hashable | None = None,
    cluster_random: str | Diagonal | None = None,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Draw a synthetic response for each row of a table; in O(p) for a Markov structure.

    Parameters
    ----------
    formula : str
        As for `fit`. Its left side names the columns to fill, which need not exist.
    data, subject, time, cov, group, weights, random, cluster, cluster_random
        As for `fit`.
    theta : dict
        Every covariance parameter. A name without its labels stands for all of its kind.
    beta : dict or array, optional
        The mean's coefficients, with a column per response if there are several; by default 0.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same draw.

    Returns
    -------
    pandas.DataFrame
        A copy of `data` with the response, which is NaN where a row has a missing value.

    Examples
    --------
    >>> import longcov as lc
    >>> plan = {"id": [1, 1, 2, 2], "week": [0, 4, 0, 6]}
    >>> lc.simulate("y ~ week", plan, subject="id", time="week", cov=lc.CAR1(),
    ...             theta={"sigma2": 4, "rho": 0.9}, beta=[10, 0.5], seed=1).shape
    (4, 3)
    """
    table = as_frame(data).copy()
    given = (subject, time, group, weights, random, cluster, cluster_random)
    formula, cov, roles = settled(formula, [table], cov, *given)
    structure, rng, left = as_structure(cov), generator(seed), read_formula(formula).responses
    if any(left.code.values()) or any(len(term.product) > 1 for term in left.terms):
        raise ModelError("To simulate, the left side of the formula must be plain column names.")
    # Laying out a covariance takes starting values from the response, so give it any that varies.
    names = list(left.code)
    table[names] = np.random.default_rng(0).standard_normal((len(table), len(names)))
    panel = prepare(formula, table, replace(roles, covariates=structure.columns))
    read = {*roles.identifiers, *roles.times, *panel.covariates}
    read.update(*(each.terms.columns for each in panel.readings.values()))
    if taken := [name for name in names if name in read]:
        raise ModelError(
            f"The model reads {first_few(taken)}, so it cannot also be drawn.",
            "Give the response another name.",
        )
    mean = panel.with_offset(np.zeros(panel.y.shape))
    if beta is not None:
        weights_of_columns, single = coefficients(beta, panel.column_names, names)
        if not single or not np.isfinite(weights_of_columns).all():
            raise ModelError("beta must be one finite value for each coefficient.")
        mean += panel.x @ weights_of_columns[0]
    panel = replace(panel, sites=panel.sites.at_mean(mean[:, 0]))
    covariance, stored = given_covariance(structure, panel, panel.y, theta)
    drawn = np.full((len(table), len(names)), np.nan)
    errors = Factor(Layouts.of(covariance, panel), stored).draw(rng, mean)
    drawn[panel.table_rows] = mean + errors
    table[names] = drawn
    return table


def given_covariance(
    structure: Structure, panel: Panel, noise: Floats, theta: Mapping[str, float]
) -> tuple[Covariance, Floats]:
    """Lay out a covariance, with `noise` for residuals, and return it with θ as stored."""
    covariance = lay_out(bind_structure(structure, panel, {}), panel, noise, {}, set())
    stored = stored_values(covariance, theta, "theta")
    stored = np.where(np.isnan(stored), held_values(covariance, {}), stored)
    if np.isnan(stored).any():
        missing = np.array(covariance.names)[np.isnan(stored)]
        raise ModelError(f"theta lacks {first_few(missing, 12)}.")
    return covariance, stored
