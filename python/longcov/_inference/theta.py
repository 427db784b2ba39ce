"""Standard errors and intervals for the covariance's parameters."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from longcov._errors import ModelError, check_choice
from longcov._estimation.estimate import Estimate
from longcov._inference.profile import Profile
from longcov._options import confidence_level
from longcov._types import Floats


def reported(estimate: Estimate) -> Floats:
    """The estimates in the user's units; NaN where the data do not identify them."""
    problem = estimate.problem
    values = problem.covariance.report(estimate.stored)[0]
    for j, name in enumerate(problem.covariance.names):
        values[j] = problem.options.fixed.get(name, values[j])  # To the last digit.
    return np.where(estimate.unidentified, np.nan, values)


def theta_table(estimate: Estimate, method: str, level: float) -> pd.DataFrame:
    """Tabulate each parameter, with a note on those that have no standard error."""
    columns, names = theta_columns(estimate, method, level), estimate.problem.covariance.names
    table = dict(zip(["estimate", "se", "lower", "upper"], columns.T, strict=True))
    held = ~np.isnan(estimate.problem.held)
    flags = [held, estimate.on_boundary, estimate.unidentified, estimate.at_kink]
    table["note"] = np.select(flags, ["fixed", "boundary", "unidentified", "kink"], "")
    return pd.DataFrame(table, names)


def theta_columns(estimate: Estimate, method: str, level: float) -> Floats:
    """Each parameter's estimate, standard error and limits."""
    check_choice("method", method, ("wald", "profile"))
    covariance, held = estimate.problem.covariance, ~np.isnan(estimate.problem.held)
    z = -float(special.ndtri((1 - confidence_level(level)) / 2))
    irregular = held | estimate.on_boundary | estimate.unidentified | estimate.at_kink
    spread = np.where(irregular, np.nan, np.linalg.norm(estimate.stored_root, axis=1))
    if method == "wald":
        limits = _wald_limits(estimate, z * spread)
    elif not estimate.converged:
        raise ModelError("Profile intervals need a fit that converged, and this one did not.")
    else:
        limits = np.full((2, len(held)), np.nan)
        for j in np.flatnonzero(~(held | estimate.unidentified)):
            limits[:, j] = Profile(estimate, int(j)).limits(z)
    lower, upper = np.sort(covariance.report(limits)[0], axis=0)
    se = spread * np.abs(covariance.report(estimate.stored)[1])
    return np.transpose([reported(estimate), se, lower, upper])


def _wald_limits(estimate: Estimate, reach: Floats) -> Floats:
    """Stored limits that are symmetric on a scale which covers each parameter's range."""
    limits = np.empty((2, len(reach)))
    with np.errstate(all="ignore"):
        for domain, at in estimate.problem.covariance.domains.items():
            link, unit = domain.link(), np.ones(len(at))
            centre = link.to_free(estimate.stored[at], unit)
            half = reach[at] / link.from_free(centre, unit)[1]
            limits[:, at] = link.from_free(np.array([centre - half, centre + half]), unit)[0]
    return limits
