"""What a fit says in words: the data that it used, and anything that needs attention."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from longcov._covariance.domains import Decay, Logarithm
from longcov._covariance.effects import NAMES, Effects
from longcov._covariance.parameters import Parameter
from longcov._covariance.visits import exactly_fitted_visits, skipped_times
from longcov._data.basis import Basis
from longcov._data.formula.parse import in_full
from longcov._data.panel import Panel
from longcov._data.roles import Roles
from longcov._data.table import NO_COLUMN
from longcov._data.times import MOST_TIMES_COUNTED, TimeAxis, format_label
from longcov._errors import ConvergenceWarning, first_few, option, warn
from longcov._estimation.estimate import Estimate
from longcov._likelihood.problem import Counts, Problem
from longcov._mean.families import family_of
from longcov._types import Flags, Floats

_MOST_VISITS_LISTED = 40
# Beyond these, six digits of a correlation say next to nothing.
_LEAST_RATE, _MOST_RATE = 1e-5, 14.0
# Time raised to less than this hardly changes with its unit.
_LEAST_EXPONENT = 0.1
_SINGULAR = 1e-6
_FEW_UNITS = 40


def describe_data(problem: Problem) -> dict[str, str]:
    """The facts at the head of a summary."""
    panel = problem.panel
    return {
        "Formula": in_full(panel.formula or "(arrays)"),
        "Covariance": describe_covariance(problem),
        "Data": describe_rows(problem.counts, panel.roles),
        **describe_times(panel.axis, problem.in_memory),
    }


def describe_rows(counts: Counts, roles: Roles) -> str:
    """How many rows were used, and how many were not."""
    rows = f"{counts.n_rows:,} rows of {_count(counts.n_subjects, 'subject')}"
    if roles.subject != NO_COLUMN:
        rows += f" ({roles.subject})"
    if counts.n_clusters:
        rows += f" in {_count(counts.n_clusters, 'cluster')} ({roles.cluster})"
    dropped = f"; {_count(counts.n_dropped, 'row')} dropped for missing values"
    return rows + dropped if counts.n_dropped else rows


def aliased_note(panel: Panel, basis: Basis) -> str:
    """Name the mean's columns that have no coefficient, if there are any."""
    names = ", ".join(np.array(panel.column_names)[~basis.kept])
    return names and f"Aliased with earlier columns or empty in the data, and so NaN: {names}."


def describe_covariance(problem: Problem) -> str:
    """The structure, and whatever options shape it."""
    panel, options = problem.panel, problem.options
    extras = {
        "by": panel.roles.group,
        "weights": panel.roles.weights,
        **{
            NAMES[role]: "uncorrelated " * each.is_diagonal + " + ".join(each.names)
            for role, each in problem.covariance.effects.items()
        },
        "fixed": ", ".join(f"{name} = {value:g}" for name, value in options.fixed.items()) or None,
    }
    named = [f"{role} {name}" for role, name in extras.items() if name is not None]
    return ", ".join([repr(options.structure), *named])


def describe_times(axis: TimeAxis, in_memory: bool = True) -> dict[str, str]:
    """The visits, or the span of the times, and how dates were counted."""
    if axis.names[0] == NO_COLUMN:
        return {}
    name, positions = ", ".join(map(str, axis.names)), axis.visit_positions
    if len(positions) <= _MOST_VISITS_LISTED or not axis.numeric:
        facts = {"Visits": f"{name}: {', '.join(axis.visits)}"}
    else:
        first, last = axis.labels_of(positions[[0, -1]])
        known = in_memory or len(positions) <= MOST_TIMES_COUNTED
        count = f"{len(positions):,} distinct" if known else "many"
        facts = {"Times": f"{name}: {count}, from {first} to {last}"}
    if axis.in_days:
        origin = "" if axis.origin is None else f", with {format_label(axis.origin)} as day 1"
        facts["Time unit"] = f"days{origin}"
    return facts


def notes(estimate: Estimate) -> list[str]:
    """Plain statements of everything out of the ordinary."""
    problem = estimate.problem
    covariance = problem.covariance

    def listed(flags: Flags) -> str:
        return ", ".join(np.array(covariance.names)[flags])

    found = [
        *(f"{structure} was tried, and failed. {why}" for structure, why in estimate.passed_over),
        failure_note(estimate),
        _rounding(estimate),
        _skipped(problem),
        problem.unattended_note(),
        *(_unusual_rows(problem) if problem.in_memory else ()),
        problem.model.note,
        *_of_family(estimate),
        aliased_note(problem.panel, problem.basis),
    ]
    if estimate.on_boundary.any():
        at_origin = any(estimate.on_boundary[each.variance][:1].any() for each in covariance.groups)
        advice = covariance.structure.variance_function.advice * at_origin
        names = listed(estimate.on_boundary)
        found.append(f"On the boundary, with no standard error: {names}. {advice}".strip())
        found += [_singular(estimate, each) for each in covariance.effects.values()]
    if names := listed(estimate.unidentified):
        found.append(
            f"Marked unidentified, and not counted in AIC or BIC: {names}. Any standard error "
            "that depends on such a parameter is NaN."
        )
    if names := listed(estimate.at_kink):
        found.append(f"At a kink of the likelihood, with no standard error: {names}.")
    return [note for note in found if note]


def warn_of_trouble(estimate: Estimate) -> None:
    """Raise the notes that must not wait for a summary."""
    if failure := failure_note(estimate):
        warn(failure, ConvergenceWarning)
    if rounding := _rounding(estimate):
        warn(rounding)
    # Among a few visits, uneven gaps are more likely the design, and the summary's note will do.
    if (skipped := _skipped(estimate.problem)) and len(estimate.problem.panel.axis.visits) >= 8:
        warn(skipped)


def failure_note(estimate: Estimate) -> str:
    if estimate.converged:
        return ""
    problem = estimate.problem
    if problem.model.failure or problem.options.method == "gee":
        return estimate.optimization.message + " Do not rely on this fit."
    by_visit = problem.covariance.structure.variance_function.by_visit and problem.in_memory
    if by_visit and (visits := exactly_fitted_visits(problem.panel)):
        return (
            f"The mean fits the response exactly at visit {first_few(visits)}, so that visit's "
            "variance runs to 0 and the likelihood has no maximum. Do not rely on this fit. If a "
            "covariate is the baseline response, leave out either it or the baseline's rows."
        )
    return (
        f"{estimate.optimization.message} Do not rely on this fit. Try a simpler structure, such "
        "as AR1(), CAR1() or CompoundSymmetry()."
    )


def _skipped(problem: Problem) -> str:
    """Say if lags, which count visits, are not the differences of a series' whole-number times."""
    structure, axis = problem.covariance.structure, problem.panel.axis
    by_lag = structure.reads == "lag" and structure.orders(1) is None
    if not by_lag or not len(skipped := skipped_times(axis)):
        return ""
    return (
        f"Lags count visits, but {axis.names[0]!r} skips "
        f"{first_few(axis.labels_of(skipped[:6, None]))}, so the times on either side are one lag "
        "apart. To count time itself, as nlme does, use CAR1(), or add the skipped times as rows "
        "with no response."
    )


def _unusual_rows(problem: Problem) -> Iterator[str]:
    """Say how the fit took rows that their owner may have meant otherwise."""
    panel, family = problem.observed, family_of(problem.options.parts)
    is_normal = family is None or family.name == "normal"
    if is_normal and panel.y.shape[1] == 1 and _is_binary(panel.with_offset(panel.y)):
        yield (
            f"{panel.response_names[0]!r} is 0 or 1, and was fitted as a normal response. For "
            "probabilities and odds ratios, use " + option("family", "binomial") + "."
        )
    if 0 < len(panel.repeats) < panel.n_subjects / 4:
        yield (
            f"Taken as replicates: {_count(len(panel.repeats), 'row')} with the subject and time "
            f"of another, {panel.first_repeats()}. Remove any that are duplicates."
        )
    if problem.covariance.effects and not family and (weights := panel.weights) is not None:
        by_subject = not np.diff(weights)[panel.follows[1:]].any()
        if by_subject and np.ptp(weights):
            yield (
                f"The weights {panel.roles.weights!r} are precisions: they divide the residual "
                "variance, and not that of the random effects. Sampling weights cannot be used so."
            )


def _is_binary(y: Floats) -> bool:
    return y[0, 0] in (0, 1) and bool(((y == 0) | (y == 1)).all())


def _of_family(estimate: Estimate) -> Iterator[str]:
    problem, counts = estimate.problem, estimate.problem.counts
    units = counts.n_clusters or counts.n_subjects
    if family_of(problem.model.parts) and problem.options.vcov == "CR0" and units < _FEW_UNITS:
        yield (
            f"With {_count(units, 'cluster' if counts.n_clusters else 'subject')}, CR0 errors are "
            "too small. Use "
            + option("vcov", "CR2")
            + " with "
            + option("ddf", "satterthwaite")
            + "."
        )


def _singular(estimate: Estimate, effects: Effects) -> str:
    """Say if effects are on the boundary through their correlations, and not a variance of 0."""
    if effects.is_diagonal or not estimate.on_boundary[effects.slots].any():
        return ""
    matrix = effects.as_reported(effects.as_reported(effects.matrix(estimate.stored)).T)
    varying = np.flatnonzero(np.diag(matrix) > 0)
    sd = np.sqrt(np.diag(matrix)[varying])
    correlations = matrix[np.ix_(varying, varying)] / np.outer(sd, sd)
    if len(varying) < 2 or np.linalg.eigvalsh(correlations)[0] > _SINGULAR:
        return ""
    names = np.array(effects.names)[varying]
    pairs = [
        f"the correlation of {names[a]} and {names[b]} is {correlations[a, b]:.0f}"
        for a, b in np.argwhere(np.triu(np.abs(correlations), 1) > 1 - _SINGULAR)
    ]
    return (
        f"The covariance of the {NAMES[effects.role]} effects is singular: "
        f"{'; '.join(pairs) or 'they are so correlated that one follows from the others'}."
    )


def _rounding(estimate: Estimate) -> str:
    """Say if a sound estimate cannot be written down in the user's unit or origin of time."""
    if not estimate.converged:
        return ""
    covariance, axis = estimate.problem.covariance, estimate.problem.panel.axis
    sound = np.isnan(estimate.problem.held) & ~estimate.unidentified
    if estimate.on_boundary.any() and _survives_rounding(estimate):
        sound &= ~estimate.on_boundary
    for domain, at in covariance.domains.items():
        for j in at[sound[at]] if isinstance(domain, Logarithm) else ():
            name, logarithm = covariance.names[j], estimate.stored[j]
            if isinstance(domain, Decay):
                if advice := better_unit(covariance.parameters, estimate.stored, j, axis):
                    return advice
            elif abs(logarithm) > 700:
                limit = "0" if logarithm < 0 else "infinity"
                return (
                    f"{name}, the variance at time 0, rounds to {limit}. The fit is sound; to "
                    "read it, move the origin of time near the data."
                )
    return ""


def _survives_rounding(estimate: Estimate) -> bool:
    """Whether the parameters on a boundary, as they are reported, still give the fit."""
    problem, stored = estimate.problem, estimate.stored.copy()
    for j in np.flatnonzero(estimate.on_boundary):
        if (parameter := problem.covariance.parameters[j]).domain.is_log:
            with np.errstate(all="ignore"):
                stored[j] = parameter.domain.store(parameter.domain.report(stored[j]))
    if not problem.in_memory or np.allclose(stored, estimate.stored, 0, 1e-3):
        return True
    return bool(abs(problem.likelihood.at(stored[None])["llf"][0] - estimate.llf) < 1e-2)


def better_unit(parameters: Sequence[Parameter], stored: Floats, j: int, axis: TimeAxis) -> str:
    """Say if the correlation per unit of time, parameter j, rounds to 0 or 1."""
    name, log_rate = parameters[j].full_name, stored[j]
    if np.log(_LEAST_RATE) < log_rate < np.log(_MOST_RATE):
        return ""
    unit = "day" if axis.in_days else f"unit of {first_few(axis.names)}"
    fact = f"{name}, the correlation per {unit}, rounds to {int(log_rate < 0)}. The fit is sound; "
    exponent = stored[j + 1] if parameters[j].has_exponent else 1.0
    if abs(exponent) < _LEAST_EXPONENT:
        return fact + "read its correlations between times instead."
    change = np.clip((-1 - log_rate) / exponent, -690, 690)  # It brings the correlation near 0.7.
    length, verb = ("longer", "divide") if change > 0 else ("shorter", "multiply")
    factor = float(f"{np.exp(abs(change)):.1g}")
    return fact + f"to read {name}, use a {length} unit of time: {verb} time by {factor:g}."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
