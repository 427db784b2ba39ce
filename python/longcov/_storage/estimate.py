"""An estimate as JSON and arrays, and back again with no search.

The file has the parameters on scales that the format defines, and `coordinates` finds the
optimiser's own from those.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from longcov._covariance.cholesky import symmetric
from longcov._covariance.covariance import Covariance
from longcov._covariance.domains import Decay, Domain, Logarithm
from longcov._data.panel import Panel
from longcov._estimation.estimate import Estimate, Optimization
from longcov._estimation.loop import concluded
from longcov._estimation.moments import MomentEstimate
from longcov._estimation.parameterisation import Parameterisation
from longcov._likelihood.problem import Problem
from longcov._mean.model import Point
from longcov._storage import coordinates
from longcov._types import Floats

# Each list of parameters in the file, with the estimate's flags for it.
_FLAGS = {"boundary": "on_boundary", "kink": "at_kink", "unidentified": "unidentified"}
_STATUSES = ("converged", "not converged", "unbounded")
_RECORD = ("status", "message", "method", "iterations", "evaluations")


class Disagreement(ValueError):
    """The table and the parameters do not give the results that were saved."""


def encode_estimate(estimate: Estimate) -> dict[str, Any]:
    """Describe what the search reached."""
    problem, covariance = estimate.problem, estimate.problem.covariance
    names, record, fitted = np.array(covariance.names), estimate.optimization, None
    if (mean := problem.panel.sites.mean) is not None:
        fitted = problem.panel.in_callers_order(mean[:, None]).to_numpy()
    bases = {role: each.basis for role, each in covariance.effects.items()}
    return {
        "llf": _finite(estimate.llf),
        "coefficients": np.where(problem.basis.kept[:, None], estimate.beta, np.nan),
        "fitted_for_variance": fitted,
        "linearised_at": _encode_point(problem),
        "constants": problem.model.constants,
        "theta": {
            "names": covariance.names,
            "scales": [_scale(each.domain) for each in covariance.parameters],
            "values": estimate.stored,
            "bases": {role: each for role, each in bases.items() if each is not None},
            "root": estimate.stored_root if estimate.converged else None,
            "flat": estimate.tangents @ estimate.flat if estimate.converged else None,
            **{key: names[getattr(estimate, flags)].tolist() for key, flags in _FLAGS.items()},
            "n_identified": int(estimate.n_parameters),
        },
        "nearly_singular": bool(covariance.is_singular),
        "optimization": {name: getattr(record, name) for name in _RECORD}
        | {"gradient_norm": _finite(record.gradient_norm)},
        "passed_over": [{"cov": cov, "reason": reason} for cov, reason in estimate.passed_over],
        "cache": coordinates.cache(estimate),
    }


def decode_estimate(saved: dict[str, Any], problem: Problem) -> Estimate:
    """Invert `encode_estimate`; raise a ValueError if it is not an estimate of this problem."""
    problem, theta, record = _as_it_ended(problem, saved), saved["theta"], saved["optimization"]
    covariance, converged = problem.covariance, record["status"] == "converged"
    if (
        theta["names"] != covariance.names
        or theta["scales"] != [_scale(each.domain) for each in covariance.parameters]
        or theta["values"].shape != problem.held.shape
        or not {name for key in _FLAGS for name in theta[key]} <= {*covariance.names}
        or not 0 <= theta["n_identified"] <= len(problem.free)
        or record["status"] not in _STATUSES
    ):
        raise ValueError("its parameters are not those of its model")
    flags = {name: np.isin(covariance.names, theta[key]) for key, name in _FLAGS.items()}
    stored = _in_our_bases(theta["values"][:, None], theta["bases"], covariance)[:, 0]
    reached = Optimization(
        **{k: record[k] for k in _RECORD}, gradient_norm=_or_nan(record["gradient_norm"])
    )
    if problem.options.method == "gee":
        estimate: Estimate = MomentEstimate.of(problem, reached, stored, flags["unidentified"])
        return _finished(estimate, saved, {})
    own, known = Parameterisation(problem), {"stored": stored}
    if converged:
        spread, level = (
            _in_our_bases(theta[k], theta["bases"], covariance) for k in ("root", "flat")
        )
        moving = ~(flags["on_boundary"] | flags["at_kink"])[own.free]
        at = coordinates.of_maximum(own, stored, spread, level, moving, saved.get("cache"))
        known["stored_root"] = spread
    else:
        at = coordinates.of_failure(own, stored)
    estimate = Estimate(
        problem,
        reached,
        _or_nan(saved["llf"]),
        own,
        *at,
        flags["on_boundary"],
        flags["at_kink"],
        flags["unidentified"],
        theta["n_identified"],
    )
    return _finished(estimate, saved, known)


def _finished(estimate: Estimate, saved: dict[str, Any], known: dict[str, Floats]) -> Estimate:
    passed_over = tuple((each["cov"], each["reason"]) for each in saved["passed_over"])
    estimate = concluded(replace(estimate, passed_over=passed_over))
    vars(estimate).update(known)  # To the last digit, which the way back from the point would lose.
    _require_agreement(estimate, saved["coefficients"])
    return estimate


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _or_nan(number: float | None) -> float:
    return math.nan if number is None else float(number)


def _scale(domain: Domain) -> str:
    """The format's name for how a parameter is stored."""
    if isinstance(domain, Decay):
        return "log rate"
    return "log" if isinstance(domain, Logarithm) else "identity"


def _as_it_ended(problem: Problem, saved: dict[str, Any]) -> Problem:
    """Put back what a search changes in its problem."""
    covariance = problem.covariance
    if not problem.model.is_linear:
        model = problem.model.moved(_decode_point(problem.observed, saved))
        parts = (_with_constants(each, saved.get("constants", {})) for each in model.parts)
        problem = problem.at(replace(model, parts=tuple(parts)))
    has_state = "random" in covariance.effects and covariance.form != "dense"
    if saved["nearly_singular"] and has_state and not covariance.is_singular:
        covariance = covariance.with_effects_in_state()
    return replace(problem, covariance=covariance)


def _with_constants(part: Any, constants: dict[str, float]) -> Any:
    return replace(part, **{k: constants[k] for k in part.constants}) if part.constants else part


def _encode_point(problem: Problem) -> dict[str, Floats] | None:
    if problem.model.is_linear:
        return None
    (beta, shared), panel = problem.model.at, problem.panel
    effects = panel.in_callers_order(np.zeros((panel.n_rows, 1)) + np.reshape(shared, (-1, 1)))
    return {"coefficients": beta, "effects": effects.to_numpy()}


def _decode_point(rows: Panel, saved: dict[str, Any]) -> Point:
    if given := saved.get("linearised_at"):
        beta = given["coefficients"].reshape(len(saved["coefficients"]))
        return Point(beta, given["effects"].reshape(rows.n_rows)[rows.order])
    at = Point(np.nan_to_num(saved["coefficients"][:, 0]))
    frozen = saved["fitted_for_variance"].reshape(rows.n_rows)[rows.order]
    return Point(at.beta, frozen - at.predictor(rows))


def _in_our_bases(columns: Floats, bases: dict[str, Floats], covariance: Covariance) -> Floats:
    """Convert columns of saved values. An effects' basis follows from the data, with rounding."""
    rows = len(covariance.names)
    if columns.ndim != 2 or len(columns) != rows or columns.shape[1] > rows:
        raise ValueError("an array does not have a row for each parameter")
    columns = columns.copy()
    for role, effects in covariance.effects.items():
        unit = np.eye(len(effects.names))
        theirs, ours = bases.get(role, unit), unit if effects.basis is None else effects.basis
        if not np.array_equal(theirs, ours):
            change = np.linalg.solve(ours, theirs)
            matrices = change @ symmetric(columns[effects.slots].T) @ change.T
            columns[effects.slots] = matrices[(slice(None), *np.tril_indices(len(unit)))].T
    return columns


def _require_agreement(estimate: Estimate, coefficients: Floats) -> None:
    """Check that the table and the parameters give the likelihood and the mean that were saved."""
    problem = estimate.problem
    if coefficients.shape != estimate.beta.shape:
        raise ValueError("its coefficients are not those of its formula")
    if not estimate.converged:  # Near a singular matrix, neither has many digits.
        return
    llf = problem.likelihood.at(estimate.stored[None])["llf"][0]
    moved = problem.basis.triangle @ (estimate.beta - np.nan_to_num(coefficients))
    variances = np.outer(np.diag(estimate.phi), np.diag(estimate.response_matrix))
    is_same = abs(llf - estimate.llf) < 1e-4 + 1e-9 * abs(llf) or not problem.model.has(
        "likelihood"
    )
    if not (is_same and (moved**2 <= 1e-6 * variances).all()):
        raise Disagreement("its data and its estimates do not agree")
