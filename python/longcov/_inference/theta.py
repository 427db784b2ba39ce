"""Standard errors and intervals for the covariance's parameters."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from longcov._covariance.covariance import Covariance
from longcov._covariance.domains import wald_limits
from longcov._errors import ModelError, check_choice
from longcov._estimation.estimate import Estimate
from longcov._inference.profile import profile_limits
from longcov._likelihood.problem import Problem
from longcov._options import confidence_level
from longcov._tables import name_index, with_notes
from longcov._types import Flags, Floats

_COLUMNS = pd.Index(["estimate", "se", "lower", "upper", "note"])


def theta_names(problem: Problem) -> list[str]:
    """The covariance's parameters, and then any constants of the model, such as a family's k."""
    return [*problem.covariance.names, *problem.model.constants]


def reported(estimate: Estimate) -> Floats:
    """The estimates in the user's units; NaN where the data do not identify them."""
    values = np.where(estimate.unidentified, np.nan, as_given(estimate.problem, estimate.stored))
    constants = estimate.model.constants
    return np.append(values, [*constants.values()]) if constants else values


def as_given(problem: Problem, stored: Floats) -> Floats:
    """Report stored values, with those that the user fixed to the last digit."""
    values = problem.covariance.report(stored)
    for j, name in enumerate(problem.covariance.names if problem.options.fixed else ()):
        values[..., j] = problem.options.fixed.get(name, values[..., j])
    return values


def theta_table(estimate: Estimate, method: str, level: float) -> pd.DataFrame:
    """Tabulate each parameter, with a note on those that have no standard error."""
    notes, irregular = [""] * len(estimate.stored), _irregular(estimate)
    for j in irregular.nonzero()[0].tolist():
        notes[j] = _note(estimate, j)
    notes += ["held"] * len(estimate.model.constants)
    numbers, names = theta_columns(estimate, method, level), theta_names(estimate.problem)
    return with_notes(numbers, notes, name_index(names), _COLUMNS)


def _note(estimate: Estimate, j: int) -> str:
    if not np.isnan(estimate.problem.held[j]):
        return "fixed"
    if estimate.on_boundary[j]:
        return "boundary"
    return "unidentified" if estimate.unidentified[j] else "kink"


def _irregular(estimate: Estimate) -> Flags:
    held = ~np.isnan(estimate.problem.held)
    return held | estimate.on_boundary | estimate.unidentified | estimate.at_kink


def theta_columns(estimate: Estimate, method: str, level: float) -> Floats:
    """Each parameter's estimate, standard error and limits."""
    check_choice("method", method, ("wald", "profile"))
    problem, z = estimate.problem, normal_quantile(level)
    table = wald_columns(problem, estimate.stored, estimate.stored_root, _irregular(estimate), z)
    table[estimate.unidentified, 0] = np.nan
    if method == "profile":
        if not estimate.converged:
            raise ModelError("Profile intervals need a fit that converged, and this one did not.")
        table[:, 2:] = profile_limits(estimate, z)
    for value in estimate.model.constants.values():
        table = np.vstack([table, [value, np.nan, np.nan, np.nan]])
    return table


def normal_quantile(level: float) -> float:
    """The multiple of a standard error that gives a two-sided interval."""
    return -float(special.ndtri((1 - confidence_level(level)) / 2))


def wald_columns(
    problem: Problem, stored: Floats, root: Floats, irregular: Flags, z: float
) -> Floats:
    """Return `theta_columns` from stored values of covariance R R', or from a batch of them."""
    covariance: Covariance = problem.covariance
    steps = covariance.rebased(root.swapaxes(-1, -2))
    spread = np.where(irregular, np.nan, np.sqrt(np.add.reduce(steps * steps, axis=-2)))
    centre, table = covariance.rebased(stored), np.empty((*stored.shape, 4))
    table[..., 0] = as_given(problem, stored)
    with np.errstate(all="ignore"):
        for domain, at in covariance.domains.items():
            own, error = centre.take(at, axis=-1), spread.take(at, axis=-1)
            low, high = domain.report(wald_limits(domain, own, z * error))
            table[..., at, 1] = error * abs(domain.report_slope(own))
            table[..., at, 2], table[..., at, 3] = np.minimum(low, high), np.maximum(low, high)
    return table


def theta_covariance(estimate: Estimate) -> pd.DataFrame:
    """Tabulate the covariance of the reported estimates that are not fixed."""
    problem, covariance = estimate.problem, estimate.problem.covariance
    root = covariance.rebased(estimate.stored_root.T) * covariance.report_slopes(estimate.stored)
    root = np.where(_irregular(estimate), np.nan, np.vstack([root, 0 * estimate.stored]))
    return pd.DataFrame((root.T @ root)[np.ix_(*2 * [problem.free])], *2 * [problem.free_names])
