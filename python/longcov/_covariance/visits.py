"""Refusals for models that go by visit, made before anything large is allocated."""

from __future__ import annotations

import numpy as np

from longcov._data.basis import data_factor, independent_columns
from longcov._data.panel import Panel
from longcov._data.times import TimeAxis
from longcov._errors import DataError, UnsuitedError, first_few
from longcov._types import Floats, Ints

#: For models whose parameters grow with the visits.
MAX_VISITS = 500
#: Enough for an unstructured matrix of 50 visits.
MAX_PARAMETERS = 1300
_FEW_VISITS, _GLANCE = 12, 100

SUITED = "CAR1(), SAD() and LEAR() suit such times; or round the times to visits."


def require_shared_visits(panel: Panel, model: str, remedy: str, grows: bool = True) -> None:
    """Refuse times that subjects hardly share, and too many visits if parameters grow with them."""
    if grows:
        require_few_visits(panel.axis, model, remedy)
    if _hardly_shared(panel):
        raise UnsuitedError(
            f"{_counted(panel.axis, model)}, which subjects hardly share: none has more than "
            f"{panel.sizes.max()} rows. The limit is {MAX_VISITS} visits, each seen in several "
            "subjects.",
            remedy,
        )


def require_few_visits(axis: TimeAxis, model: str, remedy: str) -> None:
    """Refuse too many visits for a model whose parameters grow with them."""
    if len(axis.visit_positions) > MAX_VISITS:
        raise UnsuitedError(f"{_counted(axis, model)}; the limit is {MAX_VISITS} visits.", remedy)


def _counted(axis: TimeAxis, model: str) -> str:
    visits = len(axis.visit_positions)
    return f"{model} goes by visit, but {axis.names[0]!r} has {visits} distinct values"


def shares_visits(panel: Panel) -> bool:
    """Whether the times are few, and each is seen in several subjects."""
    return len(panel.axis.visit_positions) <= MAX_VISITS and not _hardly_shared(panel)


def _hardly_shared(panel: Panel) -> bool:
    if len(panel.axis.visit_positions) <= _FEW_VISITS:
        return False
    attended = np.count_nonzero(np.bincount(panel.visit))
    is_many = attended > max(3 * panel.sizes.max(), _FEW_VISITS)
    return bool(is_many and panel.n_rows / attended < max(4, panel.n_subjects / 50))


def skipped_times(axis: TimeAxis) -> Floats:
    """Return whole-number times that a regular series skips here and there, if it is one."""
    times = axis.visit_positions[:, 0]
    gaps = np.diff(times)
    if not axis.numeric or len(gaps) < 3 or (times != times.round()).any():
        return times[:0]
    unit = gaps.min()
    # Gaps that only widen, as in weeks 1, 2, 4 and 8, are a schedule and no series.
    is_series = (gaps == unit).sum() > 1 and not (gaps % unit).any() and (np.diff(gaps) < 0).any()
    return (times[:-1] + unit)[(gaps > unit) & is_series]


def unattended_note(panel: Panel) -> str:
    """Name the visits that nobody attended, between the first and the last that somebody did."""
    counts, first = np.bincount(panel.visit), panel.visit.min()
    empty = first_few(panel.axis.visits[first + v] for v in np.flatnonzero(counts[first:] == 0))
    return empty and (
        f"Nobody has a usable row at visit {empty}, but it counts in the lags. To leave it out, "
        "as mmrm does, drop its rows and its category."
    )


def exactly_fitted_visits(panel: Panel) -> list[str]:
    """Return the visits at which the mean can fit more responses than it has coefficients for."""
    found = []
    for visit in np.flatnonzero(np.bincount(panel.visit) > 2):
        x, y = panel.x[panel.visit == visit], panel.y[panel.visit == visit]
        kept = independent_columns(data_factor(x, y))[0]
        if not kept[x.shape[1] :].all() and kept.sum() < len(x):
            found.append(panel.axis.visits[visit])
    return found


def _differing(visit: Ints, y: Floats, visits: int) -> Floats:
    """Count the values at each visit that differ from one row's."""
    example = np.zeros((visits, y.shape[1]))
    example[visit] = y
    return np.bincount(visit, np.add.reduce(y != example.take(visit, axis=0), axis=1), visits)


def require_varying_response(panel: Panel) -> None:
    """Refuse a response that is constant at a visit with a variance of its own."""
    labels = panel.axis.visits
    for group, _ in panel.subjects_by_group():
        rows = panel.group_rows(group)
        visit, y = panel.visit[rows], panel.y[rows]
        # In almost every table, a glance at the first rows shows that each visit's response varies.
        if np.count_nonzero(_differing(visit[:_GLANCE], y[:_GLANCE], len(labels))) == len(labels):
            continue
        is_repeated = np.bincount(visit, None, len(labels)) > 1
        constant = np.flatnonzero((_differing(visit, y, len(labels)) == 0) & is_repeated)
        if len(constant):
            where = "" if panel.groups is None else f" in group {panel.groups[group]}"
            raise DataError(
                f"The response {first_few(panel.response_names)} is constant at visit "
                f"{first_few(labels[v] for v in constant)}{where}, so that visit can have no "
                "variance of its own. Leave the visit out, as with the baseline of a change score."
            )
