"""The arguments that lme4's and mmrm's terms with a bar stand for."""

from __future__ import annotations

import ast
from collections.abc import Callable, Hashable
from typing import Any, NoReturn, TypeAlias

import pandas as pd

from longcov._data.formula.algebra import called
from longcov._data.formula.arithmetic import computed
from longcov._data.formula.functions import FACTOR_MAKERS
from longcov._data.formula.parse import Bar, Formula, one_sided
from longcov._data.formula.splines import BASES
from longcov._data.table import column, is_categorical
from longcov._errors import ModelError, first_few, option

#: The columns whose values together name a unit: ``centre:id`` has two.
Unit: TypeAlias = tuple[str, ...]
#: Gives the tables, or refuses to with the reason why they are needed.
Tables: TypeAlias = Callable[[str], list[pd.DataFrame]]

_LEVELS = (
    "Random effects may belong to subjects, and to clusters within which the subjects lie, as in "
    "(1 | centre / id). Make any other grouping a term of the mean."
)


def refuse_bars(formula: Formula) -> None:
    """Refuse such terms where the covariance is not the caller's to choose."""
    if formula.bars:
        raise ModelError(
            "Here the formula holds the mean alone.",
            f"Take {first_few(bar.text for bar in formula.bars)} out of it.",
        )


def arguments_of(bars: list[Bar], cluster: Hashable, tables: Tables) -> dict[str, Any]:
    """Return the arguments of `fit` that the terms name; effects as (formula, is diagonal).

    `cluster` is that argument, if it was given.
    """
    structures = [bar for bar in bars if bar.structure]
    if len(structures) > 1:
        _refuse(structures, "a model has one covariance structure", "Keep one.")
    found = _structure(structures[0]) if structures else {}
    effects: dict[Unit, list[Bar]] = {(found["subject"],): []} if found else {}
    for bar in bars:
        for unit in () if bar.structure else _units(computed(bar.groups), bar):
            effects.setdefault(unit, []).append(bar)
    outer, inner = _levels(list(effects), cluster, bars, tables)
    if found and inner != (found["subject"],):
        _refuse(bars, f"random effects cannot belong to parts of {found['subject']!r}", _LEVELS)
    if outer:
        found["cluster"] = outer[0]
    if inner:
        (found["subject"],) = set(inner) - set(outer)
    for role, unit in (("cluster_random", outer), ("random", inner)):
        if effects.get(unit):
            found[role] = _effects(effects[unit], tables)
    return found


def _structure(bar: Bar) -> dict[str, Any]:
    if any(isinstance(time, ast.BinOp) for time in bar.times):
        raise ModelError(
            f"{bar.text!r} is glmmTMB's, which adds errors of their own to the structure.",
            f"Write mmrm's {bar.structure}(visit | id), which has none; or give "
            + option("cov")
            + " a structure with nugget=True.",
        )
    times, units = [_column(each, bar) for each in bar.times], _units(bar.groups, bar)
    if len(units) > 2 or len(units[0]) > 1 or len(units[-1]) > len(units):
        _refuse([bar], "after the bar must come 'subject' or 'group / subject'")
    subject = next((name for name in units[-1] if name not in units[0]), units[0][0])
    cov = "AD(1, variance='constant')" if bar.structure == "ad" else bar.structure
    found = {"subject": subject, "time": times, "cov": cov}
    return found | ({"group": units[0][0]} if len(units) == 2 else {})


def _column(node: ast.expr, bar: Bar) -> str:
    match node:
        case ast.Name(name):
            return name.strip("`")
        case ast.Call(ast.Name("factor" | "as.factor"), [inner], []):
            return _column(inner, bar)
    _refuse([bar], f"{ast.unparse(node)} is not a column's name", "Add it to the table as one.")


def _units(node: ast.expr, bar: Bar) -> list[Unit]:
    """Read what follows a bar: ``a / b`` is the units a and a:b."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        outer = _units(node.left, bar)
        return [*outer, *(_joint(outer[-1], each) for each in _units(node.right, bar))]
    if isinstance(node, ast.Call) and called(node) in ("seq", "interaction"):  # The first is a:b.
        return [_joint(*(_units(each, bar)[-1] for each in node.args))]
    return [(_column(node, bar),)]


def _joint(*units: Unit) -> Unit:
    return tuple(sorted({name for unit in units for name in unit}))


def _levels(
    units: list[Unit], cluster: Hashable, bars: list[Bar], tables: Tables
) -> tuple[Unit, Unit]:
    """Return the clusters' unit and the subjects'; either may be empty."""
    units = sorted(units, key=len)
    if len(units) > 2 or len(units[-1]) > 2 or len(units[0]) == len(units) == 2:
        _refuse(bars, "crossed effects and a third level cannot be fitted", _LEVELS)
    if len(units) == 1:
        if len(units[0]) == 1:
            return (units[0], ()) if units[0] == (cluster,) else ((), units[0])
        if cluster not in units[0]:
            remedy = "Name the outer one with " + option("cluster", units[0][0]) + "."
            _refuse(bars, "only a cluster and a subject can name a unit together", remedy)
        return (str(cluster),), units[0]
    if set(units[0]) < set(units[1]):
        return units[0], units[1]
    if len(units[1]) == 1:
        frames = tables(f"To see whether {units[0][0]!r} and {units[1][0]!r} are nested")
        for outer, inner in (units, units[::-1])[:: -1 if units[1] == (cluster,) else 1]:
            if all(_is_within(frame, inner[0], outer[0]) for frame in frames):
                return outer, inner
    _refuse(bars, "these effects are crossed, and crossed effects cannot be fitted", _LEVELS)


def _is_within(frame: pd.DataFrame, inner: str, outer: str) -> bool:
    pairs = pd.DataFrame({0: column(frame, inner), 1: column(frame, outer)})
    return bool(pairs.dropna().drop_duplicates()[0].is_unique)


def _effects(bars: list[Bar], tables: Tables) -> tuple[str, bool]:
    """Return one level's effects. Those in terms of their own, or around ||, are uncorrelated."""
    sides = [one_sided(bar.effects) for bar in bars]
    if len(bars) == 1 and (not bars[0].is_diagonal or len(sides[0].terms) < 2):
        return bars[0].effects, False
    names = [term.name for side in sides for term in side.terms]
    is_split = all(x.is_diagonal or len(y.terms) == 1 for x, y in zip(bars, sides, strict=True))
    if not is_split or len(set(names)) < len(names):
        _refuse(bars, "a unit's effects must be all correlated, or all different and uncorrelated")
    for name, code in (each for side in sides for each in side.code.items()):
        if _has_levels(name, code, tables):
            _refuse(
                bars,
                f"lme4 would leave the columns of {name} correlated with each other",
                "For a variance for each column, give them as "
                + option("random")
                + "=Diagonal(...).",
            )
    if len(bars) == 1:
        return bars[0].effects, True
    parts = [f"({bar.effects})" for bar in bars]
    return " + ".join([*parts, "1" if "Intercept" in names else "0"]), True


def _has_levels(name: str, code: ast.expr | None, tables: Tables) -> bool:
    if code is not None:
        return called(code) in {*FACTOR_MAKERS, *BASES, "cut", "interaction"}
    columns = (column(frame, name) for frame in tables(""))
    return any(is_categorical(each) or each.dtype == bool for each in columns)


def _refuse(bars: list[Bar], cause: str, remedy: str = "") -> NoReturn:
    raise ModelError(f"In {' + '.join(bar.text for bar in bars)!r}, {cause}.", remedy)
