"""Bind a structure to a panel: refuse what cannot work, and lay out every parameter."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from longcov._covariance.cholesky import cholesky_transform, triangle_parameters
from longcov._covariance.covariance import Covariance, Slots
from longcov._covariance.domains import NON_NEGATIVE, POSITIVE
from longcov._covariance.effects import NAMES, lay_out_effects
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.sample import Sample
from longcov._covariance.structure import HELD_NUGGET, Structure
from longcov._covariance.visits import (
    MAX_PARAMETERS,
    SUITED,
    require_shared_visits,
)
from longcov._data.panel import Panel
from longcov._data.times import format_label
from longcov._errors import DataError, ModelError, UnsuitedError, first_few, option
from longcov._types import Floats

# Past the limit for one group, a model needs this many values for each parameter, and is capped.
_VALUES_EACH, _MOST_IN_ALL = 10, 4 * MAX_PARAMETERS
# A search over fewer parameters than this soon reports its own failure.
_QUICK_TO_FAIL = 100


def bind_structure(structure: Structure, panel: Panel, held: Mapping[str, float]) -> Structure:
    """Check that the structure suits the panel's times, and fill in what depends on them."""
    axis, variance, name = panel.axis, structure.variance_function, repr(structure)
    if structure.reads in ("distance", "time", "history") or variance.uses_time:
        axis.require_numbers(name)
    if structure.reads in ("time", "lag", "history"):
        axis.require_order()
        if len(axis.names) > 1:
            raise ModelError(
                f"{name} needs times on a line, but time lists {len(axis.names)} coordinates.",
                "Distance models, such as Exponential() and LEAR(), take several.",
            )
    if structure.reads == "history":
        panel.refuse_repeats("Average any true replicates first.")
    elif not structure.nugget and structure.reads != "nothing":
        panel.refuse_repeats(
            "For true replicates, use Independent(), CompoundSymmetry(), or nugget=True."
        )
    if structure.reads in ("lag", "visit") or variance.by_visit:
        require_shared_visits(panel, name, SUITED, variance.by_visit)
    return structure.bind(panel, held)


def lay_out(
    structure: Structure,
    panel: Panel,
    residuals: Floats,
    given: Mapping[str, float],
    plain: set[str],
) -> Covariance:
    """Return the covariance of a bound structure, with starts from the weighted `residuals`.

    The parameters named in `plain`, without labels, are stored in the user's own basis.
    """
    responses = residuals.T @ residuals / len(residuals) if residuals.shape[1] > 1 else None
    if responses is not None:
        residuals = np.linalg.solve(np.linalg.cholesky(responses), residuals.T).T
    parameters: list[Parameter] = []
    transforms: list[tuple[slice, JointTransform]] = []

    def add(block: list[Parameter], transform: JointTransform | None = None) -> slice:
        parameters.extend(block)
        if transform is not None:
            end = len(parameters) - transform.followed_by
            transforms.append((slice(end - len(transform.domains), end), transform))
        return slice(len(parameters) - len(block), len(parameters))

    groups, variance, is_singular = [], structure.variance_function, False
    for g in range(len(panel.group_starts) - 1):
        rows, first = panel.group_rows(g), len(parameters)
        label = () if panel.groups is None else (format_label(panel.groups[g]),)
        own = {name.removesuffix(f"[{''.join(label)}]"): value for name, value in given.items()}
        sites, longest = panel.sites.take(rows) if label else panel.sites, int(panel.sizes.max())
        sample = Sample(sites, panel.follows[rows], residuals[rows], longest, own, repr(structure))
        correlation, scaled = structure.parameters(sample), structure.for_variance(sample)
        shape = structure.own_variance(np.array([each.start for each in correlation]), sites)
        if isinstance(shape, np.ndarray) and shape.ndim:
            is_singular |= _has_singular_rows(structure, panel, shape)
            scaled = replace(sample, residuals=sample.residuals / np.sqrt(shape.mean() or 1))
        groups.append(
            Slots(
                add(variance.parameters(scaled), variance.transform(scaled)),
                add(correlation, structure.transform(sample)),
                add([_nugget(sample)]).start if structure.nugget else None,
            )
        )
        sample.allow(len(parameters) - first)
        if not g:
            _require_room(structure, panel, len(parameters))
        if label:
            parameters[first:] = [replace(p, labels=p.labels + label) for p in parameters[first:]]
    effects = {}
    for role in (role for role in NAMES if role in panel.sites):
        spread, may_rebase = float(np.mean(residuals**2)), NAMES[role] not in plain
        effects[role], block, transform = lay_out_effects(
            role, panel, spread, len(parameters), may_rebase
        )
        add(block, transform)
    response = add([])
    if responses is not None:
        block = triangle_parameters("response", panel.response_names, responses, POSITIVE)
        entries = np.tril_indices(len(responses))
        response = add(block, cholesky_transform(np.sqrt(np.diag(responses)), *entries))

    replicated, form = len(panel.repeats) > 0 and not structure.nugget, structure.form
    if structure.reads != "nothing" and len(panel.axis.names) > 1:
        form = "dense"
    covariance = Covariance(
        structure, parameters, transforms, groups, effects, response, form, replicated, is_singular
    )
    if len(set(covariance.names)) < len(parameters):
        clashes = [name for name, count in Counter(covariance.names).items() if count > 1]
        raise ModelError(f"More than one parameter is named {first_few(clashes)}.", "Rename yours.")
    return covariance


def _require_room(structure: Structure, panel: Panel, each: int) -> None:
    """Count the parameters of all groups and responses, given those of one group."""
    groups, responses = len(panel.group_starts) - 1, panel.y.shape[1]
    total = groups * each + (responses > 1) * responses * (responses + 1) // 2
    if total > min(max(panel.y.size // _VALUES_EACH, MAX_PARAMETERS), _MOST_IN_ALL):
        raise _too_many(
            structure,
            panel,
            total,
            f"The limit is {MAX_PARAMETERS:,}, or up to {_MOST_IN_ALL:,} with {_VALUES_EACH} "
            "values for each.",
        )


def require_enough_values(structure: Structure, panel: Panel, parameters: int, rows: int) -> None:
    """Refuse a long search for more parameters than the values can determine."""
    # An unstructured matrix needs as many subjects as visits: nearly two values for each parameter.
    if parameters > max(rows * panel.y.shape[1] / 1.5, _QUICK_TO_FAIL):
        raise _too_many(structure, panel, parameters, f"{rows:,} rows cannot determine so many.")


def _too_many(structure: Structure, panel: Panel, total: int, why: str) -> UnsuitedError:
    model, remedy = repr(structure), "Use a simpler structure, such as AR1() or SAD()."
    if (responses := panel.y.shape[1]) > 1:
        model += f" with {responses:,} responses"
        remedy = "Use fewer responses, or fit each alone with fit_many."
    if panel.groups is not None:
        model += f" in each of the {len(panel.groups):,} groups of {panel.roles.group!r}"
        remedy = "Give " + option("group") + " a column of a few levels, such as the arm."
    return UnsuitedError(f"{model} has {total:,} parameters. {why}", remedy)


def _has_singular_rows(structure: Structure, panel: Panel, variances: Floats) -> bool:
    """Whether Σ is 0 in some row; refuse that unless something else gives the row a variance."""
    if variances.all():
        return False
    if not structure.nugget and "random" not in panel.sites:
        raise DataError(
            f"{structure!r} gives a row at its origin no variance.",
            "Set an earlier origin, or add nugget=True or " + option("random", "1") + ".",
        )
    return True


def refuse_unidentified(structure: Structure, panel: Panel, fixed: Mapping[str, float]) -> None:
    """Refuse parts of a covariance that no data could tell apart. `structure` is bound."""
    has_effects = "random" in panel.sites
    if not (structure.nugget or has_effects) or (len(panel.repeats) and structure.nugget):
        return
    name, held = type(structure).__name__, {each.partition("[")[0] for each in fixed}
    visits = len(panel.axis.visit_positions) if structure.reads in ("lag", "visit") else 0
    absorbed = structure.absorbs(visits)
    if structure.nugget and "nugget" in absorbed and not held & {"tau2", "sigma2"}:
        raise ModelError(
            f"A nugget is not identified with {name} and this variance, which can absorb it.",
            "Drop nugget=True, or hold it at a known value with " + HELD_NUGGET + ".",
        )
    if not has_effects or panel.weights is not None or held & {"random", "rho", "cov"}:
        return
    if "intercept" in absorbed and (np.ptp(panel.sites["random"], axis=0) == 0).any():
        raise ModelError(
            f"A random intercept is not identified with {name}: the structure can absorb it.",
            "Drop one of the two.",
        )


def _nugget(sample: Sample) -> Parameter:
    start = sample.variance * min(1 - abs(sample.correlation), 0.8) / 2
    return Parameter("tau2", NON_NEGATIVE, start, scan=(start / 10,), is_variance=True)
