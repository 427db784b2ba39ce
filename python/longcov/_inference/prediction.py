"""Predictions for the population, or given what is known of each subject and cluster.

With c a new row's covariance with its history, K the history's inverse covariance and r its
residuals, the prediction is x β + c' K r. Its error has the variance

    (x − c' K X) Φ (x − c' K X)'  +  (v − c' K c).

A confidence interval is for the row without its fresh error, so it takes that from the second term.
Fresh error is the part of the variance that no other row shares: the nugget, or all of Σ under
`Independent`. Where a structure has no such part, it is what the history leaves unknown of Σ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longcov._covariance.lagged import Independent
from longcov._data.new_rows import read_like, read_sites
from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._data.table import as_frame, column
from longcov._errors import DataError, check_choice, first_few, option, warn
from longcov._estimation.estimate import Estimate
from longcov._estimation.loop import overshoots
from longcov._inference.coefficients import Coefficients
from longcov._inference.new_subjects import with_new_subjects
from longcov._inference.wald import t_quantile, warn_not_estimable
from longcov._likelihood.factor import Factor
from longcov._likelihood.histories import Histories
from longcov._likelihood.layouts import Layouts
from longcov._links import IDENTITY
from longcov._mean.model import Point
from longcov._options import confidence_level
from longcov._types import Floats, Ints

_MOST_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class _Prediction:
    """For each new row: the weights on the basis's coefficients, and the prediction."""

    contrasts: Floats
    mean: Floats
    #: The variance of its error over time if the coefficients were known, for the interval asked.
    left: Floats


def predict(
    estimate: Estimate,
    new: Any,
    history: Any,
    interval: str | None,
    level: float,
    sampling: Coefficients | None,
) -> pd.Series | pd.DataFrame:
    """Predict new rows; `sampling` is needed only for an `interval`."""
    check_choice("interval", interval, (None, "confidence", "prediction"))
    problem, panel = estimate.problem, estimate.problem.panel
    if interval == "prediction":
        remedy = "Use " + option("interval", "confidence") + ", for the mean."
        problem.model.require("distribution", "An interval for a new measurement", remedy)
    if history is not None and not (
        problem.covariance.effects and isinstance(problem.covariance.structure, Independent)
    ):
        remedy = "A history needs random effects, with " + option("cov", "independent") + "."
        problem.model.require("distribution", "A prediction from correlated errors", remedy)
    x, offset, index = estimate.design(new)
    complete = ~np.isnan(x).any(axis=1)
    usable = complete & problem.basis.estimable(x)
    warn_not_estimable([f"row {label}" for label in index[complete & ~usable][:6]])
    if needs_sites := history is not None or interval == "prediction":
        frame = as_frame(new) if panel.design else pd.DataFrame()
        sites, placed = read_sites(panel, frame)
        usable &= placed

    contrasts = x[usable] @ problem.basis.inverse
    mean = contrasts @ estimate.gamma + offset[usable, None]
    result = _Prediction(contrasts, mean, np.zeros(len(contrasts)))
    if needs_sites:
        sites = sites.take(usable).at_mean(problem.model.link.inverse(mean[:, 0]))
        _condition(estimate, result, sites, frame[usable], history, interval)
    columns = {"estimate": result.mean}
    if sampling is not None:
        columns |= _intervals(estimate, sampling, result, confidence_level(level))
    if (link := problem.model.link) != IDENTITY:
        slope = link.slope(result.mean)
        columns |= {k: link.inverse(columns[k]) for k in columns.keys() - {"se", "df"}}
        columns |= {"se": columns["se"] * slope} if "se" in columns else {}
    values = np.full((len(index), len(panel.response_names), len(columns)), np.nan)
    values[usable] = np.stack(list(columns.values()), axis=-1)
    return _labelled(values, index, panel.response_names, list(columns))


def _condition(
    estimate: Estimate,
    result: _Prediction,
    new: Sites,
    frame: pd.DataFrame,
    history: Any,
    interval: str | None,
) -> None:
    """Update `result` by what the history says of each row, and by the variance that it leaves."""
    problem, rank = estimate.problem, estimate.problem.basis.rank
    past, subject, cluster = _read_history(problem.observed, new, frame, history)
    values = np.empty((0, rank + result.mean.shape[1]))
    if past is not None:
        if not problem.model.is_linear:
            units = {"random": subject, "cluster_random": cluster}
            past, shared = _linearised(estimate, past, new, units)
            new = new.at_mean(problem.model.link.inverse(result.mean[:, 0] + shared))
            if "weights" in past.sites and "weights" not in new:  # A family's working weights.
                new = new.updated({"weights": np.ones(len(new))})
        q = past.x @ problem.basis.inverse
        values = np.hstack([q, past.y - q @ estimate.gamma])
        unsound = np.logical_or.reduceat(~problem.basis.estimable(past.x), past.starts[:-1])
        result.mean[unsound[subject] & (subject >= 0)] = np.nan
    is_informed = (subject >= 0) | ((cluster >= 0) & ("cluster_random" in new))
    if not len(at := np.flatnonzero(is_informed | (interval == "prediction"))):
        return
    new, subject, is_new = new.take(at).updated({}), subject[at], subject[at] < 0
    if interval and is_new.any() and not problem.covariance.is_pairwise:
        problem.all_rows("Under this structure, an interval for a subject with no history")
    known = Histories.of(problem.covariance, estimate.stored, past, values, new)
    known, subject[is_new] = with_new_subjects(
        known, problem, new.take(is_new), frame.iloc[at[is_new]], cluster[at[is_new]]
    )
    found = estimate.identified(partial(known.predict, new, subject, interval == "confidence"))
    result.left[at], informed = found[:, -1], found[is_informed[at]]
    result.contrasts[is_informed] -= informed[:, :rank]
    result.mean[is_informed] += informed[:, rank:-1]
    result.mean[np.isnan(result.contrasts).any(axis=1)] = np.nan
    if (lost := np.isnan(result.mean[:, 0] + (result.left if interval else 0))).any():
        warn(
            f"Results for row {first_few(frame.index[lost])} are NaN. They depend on a mean or a "
            "covariance that the fit could not identify, or the fitted covariance is not positive "
            "definite at those times, with any history."
        )


def _linearised(
    estimate: Estimate, past: Panel, new: Sites, units: dict[str, Ints]
) -> tuple[Panel, Floats]:
    """Return a history's working rows at its own random effects, and what those add to `new`."""
    model = estimate.model.on(past).moved(Point(estimate.beta[:, 0]))
    for _ in range(_MOST_ROUNDS):
        past = model.working
        factor = Factor(Layouts.of(estimate.problem.covariance, past), estimate.stored)
        effects = factor.effects(past.y - past.x @ estimate.beta)
        goal = model.at._replace(shared=factor.by_row(effects)[:, 0])
        if np.abs(goal.predictor(past) - model.predictor).max() < 1e-10 * model.size:
            break
        if (stepped := model.towards(goal, 1.0, partial(overshoots, factor))) is None:
            break
        model = stepped[0]
    return past, factor.by_row(effects, new, units)[:, 0]


def _read_history(
    panel: Panel, new: Sites, frame: pd.DataFrame, history: Any
) -> tuple[Panel | None, Ints, Ints]:
    """Return the rows that matter, if any; and each new row's subject and cluster there, or −1."""
    nobody, names = np.full(len(new), -1), panel.roles.identifiers
    if history is None:
        return None, nobody, nobody
    history, ids = as_frame(history), [pd.Index(column(frame, x), dtype=object) for x in names]
    wanted = ids[0].dropna().unique()
    is_wanted = wanted.get_indexer(pd.Index(column(history, names[0]), dtype=object)) >= 0
    past = read_like(panel, history if is_wanted.all() else history[is_wanted])
    if past is None:
        if len(new):
            warn("No subject to predict has a usable row in the history: check their IDs.")
        return None, nobody, nobody
    subject, cluster = past.find(ids)
    if (moved := (subject >= 0) & (new.group != past.sites.group[past.starts[:-1]][subject])).any():
        who = first_few(ids[-1][moved].unique())
        raise DataError(f"Subject {who} has another covariance group in the history.")
    return past, subject, cluster


def _intervals(
    estimate: Estimate, sampling: Coefficients, result: _Prediction, level: float
) -> dict[str, Floats]:
    scales = np.diag(estimate.response_matrix)
    se, df = np.full((2, *result.mean.shape), np.nan)
    sound = ~np.isnan(result.mean[:, 0])
    for j, unit in enumerate(np.eye(len(scales))):
        contrasts = np.kron(unit, result.contrasts[sound])
        of_mean = sampling.variances(contrasts)
        se[sound, j] = np.sqrt(of_mean + result.left[sound] * scales[j])
        df[sound, j] = sampling.df(contrasts)
    df[np.isnan(se)] = np.nan
    half = se * t_quantile(df, level)
    return {"se": se, "df": df, "lower": result.mean - half, "upper": result.mean + half}


def _labelled(
    values: Floats, index: pd.Index, responses: list[str], figures: list[str]
) -> pd.Series | pd.DataFrame:
    flat = values.reshape(len(index), len(responses) * len(figures))
    if flat.shape[1] == 1:
        return pd.Series(flat[:, 0], index, name=responses[0])
    if len(responses) == 1 or len(figures) == 1:
        return pd.DataFrame(flat, index, figures if len(responses) == 1 else responses)
    return pd.DataFrame(flat, index, pd.MultiIndex.from_product([responses, figures]))
