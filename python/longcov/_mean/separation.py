"""Separation: some rows' mean runs to an end of its range, so that no estimate exists.

It is certain once a step moves some rows' η towards the end at which their responses lie, and
moves no other row's. Any multiple of that step then fits better still (Albert and Anderson 1984).
"""

from __future__ import annotations

import numpy as np

from longcov._data.basis import orthogonalise
from longcov._data.levels import code_levels
from longcov._data.panel import Panel
from longcov._data.times import format_label
from longcov._errors import first_few
from longcov._mean.model import MeanModel
from longcov._types import Flags, Floats

# As a share of the longest move: what counts as none, and what counts as a row's running away.
_STILL, _RUNNING = 1e-7, 1e-4
# A mean this near an end, as a share of the typical mean, is at it.
_AT_END = 1e-7
# A column with more values than this makes no cells worth naming.
_MOST_LEVELS = 200


def in_step(y: Floats, ends: tuple[float, float], model: MeanModel, step: Floats) -> str:
    """Say if a step in η proves separation, for responses `y` in a range with these `ends`."""
    side, length = np.where(step > 0, ends[1], ends[0]), np.abs(step)
    if ((y != side) & (length > _STILL * length.max())).any():
        return ""
    if model.link.reaches(side[length.argmax()]):  # The rows will stop there.
        return ""
    return _separated(model, y, length > _RUNNING * length.max())


def at_the_end(model: MeanModel, y: Floats, ends: tuple[float, float]) -> str:
    """Say if a point has means at an end of their range, which rules it out as an estimate."""
    extremes = model.link.inverse(np.array([model.predictor.min(), model.predictor.max()]))
    if np.abs(extremes - ends).min() > _AT_END * np.abs(extremes).max():
        return ""
    mean, panel = model.link.inverse(model.predictor), model.working
    rows, near = np.zeros(len(y), dtype=bool), _AT_END * np.abs(mean).mean()
    for end in ends:
        rows |= (own := (np.abs(mean - end) < near) & (y == end))
        if own.any() and model.link.reaches(end):
            return (
                f"The fitted mean reaches {end:g}, the end of its range, {_where(model, y, own)}. "
                f"The {model.link.name} link then has no estimate; try the family's usual link."
            )
    is_lost = rows.any() and _undetermined(panel, model, rows)
    if is_lost and np.any(model.at.shared):
        return (
            f"The random effects ran off, until they fitted {model.rows.response_names[0]!r} "
            f"exactly {_where(model, y, rows)}. Subjects have too few rows for them."
        )
    return _separated(model, y, rows) if is_lost else ""


def _separated(model: MeanModel, y: Floats, rows: Flags) -> str:
    values = " or ".join(f"{each:g}" for each in np.unique(y[rows]))
    name, lost = model.rows.response_names[0], _undetermined(model.working, model, rows)
    fact = f"is always {values}" if np.ptp(y[rows]) == 0 else "follows exactly from the terms"
    return (
        f"Separation: {name!r} {fact} {_where(model, y, rows)}, so there is no finite estimate of "
        f"{first_few(lost) or 'the mean'}. Merge such cells with others, leave them out, or drop a "
        "term."
    )


def _undetermined(panel: Panel, model: MeanModel, rows: Flags) -> list[str]:
    """Name the coefficients that the other rows do not determine."""
    kept = model.basis.kept
    # Rows of zeros in their place keep the matrix taller than it is wide.
    x = panel.x[:, kept] * ~rows[:, None]
    known = orthogonalise(x, x[:, :0], []).estimable(np.eye(x.shape[1]))
    return np.array(panel.column_names)[kept][~known].tolist()


def _where(model: MeanModel, y: Floats, rows: Flags) -> str:
    """Name the terms' cells that make up some rows, the widest first; or else the rows."""
    panel, left, cells = model.rows, rows.copy(), list[str]()
    design = panel.design
    terms = [design.columns_of(each) for each in design.terms.terms] if design else []
    for columns in sorted(filter(None, terms), key=len):
        coded = {n: code_levels(each) for n, each in panel.covariates.items() if n in columns}
        if not coded or max(len(levels) for _, levels in coded.values()) > _MOST_LEVELS:
            continue
        codes = np.column_stack([each for each, _ in coded.values()])
        kinds, cell = np.unique(codes, axis=0, return_inverse=True)
        cell = cell.ravel()
        example = np.empty(len(kinds))
        example[cell] = y
        is_whole = (np.bincount(cell, ~rows | (y != example[cell])) == 0) & (
            np.bincount(cell, left) > 0
        )
        left &= ~is_whole[cell]
        for kind in kinds[is_whole]:
            pairs = zip(coded.items(), kind, strict=True)
            cells.append(" and ".join(f"{n} is {format_label(x[1][j])}" for (n, x), j in pairs))
    if left.any() or len(cells) > 12:
        labels = first_few(panel.index[np.sort(panel.order[rows])])
        return "in every row" if rows.all() else f"in {rows.sum():,} rows ({labels})"
    return "where " + ", and where ".join(cells)
