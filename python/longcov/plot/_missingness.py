"""Who was seen at which visits, by arm."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._data.levels import code_levels
from longcov._data.table import as_frame, refuse_rows, variable
from longcov._data.times import TimeAxis, format_label, read_times
from longcov._errors import DataError, ModelError, first_few
from longcov._results.fit import Fit
from longcov._trial.result import Imputation
from longcov._types import Flags, Ints
from longcov.plot import _style as style
from longcov.plot._text import LEAST_FONT, LINE, Room, wrapped
from longcov.plot._view import MOST_SERIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The shades differ in lightness too, so that they survive printing in grey.
_KINDS = {
    "Observed": "#9CC7E4",
    "Seen after event": "#0072B2",
    "Missed": "#222222",
    "Dropped out": "#E69F00",
}
_OBSERVED, _AFTER_EVENT, _MISSED, _DROPPED = range(4)
_MOST_VISITS = 100


class _Attendance(NamedTuple):
    axis: TimeAxis
    #: Both are (subjects, visits).
    seen: Flags
    after_event: Flags
    arm_of: Ints
    arms: list[str]


def missingness(
    imputed: Any,
    *,
    response: Hashable | None = None,
    subject: Hashable | None = None,
    time: Hashable | None = None,
    arm: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the pattern of missing visits in each arm.

    Each subject is a thin row, and those who stayed longest are at the top. Above each arm is the
    percentage of its subjects who were observed at each visit. A subject has dropped out from the
    visit after its last response; any earlier gap is missed.

    Parameters
    ----------
    imputed : Imputation or table
        What `longcov.impute` returned, or a table with a row for each subject and visit. A visit is
        missed if it has no row, or no response.
    response, subject, time : str
        A table's columns. An imputation has its own.
    arm : str, optional
        A table's column of arms; by default, the subjects are drawn together.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    roles = {"response": response, "subject": subject, "time": time}
    if isinstance(imputed, Imputation):
        if any(name is not None for name in (*roles.values(), arm)):
            raise ModelError("An imputation knows its columns, so name them only for a table.")
        trial, after = imputed._study.trial, imputed._study.events.after
        arms = [format_label(each) for each in trial.arms]
        found = _Attendance(trial.axis, ~trial.missing, after, trial.arm_of, arms)
    elif isinstance(imputed, Fit):
        raise ModelError("A fit keeps no missed visits.", "Pass its table, and name the columns.")
    else:
        frame = as_frame(imputed)
        if absent := [f"{role}=" for role, name in roles.items() if name is None]:
            raise ModelError(f"With a table, missingness needs {', '.join(absent)}.")
        found = _read(frame, response, subject, time, arm)
    if len(found.arms) > MOST_SERIES:
        raise ModelError(f"There are {len(found.arms):,} arms, and a plot holds {MOST_SERIES}.")

    ax = style.axes(ax, (6.0, 3.2 + 0.6 * len(found.arms)))
    returns = np.logical_or.accumulate(found.seen[:, ::-1], axis=1)[:, ::-1]
    kinds = np.select(
        [~returns, ~found.seen, found.after_event], [_DROPPED, _MISSED, _AFTER_EVENT], _OBSERVED
    )
    _draw_arms(ax, found, kinds)
    style.name_ticks(ax.xaxis, np.arange(kinds.shape[1]), found.axis.visits)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    style.label(ax, style.time_name(found.axis), "")
    entries = [
        (name, {"color": colour, "marker": "s", "markersize": 8, "linestyle": "none"})
        for k, (name, colour) in enumerate(_KINDS.items())
        if (kinds == k).any()
    ]
    style.headroom(ax, style.legend_on_top(ax, entries, handlelength=1))
    if ax.texts:
        style.footnote(ax, ["Above each arm: the share observed"])
    return ax


def _read(frame: pd.DataFrame, response: Any, subject: Any, time: Any, arm: Any) -> _Attendance:
    has_value = ~variable(frame, response).missing()
    who, subjects = code_levels(variable(frame, subject))
    if not has_value.any():
        raise DataError(f"{response!r} has no observed value.")
    axis, positions = read_times([variable(frame, time)])
    placed = (who >= 0) & np.isfinite(positions[:, 0])
    fault = "A response has no subject or visit"
    refuse_rows(has_value & ~placed, frame.index, fault, "Give them one, or drop them.")
    axis.require_order()
    if (count := len(axis.visit_positions)) > _MOST_VISITS:
        raise DataError(
            f"{time!r} has {count:,} distinct times, and a plot holds {_MOST_VISITS} visits.",
            "Round the times to visits.",
        )
    rows = np.zeros((len(subjects), count), dtype=int)
    np.add.at(rows, (who[has_value], axis.visit_of(positions[has_value])), 1)
    if (repeats := (rows > 1).any(axis=1)).any():
        raise DataError(
            f"Subject {first_few(subjects[repeats])} has several responses at one visit.",
            "Keep one row for each. If IDs are reused across arms or sites, make them unique.",
        )
    arm_of, arms = np.zeros(len(subjects), dtype=np.intp), ["All"]
    if arm is not None:
        codes, levels = code_levels(variable(frame, arm))
        known = (who >= 0) & (codes >= 0)
        arm_of -= 1
        arm_of[who[known]] = codes[known]
        if (arm_of < 0).any():
            raise DataError(f"The arm, {arm!r}, is unknown for {first_few(subjects[arm_of < 0])}.")
        if len(movers := np.unique(who[known & (arm_of[who] != codes)])):
            raise DataError(f"The arm, {arm!r}, changes within {first_few(subjects[movers])}.")
        used, arm_of = np.unique(arm_of, return_inverse=True)
        arms = [format_label(each) for each in levels[used]]
    return _Attendance(axis, rows > 0, np.zeros(rows.shape, dtype=bool), arm_of, arms)


def _draw_arms(ax: Axes, found: _Attendance, kinds: Ints) -> None:
    """Draw a block for each arm, in which a unit of height is a subject."""
    from matplotlib.colors import ListedColormap

    room, (subjects, visits) = Room.of(ax), kinds.shape
    size = min(room.small, room.width / visits / 3.2)
    strip = min(1.6 * LINE * size / room.height, 0.4 / len(found.arms))
    size = min(size, strip * room.height / LINE)
    gap, top = subjects * strip / (1 - strip * len(found.arms)), 0.0
    look: dict[str, Any] = {"cmap": ListedColormap([*_KINDS.values()]), "vmin": -0.5, "vmax": 3.5}
    middles, names = [], []
    for k, name in enumerate(found.arms):
        own, top = found.arm_of == k, top + gap
        patterns, counts = np.unique(kinds[own], axis=0, return_counts=True)
        order = np.argsort((patterns == _DROPPED).sum(axis=1), kind="stable")
        edges = top + np.append(0, counts[order].cumsum())
        x = np.arange(visits + 1) - 0.5
        ax.pcolormesh(x, edges, patterns[order], rasterized=patterns.size > 2500, **look)
        for visit, share in enumerate(found.seen[own].mean(axis=0)) if size >= LEAST_FONT else ():
            # Rounding must not hide that some were missed, or that some were seen.
            percent = np.clip(100 * share, 1, 99) if 0 < share < 1 else 100 * share
            ax.text(visit, top, f"{percent:.0f}%", ha="center", va="bottom", fontsize=size)
        middles.append((top + edges[-1]) / 2)
        names.append(f"{wrapped(name, 0.3 * room.width, room.font())}\nn = {own.sum():,}")
        top = edges[-1]
    if len(names) * 2 * LINE * room.font() > room.height:
        names = [name.replace("\nn =", ", n =").replace("\n", " ") for name in names]
    ax.vlines(np.arange(1, visits) - 0.5, gap, top, color="white", lw=min(8 / visits, 1))
    ax.set(xlim=(-0.5, visits - 0.5), ylim=(top, 0))
    style.set_ticks(ax.yaxis, middles, names)
