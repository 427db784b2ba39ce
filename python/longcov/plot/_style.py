"""The look that every plot shares, and panels for a plot of many parts inside one axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from longcov._data.times import TimeAxis
from longcov._errors import ModelError, import_extra
from longcov._types import Floats
from longcov.plot._text import LINE, LITERAL, Room, printable, width_of, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

#: Okabe and Ito's colours, which stay distinct under colour blindness, less the faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK, GREY = "#222222", "#777777"
#: The keywords of a line that marks a reference value.
GUIDE: dict[str, Any] = {"color": GREY, "linestyle": "--", "lw": 0.9}

_MARKERS = "os^Dv"
_DASHES = ("-", "--", "-.", ":")
_MOST_TICKS = 15


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    """Return the caller's axes, or those of a new figure of `size` inches, with an open frame."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, import_extra("matplotlib.axes", "plot").Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    if (room := Room.of(ax)).scale < 1:
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_tick_params(which="both", labelsize=_tick_font(axis), pad=3 * room.scale)
            axis.get_offset_text().set_fontsize(_tick_font(axis))
            axis.labelpad = 3 * room.scale
    return ax


def _setting(name: Any) -> Any:
    from matplotlib import rcParams

    return rcParams[name]


def _tick_font(axis: Any) -> float:
    return Room.of(axis.axes).font(_setting(f"{axis.axis_name}tick.labelsize"))


def line(k: int, **changes: Any) -> dict[str, Any]:
    """The keywords of the kth curve. Dashes tell curves apart without colour."""
    look = {"color": COLOURS[k % len(COLOURS)], "linestyle": _DASHES[k % len(_DASHES)], "lw": 2}
    return look | changes


def points(k: int, **changes: Any) -> dict[str, Any]:
    """The keywords of the kth set of sample values."""
    shape = {"marker": _MARKERS[k % len(_MARKERS)], "markersize": 5.5, "linestyle": "none"}
    paint = {"color": COLOURS[k % len(COLOURS)], "mfc": "white", "mew": 1.3, "zorder": 3}
    return shape | paint | changes


def label(ax: Axes, x: object, y: object) -> None:
    """Name both axes."""
    room = Room.of(ax)
    size = room.font(_setting("axes.labelsize"))
    ax.set_xlabel(wrapped(x, 1.15 * room.width, size), fontsize=size, **LITERAL)
    ax.set_ylabel(wrapped(y, 1.15 * room.height, size), fontsize=size, **LITERAL)


def title(ax: Axes, words: str) -> None:
    """Write above the plot."""
    room = Room.of(ax)
    ax.set_title(wrapped(words, 1.1 * room.width, room.font()), fontsize=room.font(), **LITERAL)


def colour_bar(ax: Axes, colours: Any, name: str, **options: Any) -> Any:
    """Put the key to an image's colours beside it."""
    room = Room.of(ax)
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0, 0.04, 1)), **options)
    bar.set_label(wrapped(name, 1.15 * room.height, room.font()), size=room.font(), **LITERAL)
    bar.ax.tick_params(labelsize=_tick_font(ax.yaxis))
    return bar


def legend(ax: Axes, entries: Sequence[tuple[str, Any]], ncols: int = 1, **options: Any) -> None:
    """Draw a legend of texts, each with its artist or with the keywords of a line."""
    from matplotlib.lines import Line2D

    room = Room.of(ax)
    keys = [Line2D([], [], **key) if isinstance(key, dict) else key for _, key in entries]
    texts = [wrapped(words, 0.75 * room.width, room.small) for words, _ in entries]
    handle = options.setdefault("handlelength", 2.8)
    widths = np.array([width_of(each, room.small) + (handle + 1) * room.small for each in texts])
    ncols = min(ncols, len(texts))
    while ncols > 1 and sum(map(max, np.array_split(widths, ncols))) > 1.05 * room.width:
        ncols -= 1
    look: dict[str, Any] = {"loc": "best", "edgecolor": "none", "fontsize": room.small}
    look |= {"ncols": ncols, "columnspacing": 1.2, "handletextpad": 0.6}
    if room.scale < 1:
        look |= {"labelspacing": 0.25, "borderaxespad": 0.2, "markerscale": room.scale}
    # matplotlib may drop a label that starts with an underscore, so the texts go in afterwards.
    box = ax.legend(keys, ["-"] * len(keys), **look | options)
    for text, words in zip(box.get_texts(), texts, strict=True):
        text.set(text=words, **LITERAL)


def legend_on_top(ax: Axes, entries: Sequence[tuple[str, Any]], **options: Any) -> float:
    """Draw a legend across the top, inside the axes so that a title still fits.

    Returns its height in points.
    """
    legend(ax, entries, len(entries), loc="upper center", borderpad=0.1, borderaxespad=0, **options)
    box: Any = ax.get_legend()
    return box.get_window_extent().height * 72 / ax.figure.dpi + Room.of(ax).small / 2


def headroom(ax: Axes, points: float) -> None:
    """Extend the y axis to leave that height empty, with some to spare if a layout shrinks it."""
    share = min(1.2 * points / Room.of(ax).height, 0.4)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - share))


def sample_and_fitted(names: Sequence[str], sample: str, fitted: str) -> list[tuple[str, Any]]:
    """The legend's entries for points beside a curve, in one series or in one for each name."""
    if len(names) == 1:
        return [(sample, points(0)), (fitted, line(0))]
    entries = [(name, points(k) | line(k)) for k, name in enumerate(names)]
    return [*entries, (sample, points(0, color=GREY)), (fitted, line(0, color=GREY))]


def footnote(ax: Axes, notes: Sequence[str]) -> None:
    """Say under the plot what was sampled, pooled or left out."""
    if notes:
        room = Room.of(ax)
        place: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        look: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": room.small, "color": GREY}
        words = wrapped("\n".join(notes), 1.2 * room.width, room.small)
        ax.annotate(words, (0.5, 0), (0, -5 * room.scale), **place, **look, **LITERAL)


def name_ticks(axis: Any, positions: Any, names: Sequence[str], share: float = 1.0) -> None:
    """Put names along an axis, thinned or slanted if they need more than that `share` of it."""
    room, size, is_x = Room.of(axis.axes), _tick_font(axis), axis.axis_name == "x"
    length = share * (room.width if is_x else room.height)
    most = np.clip(length // ((1.6 if is_x else LINE) * size), 2, _MOST_TICKS)
    step = math.ceil(len(names) / most)
    shown = [printable(name) for name in names[::step]]
    crowded = is_x and len(shown) * max(width_of(f"{each} ", size) for each in shown) > length
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    set_ticks(axis, positions[::step], shown, **slant)


def set_ticks(axis: Any, positions: Any, texts: Sequence[str], **look: Any) -> None:
    """Put printable texts along an axis."""
    # Axes that share this one would take its text, but read it as markup.
    name = axis.axis_name
    for ax in getattr(axis.axes, f"get_shared_{name}_axes")().get_siblings(axis.axes):
        getattr(ax, f"{name}axis").set_ticks(positions, texts, **look, **LITERAL)


def time_name(axis: TimeAxis) -> str:
    """What to write under a time axis."""
    return f"{axis.names[0]}{' (days)' if axis.in_days and axis.origin is None else ''}"


def time_axis(ax: Axes, axis: TimeAxis, positions: Floats) -> Floats:
    """Mark the x axis with numbers, dates or visits, and return where `positions` lie on it."""
    from matplotlib import dates

    visits = axis.visit_positions[:, 0]
    if axis.origin is not None:
        most = int(np.clip(Room.of(ax).width / (3.5 * _tick_font(ax.xaxis)), 5, 8))
        locator = dates.AutoDateLocator(minticks=2 if most < 7 else 3, maxticks=most)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return positions - 1 + dates.date2num(axis.origin)
    if not axis.numeric:
        name_ticks(ax.xaxis, visits, axis.visits)
    else:
        tick_at_values(ax, visits)
    return positions


def tick_at_values(ax: Axes, values: Floats) -> None:
    """Tick the x axis at sorted whole numbers, if they are few and well spread."""
    if not 1 < len(values) <= 12 or (values != values.round()).any():
        return
    needed = width_of(f"{np.abs(values).max():.0f} ", _tick_font(ax.xaxis))
    if np.diff(values).min() / np.ptp(values) > needed / Room.of(ax).width:
        ax.set_xticks(values)


def number(value: float, form: str = ".3g") -> str:
    """Write a number, with a true minus sign."""
    return f"{value + 0.0:{form}}".replace("-", "−").replace("inf", "∞").replace("e−", "e-")


def two_decimals(correlation: float) -> str:
    """Write a correlation, with a true minus sign and none on zero."""
    return number(round(correlation, 2), ".2f")


def start_at_zero(ax: Axes) -> None:
    """Let the y axis run from zero to a little above what is drawn."""
    ax.set_ylim(0, 1.08 * ax.dataLim.y1 if 0 < ax.dataLim.y1 < np.inf else 1)


class Panels:
    """A grid that fills its axes. The gaps are in points, as labels do not shrink with a layout."""

    def __init__(self, ax: Axes, rows: int, columns: int) -> None:
        self._ax, self._shape = ax, np.array([columns, rows])
        self._gaps = np.array([4.5, 3.5]) * Room.of(ax).font()
        self._headroom = 0.0
        # Removing the ticks would remove those of any axes that share them.
        ax.tick_params(which="both", left=False, bottom=False, labelleft=False, labelbottom=False)
        ax.spines[:].set_visible(False)
        ax.set_facecolor("none")
        ax.grid(False)
        #: The panels, row by row.
        self.cells: list[Axes] = []
        for k in range(rows * columns):
            self.cells.append(cell := ax.inset_axes(self._bounds(k)))
            # Older matplotlib may hand a locator the parent, so it is told its panel.
            cell.set_axes_locator(partial(self._locate, k))
            axes(cell)

    def _bounds(self, k: int) -> tuple[float, float, float, float]:
        """A panel's place, as shares of the whole."""
        room, (row, column) = Room.of(self._ax), divmod(k, self._shape[0])
        gaps = np.minimum(self._gaps / (room.width, room.height), 0.5)
        whole = np.array([1, 1 - min(self._headroom / room.height, 0.4)])
        size = ((whole - gaps * (self._shape - 1)) / self._shape).clip(0.01)
        corner = (size + gaps) * (column, self._shape[1] - 1 - row)
        return corner[0], corner[1], size[0], size[1]

    def _locate(self, k: int, *_: Any) -> Bbox:
        from matplotlib.transforms import Bbox

        to_figure = self._ax.transAxes - self._ax.figure.transSubfigure
        return Bbox.from_bounds(*self._bounds(k)).transformed(to_figure)

    def finish(self, notes: list[str], headroom: float = 0.0) -> None:
        """Fit the gaps to the labels, put the notes beneath, and leave some points free above."""
        self._headroom = headroom
        needs = np.array([_margins(cell) for cell in self.cells]).reshape(*self._shape[::-1], 2)
        inner = needs[:, 1:, 0].max(initial=0), needs[:-1, :, 1].max(initial=0)
        self._gaps = np.add(inner, Room.of(self.cells[0]).font())
        self._ax.xaxis.labelpad = needs[-1, :, 1].max()
        footnote(self._ax, notes)


def _margins(cell: Axes) -> tuple[float, float]:
    """How many points a panel's labels reach to its left, and beneath it."""
    left, below = (axis.get_tightbbox() or cell.bbox for axis in (cell.yaxis, cell.xaxis))
    points = 72 / cell.figure.dpi
    return points * (cell.bbox.x0 - left.x0), points * (cell.bbox.y0 - below.y0)
