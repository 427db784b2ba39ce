"""Predictions for the population, or given what is known of each subject and cluster.

With c a new row's covariance with its history, K the history's inverse covariance and r its
residuals, the prediction is x β + c' K r. Its error has the variance

    (x − c' K X) Φ (x − c' K X)'  +  (v − c' K c).

A confidence interval is for the row without its fresh error, so it takes that from the second term.
Fresh error is the part of the variance that no other row shares: the nugget, or all of Σ under
`Independent`. Where a structure has no such part, it is what the history leaves unknown of Σ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longcov._covariance.pairs import Pairs
from longcov._data.new_rows import read_design, read_like, read_sites
from longcov._data.panel import Panel
from longcov._data.readers import FITTED
from longcov._data.sites import Sites
from longcov._data.table import as_frame, column
from longcov._errors import DataError, check_choice, first_few, warn
from longcov._estimation.estimate import Estimate
from longcov._inference.coefficients import Coefficients
from longcov._inference.conditioning import condition
from longcov._inference.new_subjects import NewSubjects
from longcov._inference.wald import t_quantile, warn_not_estimable
from longcov._likelihood.blup import effects_by_row, predicted_effects, units_of_rows
from longcov._likelihood.matrices import SUBJECTS_OWN, nuggets
from longcov._likelihood.whitening import cluster_effects
from longcov._options import confidence_level
from longcov._types import Floats, Ints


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
    x, offset, index = read_design(panel, new)
    complete = ~np.isnan(x).any(axis=1)
    usable = complete & problem.basis.estimable(x)
    warn_not_estimable([f"row {label}" for label in index[complete & ~usable][:6]])
    if needs_sites := history is not None or interval == "prediction":
        frame = as_frame(new) if panel.design else pd.DataFrame()
        sites, placed = read_sites(panel, frame)
        usable &= placed
        sites = sites.take(usable)

    contrasts = x[usable] @ problem.basis.inverse
    mean = contrasts @ estimate.gamma + offset[usable, None]
    result = _Prediction(contrasts, mean, np.zeros(len(contrasts)))
    if needs_sites:
        if FITTED in panel.sites:
            sites = sites.updated({FITTED: mean[:, 0].copy()})
        alone = NewSubjects.of(problem, sites, frame[usable] if panel.design else frame)
    if interval == "prediction" and len(sites):
        result.left[:] = estimate.identified(partial(alone.variances, sites=sites))
    if history is not None:
        names = panel.roles.identifiers
        ids = [pd.Index(column(frame, name)[usable], dtype=object) for name in names]
        _use_history(estimate, result, sites, alone, ids, as_frame(history), interval)
    columns = {"estimate": result.mean}
    if sampling is not None:
        if not problem.covariance.is_pairwise and np.isnan(result.left).any():
            problem.all_rows("Under this structure, an interval for a subject with no history")
        columns |= _intervals(estimate, sampling, result, confidence_level(level))
    values = np.full((len(index), len(panel.response_names), len(columns)), np.nan)
    values[usable] = np.stack(list(columns.values()), axis=-1)
    return _labelled(values, index, panel.response_names, list(columns))


def _use_history(
    estimate: Estimate,
    result: _Prediction,
    sites: Sites,
    alone: NewSubjects,
    ids: list[pd.Index],
    history: pd.DataFrame,
    interval: str | None,
) -> None:
    """Update `result` for the rows whose subject or cluster has a history."""
    problem, outermost = estimate.problem, estimate.problem.panel.roles.identifiers[0]
    wanted = ids[0].dropna().unique()
    is_wanted = wanted.get_indexer(pd.Index(column(history, outermost), dtype=object)) >= 0
    past = read_like(problem.panel, history if is_wanted.all() else history[is_wanted])
    if past is None:
        if len(sites):
            warn("No subject to predict has a usable row in the history: check their IDs.")
        return
    covariance = problem.covariance
    if len(past.repeats) and not covariance.structure.nugget:
        if covariance.structure.reads != "nothing":
            past.refuse_repeats()
        covariance = replace(covariance, has_replicates=True)
    subject, cluster = past.find(ids)
    rows = np.flatnonzero(subject >= 0)
    if len(moved := rows[sites.group[rows] != past.sites.group[past.starts[subject[rows]]]]):
        who = first_few(ids[-1][moved].unique())
        raise DataError(f"Subject {who} has another covariance group in the history.")

    q = past.x @ problem.basis.inverse
    values = np.hstack([q, past.y - q @ estimate.gamma])
    if FITTED in sites:
        past, sites = _with_own_fitted(estimate, past, values[:, -1:], sites, subject, cluster)
    known = _History(covariance, past, values, sites, subject, cluster, alone)
    found = estimate.identified(partial(known.condition, for_confidence=interval == "confidence"))
    informed = (subject >= 0) | ((cluster >= 0) & ("cluster_random" in sites))
    result.contrasts[:] -= found[:, : q.shape[1]]
    result.mean[:] += found[:, q.shape[1] : -1]
    result.left[informed] = found[informed, -1].clip(0)

    unsound = np.logical_or.reduceat(~problem.basis.estimable(past.x), past.starts[:-1])
    result.mean[rows[unsound[subject[rows]]]] = np.nan
    result.mean[np.isnan(result.contrasts).any(axis=1)] = np.nan
    if (lost := np.isnan(result.mean[:, 0])).any():
        warn(
            f"Predictions for subject {first_few(ids[-1][lost].unique())} are NaN: they depend on "
            "a mean or a covariance that the fit could not identify."
        )


@dataclass(frozen=True, eq=False)
class _History:
    """Some columns of the past, and the new rows with their subject and cluster there, or −1."""

    covariance: Any
    past: Panel
    values: Floats
    new: Sites
    subject: Ints
    cluster: Ints
    alone: NewSubjects

    def condition(self, stored: Floats, for_confidence: bool) -> Floats:
        """Return c' K values, and then the variance left, for each new row."""
        covariance, effects = self.covariance, self.covariance.effects.get("cluster_random")
        u = effects.design(self.past.sites) if effects else self.values[:, :0]
        found = self._within_subjects(stored, np.hstack([u, self.values]), SUBJECTS_OWN)
        if for_confidence:
            found[:, -1] -= self._fresh_error(stored)
        if effects is None:
            return found
        # A cluster's effects are coefficients, whose columns the history partly foretells.
        contrasts = effects.design(self.new) - found[:, : u.shape[1]]
        predicted, uncertainty, _ = cluster_effects(covariance, stored, self.past, self.values)
        found, at = found[:, u.shape[1] :], self.cluster >= 0
        own, cluster = contrasts[at], self.cluster[at]
        found[at, :-1] += np.einsum("iu,iuk->ik", own, predicted[cluster])
        found[at, -1] += np.einsum("iu,iuv,iv->i", own, uncertainty[cluster], own)
        return found

    def _within_subjects(self, stored: Floats, values: Floats, roles: tuple[str, ...]) -> Floats:
        covariance, at = self.covariance, self.subject >= 0
        past, new = (covariance.view(sites, *roles) for sites in (self.past.sites, self.new))
        found = np.zeros((len(new), values.shape[1] + 1))
        if at.any():
            known = past, self.past.starts, values
            found[at] = condition(covariance, stored, *known, new.take(at), self.subject[at])
        if not at.all():
            found[~at, -1] = self.alone.variances(stored, new)[~at]
        return found

    def _fresh_error(self, stored: Floats) -> Floats:
        covariance, new = self.covariance, self.new
        structure, white = covariance.structure, np.zeros(len(new))
        if structure.form in ("step", "excess") and structure.reads in ("nothing", "distance"):
            # The correlation of two rows that all but coincide.
            apart = Pairs(*(Sites(new.axis, np.array([[each]])) for each in (0.0, 1e-150)))
            for group, slots in enumerate(covariance.groups):
                share = 1 - np.ravel(structure.correlation(stored[slots.correlation], apart))[0]
                if (at := new.group == group).any() and 1e-12 < share <= 1:
                    white[at] = share * covariance.variance(stored, group, new.take(at))
            white /= new.get("weights", 1)
        if structure.nugget or white.all():
            return white + nuggets(covariance, stored, new)
        unknown = self._within_subjects(stored, self.values[:, :1], ("group", "weights"))[:, -1]
        return np.where(white > 0, white, unknown)


def _with_own_fitted(
    estimate: Estimate, past: Panel, residuals: Floats, new: Sites, subject: Ints, cluster: Ints
) -> tuple[Panel, Sites]:
    """Give the history and the new rows their fitted values, with their own random effects."""
    covariance, stored = estimate.problem.covariance, estimate.stored
    mean = fitted = past.with_offset(past.y - residuals)[:, 0]
    for _ in range(100):
        past, before = replace(past, sites=past.sites.updated({FITTED: fitted})), fitted
        effects = predicted_effects(covariance, stored, past, residuals)
        fitted = mean + effects_by_row(covariance, effects, past.sites, *units_of_rows(past))[:, 0]
        if np.allclose(fitted, before, rtol=1e-10, atol=0):
            break
    added = effects_by_row(covariance, effects, new, subject, cluster)[:, 0]
    return past, new.updated({FITTED: new[FITTED] + added})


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
