"""The forest plot: effects and their limits under several analyses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._data.times import format_label
from longcov._errors import ModelError, unknown
from longcov._inference.footnotes import equivalence_bounds
from longcov._links import IDENTITY, LOG
from longcov._types import Floats
from longcov.plot import _style as style
from longcov.plot._text import LINE, LITERAL, Room, printable, width_of, wrapped
from longcov.plot._view import require_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["estimate", "lower", "upper"]
_MOST_ROWS = 60


class _Row(NamedTuple):
    """A line of the plot: an effect in one of the tables, or a heading, which has no values."""

    name: str
    table: int = 0
    values: Floats | None = None


def forest(
    tables: Mapping[Any, pd.DataFrame] | pd.DataFrame,
    *,
    visit: Any = None,
    term: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw effects with their confidence limits, under each of several analyses.

    A one-sided interval ends in an arrow. Ratios lie on a log axis, about 1. Tables that differ in
    their `by`, as those of several subgroups do, each get a block with a line for each level.

    Parameters
    ----------
    tables : dict or pandas.DataFrame
        Tables from `Imputation.ancova`, `Fit.pairwise` or `Fit.contrast`, each under its label; or
        one such table.
    visit : label or list, optional
        By default, the last visit of an ANCOVA. A `pairwise` table follows an ANCOVA beside it,
        and otherwise shows every visit.
    term : str or list, optional
        The terms or contrasts to draw, such as ``"Active - Placebo"``. By default, each difference.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    named = dict(tables) if isinstance(tables, Mapping) else {"": tables}
    if not named:
        raise ModelError("forest needs at least one table.")
    for table in named.values():
        require_table(table, _COLUMNS, "Imputation.ancova or Fit.pairwise")
        if not {"term", "contrast"} & set(table.index.names):
            raise ModelError(
                "The table's index has no level named 'term' or 'contrast'.",
                "Pass the whole table, and choose its rows with visit= and term=.",
            )
    rows, heading = _arrange(named, visit, term)
    if len(rows) > _MOST_ROWS:
        raise ModelError(
            f"That makes {len(rows)} lines, and a plot holds {_MOST_ROWS}.",
            "Choose some with visit= and term=.",
        )

    effects = set(map(_effect, named.values()))
    if len(effects) > 1 and "Estimate" in effects:
        raise ModelError("Ratios and differences cannot share an axis.", "Draw a plot of each.")
    is_ratio, name = "Estimate" not in effects, "Ratio" if len(effects) > 1 else effects.pop()

    ax = style.axes(ax, (7.0, max(1.5 + 0.3 * len(rows), 3.3)))
    margins = sorted({x for table in named.values() for x in _margins(table, is_ratio)})
    _draw_rows(ax, rows, margins, is_ratio)
    _name_rows(ax, rows)
    levels = {table.attrs.get("level") for table in named.values()}
    level = "confidence" if len(levels) > 1 or None in levels else f"{100 * levels.pop():g}%"
    style.label(ax, f"{name}, with {level} limits", "")
    if heading:
        style.title(ax, heading)
    dashed = f"Dashed: the margin{'s' * (len(margins) > 1)}, "
    notes = [dashed + ", ".join(map(style.number, margins))] if margins else []
    style.footnote(ax, notes + _standard_errors(named))
    return ax


def _effect(table: pd.DataFrame) -> str:
    """Name the kind of ratio that a table has. One that has lost its attrs is known by its rows."""
    effect = table.attrs.get("effect")
    if "level" not in table.attrs and (table["estimate"].dropna() > 0).all():
        terms = _differences(_keys(table.index))
        effect = "ratio" if all(" / " in x and " - " not in x for x in terms) else None
    return {"ratio": "Ratio", "odds-ratio": "Odds ratio"}.get(str(effect), "Estimate")


def _margins(table: pd.DataFrame, is_ratio: bool) -> list[float]:
    margin = table.attrs.get("margin", float(is_ratio))
    if table.attrs.get("alternative") == "equivalence":
        return equivalence_bounds(margin, is_ratio)
    return [margin] * (margin != is_ratio)


def _arrange(named: dict[Any, pd.DataFrame], visit: Any, term: Any) -> tuple[list[_Row], str]:
    """Return the lines, effect by effect, and what is true of them all."""
    lasts = {
        table.index.names[0]: table.index[-1][0]
        for table in named.values()
        if table.index.names[1:] == ["term"]
    }
    chosen = []
    for table in named.values():
        keys = _keys(table.index)
        kept = _is_among(keys.iloc[:, 0], _differences(keys) if term is None else term, "term")
        time = next((column for column in keys.columns[1:] if column in lasts), None)
        if (wanted := lasts.get(time) if visit is None else visit) is not None:
            kept &= _is_among(_visits(keys, time, wanted), wanted, "visit")
        if not kept.any():
            raise ModelError("No row of a table has both that term and that visit.")
        chosen.append((keys[kept], table[_COLUMNS].to_numpy(float)[kept]))
    varied = [keys.iloc[:, 1:].nunique() > 1 for keys, _ in chosen]
    are_subgroups = len({tuple(each.index[each]) for each in varied}) > 1
    effects: dict[tuple[str, ...], list[_Row]] = {}
    for k, (label, (keys, numbers)) in enumerate(zip(named, chosen, strict=True)):
        is_level = varied[k].to_numpy() & are_subgroups
        for key, values in zip(keys.to_numpy(), numbers, strict=True):
            name, others = format_label(label), key[1:]
            parts = [key[0], *map("{} = {}".format, keys.columns[1:][~is_level], others[~is_level])]
            if is_level.any():
                parts, name = [*parts, name], ", ".join(others[is_level])
            effects.setdefault(tuple(parts), []).append(_Row(name, k, values))
    return _in_blocks(effects)


def _in_blocks(effects: dict[tuple[str, ...], list[_Row]]) -> tuple[list[_Row], str]:
    """Name each line by the last thing that varies, and head its block with the others."""
    lines = [((*parts, row.name), row) for parts, own in effects.items() for row in own]
    terms = [parts[0] for parts in effects]
    lines.sort(key=lambda line: terms.index(line[0][0]))
    shared = [part for part in lines[0][0] if all(part in parts for parts, _ in lines)]
    if len(lines) == 1:
        shared = shared[1:]
    rows, last = [], ""
    for parts, row in lines:
        *block, name = [part for part in parts if part not in shared] or [""]
        if (heading := ", ".join(block)) != last:
            rows.append(_Row(last := heading))
        rows.append(row._replace(name=name))
    return rows, ", ".join(filter(None, shared))


def _keys(index: pd.Index) -> pd.DataFrame:
    """The index as text, with the term or contrast first."""
    rows = index if index.nlevels > 1 else zip(index)
    keys = pd.DataFrame([[*map(format_label, row)] for row in rows], columns=index.names)
    first = max(j for j, name in enumerate(index.names) if name in ("term", "contrast"))
    return keys.iloc[:, [first, *(j for j in range(index.nlevels) if j != first)]]


def _differences(keys: pd.DataFrame) -> list[str]:
    """The terms that are not an arm's mean."""
    terms = list(keys.iloc[:, 0].unique())
    # An arm's own label may have a dash in it, so a difference is known by its two arms.
    means = terms[: (len(terms) + 1) // 2]
    each = ([f"{arm} {sign} {means[0]}" for arm in means[1:]] for sign in "-/")
    return next((effects for effects in each if effects and terms == means + effects), terms)


def _listed(labels: Any) -> list[str]:
    return [
        format_label(each) for each in (labels if pd.api.types.is_list_like(labels) else [labels])
    ]


def _visits(keys: pd.DataFrame, time: Any, wanted: Any) -> pd.Series:
    """The column of visits: the one named `time`, or else the one that has those wanted."""
    others = [keys.iloc[:, j] for j in range(1, keys.shape[1])]
    if not others:
        raise ModelError("A table has no visits to choose from.", "Give pairwise the time as by=.")
    return max(others, key=lambda own: (own.name == time, own.isin(_listed(wanted)).any()))


def _is_among(labels: pd.Series, wanted: Any, what: str) -> Any:
    for each in _listed(wanted):
        if each not in set(labels):
            raise ModelError(unknown(what, each, labels.unique()))
    return labels.isin(_listed(wanted)).to_numpy(copy=True)


def _draw_rows(ax: Axes, rows: list[_Row], margins: list[float], is_ratio: bool) -> None:
    null, axis = float(is_ratio), LOG if is_ratio else IDENTITY
    every = np.concatenate([[null], margins, *(r.values for r in rows if r.values is not None)])
    if is_ratio and (every < 0).any():
        raise ModelError("A ratio's log axis cannot show a negative value.")
    with np.errstate(divide="ignore"):
        every = axis.apply(every)
    finite = every[np.isfinite(every)]
    space = (0.2 if np.isinf(every).any() else 0.06) * (np.ptp(finite) or 1)
    low, high = axis.inverse(np.array([finite.min() - space, finite.max() + space]))
    scale = Room.of(ax).scale
    if is_ratio:
        _log_axis(ax, low, high)
    for y, row in enumerate(rows):
        if row.values is None:
            continue
        estimate, limits = row.values[0], row.values[1:]
        look = style.points(row.table, markersize=6 * scale)
        ends, colour = limits.clip(low, high), look["color"]
        ax.plot(ends, [y, y], color=colour, lw=1.6)
        ax.plot(estimate, y, **look | {"mfc": colour})
        for end, limit, arrow in zip(ends, limits, "<>", strict=True):
            if np.isinf(limit) or limit < low:
                ax.plot(end, y, arrow, color=colour, markersize=6 * scale, clip_on=False)
    ax.axvline(null, color=style.GREY, lw=0.8, zorder=1)
    for margin in margins:
        ax.axvline(margin, zorder=1, **style.GUIDE)
    ax.set(xlim=(low, high), ylim=(len(rows) - 0.4, -0.6))
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0, pad=8 * scale)


def _log_axis(ax: Axes, low: float, high: float) -> None:
    """Mark round ratios, as plain numbers."""
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    if high > 4 * low:
        powers = np.arange(np.floor(np.log10(low)), np.log10(high))
        within = [1, 2, 5] if high < 300 * low else [1]
        ticks = np.outer(10.0 ** powers[powers % (1 + len(powers) // 8) == 0], within).ravel()
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    ax.set_xscale("log")
    ax.minorticks_off()
    style.set_ticks(ax.xaxis, ticks, [style.number(each, ".6g") for each in ticks])


def _name_rows(ax: Axes, rows: list[_Row]) -> None:
    """Write each line's name on the left and, if there is room, its numbers on the right."""
    room = Room.of(ax)
    pitch = room.height / len(rows)
    size = min(room.font(), pitch / 1.1)
    names = [wrapped(row.name, 0.45 * room.width, size) for row in rows]
    if max(name.count("\n") + 1 for name in names) * LINE * size > pitch:
        names = [printable(row.name) for row in rows]
    style.set_ticks(ax.yaxis, range(len(rows)), names, fontsize=size)
    for text, row in zip(ax.get_yticklabels(), rows, strict=False):
        text.set_fontweight("bold" if row.values is None else "normal")
    values = {y: row.values for y, row in enumerate(rows) if row.values is not None}
    digits = int(max(2 - np.floor(np.log10(np.ptp(ax.get_xlim()))), 0))
    digits = max(digits, 2) if ax.get_xscale() == "log" else digits
    form = f".{digits}f" if digits < 7 else ".2e"
    texts = {
        y: "not estimable"
        if np.isnan(own[0])
        else "{} ({}, {})".format(*(style.number(each, form) for each in own))
        for y, own in values.items()
    }
    size = min(size, room.small)
    needed = max(width_of(each, size) for each in names) + max(
        width_of(each, size) for each in texts.values()
    )
    place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    for y, words in texts.items():
        if needed < 0.6 * room.width and room.width > 280:
            ax.annotate(words, (1, y), (8, 0), va="center", fontsize=size, **place, **LITERAL)
        elif np.isnan(values[y][0]):
            ax.annotate(words, (0, y), (8, 0), va="center", fontsize=size, **place, **LITERAL)


def _standard_errors(named: dict[Any, pd.DataFrame]) -> list[str]:
    """Say which kind of standard error each imputation has."""
    kinds: dict[str, list[str]] = {}
    for name, table in named.items():
        if kind := table.attrs.get("standard_error"):
            kinds.setdefault(kind, []).append(format_label(name))
    return [
        f"Standard errors{'' if len(own) == len(named) else ' of ' + ', '.join(own)}: {kind}"
        for kind, own in kinds.items()
    ]
