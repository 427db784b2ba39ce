"""Columns that the user made from others, such as an arm's dose, or ``treated * week``.

Such a column must follow when a subject is moved to another arm, or a mean is taken at another
visit, as it would if the formula had made it. The table does not say how it was made, so that is
found from its values: in each cell of one or two factors, it is constant, or a straight line in one
other column.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, permutations
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.levels import code_levels, match_levels
from longcov._data.variable import Variable, for_pandas
from longcov._types import Flags, Floats, Ints

# The share of a column's sum of squares that a recipe may leave, as rounding to six digits does.
_EXACT = 1e-11
# Nearly every candidate fails on a few rows, which spares a pass over them all.
_FIRST_ROWS = 500
# A recipe may hold by chance, unless this many more subjects bear it out than it has figures. It
# takes more to be sure of a column with few values.
_LEAST_EVIDENCE, _SURE, _FEW_VALUES = 4, 14, 3


@dataclass(frozen=True, eq=False)
class Recipe:
    """How one column follows from its parents."""

    name: Any
    #: The levels of the factors that make the cells, and a row of each cell, or −1.
    levels: dict[Any, pd.Index]
    examples: Ints
    columns: Mapping[Any, Any]
    #: The column in which it is a straight line, if any, and its slope in each cell.
    covariate: Any = None
    slopes: Floats | None = None
    #: Whether it may be chance, or the covariate may as well have been made from this column.
    is_ambiguous: bool = False

    @property
    def parents(self) -> list[Any]:
        return [*self.levels, *([] if self.slopes is None else [self.covariate])]

    def __call__(self, table: Mapping[Any, Any]) -> Any:
        """Return the column where its parents are `table`'s; missing in a cell that had no rows."""
        codes = [match_levels(str(name), table[name], each) for name, each in self.levels.items()]
        cell = np.ravel_multi_index(codes, [len(each) for each in self.levels.values()])
        rows, own = self.examples[cell], self.columns[self.name]
        if self.slopes is None:
            taken = pd.api.extensions.take(for_pandas(own), rows, allow_fill=True)
            return Variable.of(pd.Series(taken)) if isinstance(own, Variable) else taken
        change = _numbers(table[self.covariate]) - _numbers(self.columns[self.covariate][rows])
        return np.where(rows < 0, np.nan, _numbers(own[rows]) + self.slopes[cell] * change)


def recipes(
    columns: Mapping[Any, Any], factors: Collection[Any], times: Collection[Any], subject: Ints
) -> Iterator[Recipe]:
    """Yield the ways in which other columns follow from one of `factors`, the simplest first.

    A second factor may be another of them, or one of `times`. No value may be missing.
    """
    seconds = [name for name in dict.fromkeys([*factors, *times]) if name in columns]
    coded = {name: code_levels(columns[name]) for name in seconds}
    names, step = list(columns), 1 + len(subject) // _FIRST_ROWS
    some = np.array([_numbers(columns[name][::step]) for name in names])
    is_number = [columns[name].dtype.kind in "fiub" for name in names]
    is_line = [
        number or len(getattr(columns[name], "levels", ())) == 2
        for name, number in zip(names, is_number, strict=True)
    ]
    pairs = ((a, b) for a in factors for b in seconds[seconds.index(a) + 1 :])
    for own in chain(((name,) for name in factors), pairs):
        shape = [len(coded[name][1]) for name in own]
        if (cells := math.prod(shape)) > len(subject):
            continue
        few = np.ravel_multi_index([coded[name][0][::step] for name in own], shape)
        row_of = np.empty(cells, dtype=np.intp)
        row_of[few] = np.arange(len(few))
        changes = some - some.take(row_of[few], axis=1)
        varies, free = changes.any(axis=1), [j for j, name in enumerate(names) if name not in own]
        found: list[Any] = [(j, None) for j in free if not varies[j]]
        free = [j for j in free if varies[j] and is_line[j]]
        if lines := [(j, k) for j, k in permutations(free, 2) if is_number[j]]:
            follows = _are_lines(changes.T, few)
            found += [pair for pair in lines if follows[pair]]
        for j, k in found:
            cell = np.ravel_multi_index([coded[name][0] for name in own], shape)
            y = _numbers(columns[names[j]])
            x = 0 * y if k is None else _numbers(columns[names[k]])
            if (slopes := _slopes(y, x, cell, cells)) is None:
                continue
            without = [coded[name][0] for name in own] if own[1:] else [0 * cell]
            evidence = _evidence(y, x, cell, without, subject, k is None and not own[1:])
            # Of two columns that give each other, the product is the one with more values.
            is_mutual = k is not None and _slopes(x, y, cell, cells) is not None
            excess = len(np.unique(y)) - len(np.unique(x)) if is_mutual else 1
            if evidence >= _LEAST_EVIDENCE and excess >= 0:
                examples = np.full(cells, -1)
                examples[cell] = np.arange(len(cell))
                covariate, line = (None, None) if k is None else (names[k], slopes)
                is_weak = evidence < _SURE and len(np.unique(y)) <= _FEW_VALUES
                levels = {name: coded[name][1] for name in own}
                yield Recipe(
                    names[j], levels, examples, columns, covariate, line, is_weak or not excess
                )


def _numbers(values: Any) -> Floats:
    if isinstance(values, Variable):
        return values.values.astype(float)
    return np.asarray(values if values.dtype.kind in "fiub" else code_levels(values)[0], float)


def _are_lines(changes: Floats, cell: Ints) -> Flags:
    """Flag the columns that are lines in each other, from their changes within each cell."""
    order = np.argsort(cell, kind="stable")
    firsts, changes = np.flatnonzero(np.diff(cell[order], prepend=-1)), changes[order]
    sums = np.add.reduceat(changes[:, :, None] * changes[:, None], firsts)
    squares = np.diagonal(sums, axis1=1, axis2=2)
    explained = sums**2 / np.where(squares > 0, squares, np.inf)[:, None]
    total = squares.sum(axis=0)[:, None]
    return total - explained.sum(axis=0) <= 1e-6 * total


def _slopes(y: Floats, x: Floats, cell: Ints, cells: int) -> Floats | None:
    """The slope of y on x in each cell, if those lines fit exactly."""
    counts, total = np.bincount(cell, None, cells).clip(1), np.var(y) * len(y)
    y, x = (each - (np.bincount(cell, each, cells) / counts)[cell] for each in (y, x))
    squares = np.bincount(cell, x * x, cells)
    is_spread = squares > _EXACT * squares.sum()
    slopes = np.bincount(cell, x * y, cells) / np.where(is_spread, squares, np.inf)
    return slopes if ((y - slopes[cell] * x) ** 2).sum() <= _EXACT * total else None


def _evidence(
    y: Floats, x: Floats, cell: Ints, without: list[Ints], subject: Ints, is_plain: bool
) -> float:
    """Count the subjects' values that bear out an exact fit; 0 if it does not need each factor."""
    rows, count = np.ones(len(y), dtype=bool), np.inf
    if not is_plain:
        cases = pd.DataFrame({"cell": cell, "x": x, "subject": subject}).drop_duplicates()
        by_cell = cases.groupby("cell")["x"]
        spare = by_cell.size() - by_cell.nunique().clip(upper=2)
        rows, count = np.isin(cell, spare.index[spare > 0]), spare.sum()
    simpler = (_slopes(y[rows], x[rows], each[rows], int(each.max()) + 1) for each in without)
    return count if count and np.ptp(y[rows]) and all(each is None for each in simpler) else 0
