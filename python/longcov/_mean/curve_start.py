"""A curve's first coefficients: the user's or a grid's, improved by least squares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from longcov._data.basis import orthogonalise
from longcov._data.formula.curves.design import CurveDesign
from longcov._data.formula.curves.named import NAMED
from longcov._data.panel import Panel
from longcov._errors import DataError, ModelError, first_few, option, unknown
from longcov._types import Flags, Floats, Ints

# So many rows are enough to choose among a grid, and to bring a curve that all share near.
_ROWS_FOR_GRID, _ROWS_FOR_POOLED = 150, 1000
# The ranks of the grid's points that are followed up. The very best are often neighbours.
_FOLLOWED = [0, 6, 2, 12]
# A gain of this part of one row's variance is none, and may only lead along a ridge.
_NO_GAIN = 0.05
_GOLDEN = (5**0.5 - 1) / 2


def first_coefficients(rows: Panel, design: CurveDesign, start: Mapping[str, float]) -> Floats:
    """Return them, from values by a parameter's or a coefficient's name."""
    beta, missing = _given(rows.x, design, start)
    if missing:
        beta = _self_started(rows, design, beta, missing)
    if len(missing) == len(beta):
        return beta
    require_finite(rows, design, beta)
    return least_squares(design, rows.x, rows.y, beta, rows.weighted, _NO_GAIN / rows.n_rows)[0]


def least_squares(
    design: CurveDesign,
    x: Floats,
    y: Floats,
    start: Floats,
    whiten: Callable[[Floats], Floats],
    tolerance: float,
    tied: tuple[Floats, Floats] | None = None,
) -> tuple[Floats, float]:
    """Lower the whitened sum of squares by Levenberg and Marquardt's method; also return that sum.

    With `tied` = (b, C), the coefficients are b + C z, and `start` is a z.
    """
    from scipy import optimize  # Slow to import, and linear fits never need it.

    base, ties = tied or (np.zeros(len(start)), np.eye(len(start)))

    def residuals(at: Floats) -> Floats:
        found = design.value(x, base + ties @ at)[:, None] - y
        return whiten(found)[:, 0] if np.abs(found).max() < 1e100 else np.full(len(y), 1e120)

    def jacobian(at: Floats) -> Floats:
        slopes = design.linearised(x, base + ties @ at)[1]
        slopes[~np.isfinite(slopes)] = 0
        return whiten(slopes @ ties if tied else slopes)

    if len(y) <= len(start):
        return base + ties @ start, 0.0
    with np.errstate(all="ignore"):
        options = {"ftol": tolerance, "maxfev": 200, "factor": 1.0, "full_output": True}
        found, _, record, *_ = optimize.leastsq(residuals, start, Dfun=jacobian, **options)
    return base + ties @ found, float(np.square(record["fvec"]).sum())


def without_aliased(x: Floats, design: CurveDesign, beta: Floats) -> tuple[Floats, Flags]:
    """Return the same curve with 0 for each aliased column of a parameter; flag the others."""
    beta, kept = beta.copy(), np.ones(len(beta), dtype=bool)
    for name, at in design.places.items():
        if design.names[at] != [name]:
            basis = orthogonalise(x[:, at], x[:, :0], [])
            if not basis.kept.all():
                beta[at], kept[at] = basis.inverse @ basis.triangle @ beta[at], basis.kept
    return beta, kept


def require_finite(rows: Panel, design: CurveDesign, beta: Floats) -> None:
    """Refuse a start at which the curve or a derivative is not finite."""
    mean, slopes = design.linearised(rows.x, beta)
    if np.isfinite(mean).all() and np.isfinite(slopes).all():
        return
    is_bad = ~np.isfinite(slopes)
    names = [name for name, at in design.places.items() if is_bad[:, at].any()]
    what = f"derivative in {first_few(names)}" if np.isfinite(mean).all() else "value"
    places = np.sort(rows.order[is_bad.any(axis=1) | ~np.isfinite(mean)])
    values = ", ".join(
        f"{k}={v:g}" for k, v in zip(design.coefficient_names[:20], beta, strict=False)
    )
    raise ModelError(
        f"The curve has no finite {what} in row {first_few(rows.index[places])}, at its start "
        f"{values}.",
        "Give other values in " + option("start") + ".",
    )


def _spread(rows: int, most: int) -> Ints | slice:
    """Some rows from all over, at steps that fall in with no number of visits."""
    if rows <= most:
        return slice(None)
    return np.sort(np.arange(most) * _GOLDEN % 1 * rows).astype(int)


def _constant(x: Floats, design: CurveDesign, name: str) -> Floats:
    """The coefficients that make a parameter 1 in every row, or as near as its formula can."""
    labels = design.parts[name].names
    if labels[0] == "Intercept":
        return np.eye(len(labels))[0]
    basis = orthogonalise(own := x[:, design.places[name]], own[:, :0], [])
    return basis.inverse @ (own.mean(axis=0) @ basis.inverse)


def _given(x: Floats, design: CurveDesign, start: Mapping[str, float]) -> tuple[Floats, list[str]]:
    """Return the coefficients that the user gave, and the parameters that have no value yet."""
    names = design.coefficient_names
    beta, missing = np.zeros(len(names)), []
    for name, at in design.places.items():
        if name in start:
            beta[at] = start[name] * _constant(x, design, name)
        elif f"{name}[Intercept]" in start:
            beta[at.start] = start[f"{name}[Intercept]"]
        elif "Intercept" in design.parts[name].names or start.keys().isdisjoint(names[at]):
            missing.append(name)
    for name, value in start.items():
        if name in names:
            beta[names.index(name)] = value
        elif name not in design.parts and name.removesuffix("[Intercept]") not in names:
            raise ModelError(unknown("coefficient", name, names))
    return beta, missing


def _self_started(rows: Panel, design: CurveDesign, beta: Floats, missing: list[str]) -> Floats:
    """Add to `beta` one value of each missing parameter, for all the rows."""
    some, ties = _spread(rows.n_rows, _ROWS_FOR_POOLED), np.zeros((len(beta), len(missing)))
    for j, name in enumerate(missing):
        ties[design.places[name], j] = _constant(rows.x, design, name)
    x, y, whiten = np.asfortranarray(rows.x[some]), rows.y[some], partial(rows.weighted, rows=some)
    few, tolerance = _spread(len(x), _ROWS_FOR_GRID), _NO_GAIN / len(x)
    best, least = beta, np.inf
    for start in _from_grid(design, x[few], y[few, 0], beta, missing):
        found, squares = least_squares(design, x, y, start, whiten, tolerance, (beta, ties))
        if abs(squares - least) <= 2 * tolerance * squares:  # Two ways have led to one place.
            break
        if squares < least or best is beta:
            best, least = found, squares
    return best


def _from_grid(
    design: CurveDesign, x: Floats, y: Floats, beta: Floats, missing: list[str]
) -> Floats:
    """Return good points of a self-starting curve's grid, with the best linear parameters."""
    program, given = design.program, design.given(x, beta)
    own = [each for each in program.self_starts if set(missing) <= set(each.slots.values())]
    if not own or program.differenced:
        known = {slot for each in program.self_starts[:1] for slot in each.slots.values()}
        lacking = [each for each in missing if each not in known] or missing
        raise ModelError(
            f"The curve needs a starting value for {first_few(lacking)}.",
            "Give it in "
            + option("start")
            + ". Only one of R's curves, such as SSlogis, finds its own.",
        )
    name, slot, slots = own[0]

    def run(values: Mapping[str, Any]) -> dict[Any, Any]:
        return program.run(given | {k: given[k] + v for k, v in values.items()}, design.factors)

    inputs = np.unique(run({})[slot])
    if len(inputs) < 2 or not np.isfinite(inputs).all():
        raise DataError(
            f"{name} needs an input with several finite values, not {first_few(inputs)}."
        )
    with np.errstate(all="ignore"):
        grid = NAMED[name].grid(inputs)
        size = len(next(iter(grid.values())))
        trials = {each: np.full((size, 1), np.abs(y).mean()) for each in missing}
        trials |= {str(slots[k]): v[:, None] for k, v in grid.items() if slots[k] in missing}
        if linear := [each for each in missing if each not in map(slots.get, grid)]:
            slopes = program.slopes(values := run(trials), design.factors, linear)
            steps = _solved(slopes, y - program.value(values))
            trials |= {k: trials[k] + step for k, step in zip(linear, steps, strict=True)}
        squares = ((y - program.value(run(trials))) ** 2).sum(axis=1)
    best = np.argsort(squares, kind="stable")[[each for each in _FOLLOWED if each < size]]
    return np.nan_to_num(np.hstack([trials[each][best] for each in missing]), nan=1.0)


def _solved(slopes: list[Any], residuals: Floats) -> Floats:
    """Regress each row of residuals on those of `slopes`: (slopes, trials, 1)."""
    columns = np.stack([np.broadcast_to(each, residuals.shape) for each in slopes], axis=1)
    sizes = np.linalg.norm(columns, axis=2, keepdims=True)
    columns = columns / sizes
    gram = np.nan_to_num(columns @ columns.swapaxes(1, 2)) + 1e-12 * np.eye(len(slopes))
    return (np.linalg.solve(gram, columns @ residuals[:, :, None]) / sizes).swapaxes(0, 1)
