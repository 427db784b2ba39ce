"""Number the distinct values of a column, and find new values among them.

Floats that are equal but for rounding error, as 0.3 and 3 × 0.1 are, count as one value.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from longcov._data.variable import Variable
from longcov._errors import DataError, first_few
from longcov._types import Floats, Ints

# As a share of the largest value: what a long sum of decimals, or text of 15 digits, is off by.
_ROUNDING = {np.dtype(np.float32): 3e-7, np.dtype(np.float64): 2e-14}
# As a share of the widest gap. It keeps apart values that merely lie far from their origin.
_NEGLIGIBLE = 1e-4


def code_levels(values: Any) -> tuple[Ints, pd.Index]:
    """Return each value's code, −1 if it is missing, and the levels that occur, in order."""
    if not isinstance(values, Variable):
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            return code_levels(Variable.of(pd.Series(values)))
        codes, levels = pd.factorize(without_rounding(np.asarray(values)), sort=True)
        return codes, pd.Index(levels, tupleize_cols=False)
    if values.levels is None:
        return code_levels(values.values)
    values = values.used()
    return values.values, values.levels


def match_levels(name: str, values: Any, levels: pd.Index, strict: bool = True) -> Ints:
    """Return each value's place among a fit's levels: −1 if missing, or if unseen and allowed."""
    if not isinstance(values, Variable):
        codes, distinct = pd.factorize(values if hasattr(values, "dtype") else np.asarray(values))
    elif values.levels is levels:
        return values.values.astype(np.intp)
    else:
        codes, distinct = pd.factorize(values.series())
    distinct = np.asarray(distinct)
    if distinct.dtype.kind in "fiu" and levels.dtype.kind == "f":
        distinct = snapped(distinct.astype(float), np.sort(levels.to_numpy()))
    distinct = pd.Index(distinct, tupleize_cols=False).astype(object)
    places = levels.astype(object).get_indexer(distinct)
    if strict and (places < 0).any():
        raise DataError(
            f"The fit saw no level {first_few(distinct[places < 0])} of {name!r}. "
            f"Its levels are {first_few(levels, 12)}."
        )
    return np.append(places, -1)[codes]


def without_rounding(values: Floats) -> Floats:
    """Replace floats that differ by rounding error with the one that is written shortest."""
    if values.dtype not in _ROUNDING or len(values) < 2:
        return values
    ranked = np.sort(values)
    ranked = ranked[ranked.searchsorted(-np.inf, "right") : ranked.searchsorted(np.inf)]
    gaps = ranked[1:] - ranked[:-1]
    tolerance = _tolerance(ranked, gaps)
    if not ((gaps <= tolerance) & (gaps > 0)).any():
        return values
    distinct = ranked[np.append(True, gaps > 0)]
    close = np.flatnonzero(np.diff(distinct) <= tolerance)
    given, chosen = [], []
    for run in np.split(close, np.flatnonzero(np.diff(close) > 1) + 1):
        given += list(same := distinct[run[0] : run[-1] + 2])
        chosen += [min(same, key=lambda value: len(str(value)))] * len(same)
    places = pd.Index(np.array(given)).get_indexer(values)
    return np.where(places < 0, values, np.array(chosen)[places])


def snapped(values: Floats, known: Floats) -> Floats:
    """Replace each value that is a sorted `known` one, but for rounding error, with that one."""
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)].astype(float)
    return np.where(np.abs(values - nearest) <= _tolerance(known, np.diff(known)), nearest, values)


def _tolerance(ranked: Floats, gaps: Floats) -> float:
    if not len(gaps):
        return 0.0
    largest = max(-ranked[0], ranked[-1])
    return float(min(_ROUNDING.get(ranked.dtype, 0) * largest, _NEGLIGIBLE * gaps.max()))
