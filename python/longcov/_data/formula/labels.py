"""Labels as codes, and the functions that make a factor: formulaic's ``C``, and R's.

New rows may hold only some of the levels, so a function that counts levels remembers the fit's.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import PolyContrasts

from longcov._data.formula.guards import as_array, counted, require_short
from longcov._data.formula.state import LEVELS, State, stateful
from longcov._data.levels import code_levels, match_levels
from longcov._data.variable import Variable, recoded
from longcov._errors import first_few
from longcov._types import Ints


@dataclass(frozen=True, eq=False)
class Coded:
    """Each row's place among some levels, or −1 where it has none."""

    codes: Ints
    levels: pd.Index
    #: What R would hold: a "factor" or "text". A table's "column" could be either.
    kind: str = "factor"
    is_ordered: bool = False
    #: The arguments of formulaic's ``C``. Levels that are named there stay, even without rows.
    contrasts: Any = None
    spans_intercept: bool = True
    keeps_levels: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    @property
    def size(self) -> int:
        return len(self.codes) + len(self.levels)

    def recoded(self, places: Any, levels: Any) -> Coded:
        """Return it with each level moved to its place among other levels."""
        return Coded(recoded(self.codes, places), pd.Index(levels, tupleize_cols=False))

    def used(self) -> Coded:
        """Return it as a plain factor, without the levels that no row has."""
        used = Variable(None, self.codes, self.levels).used()
        return Coded(used.values, used.levels)

    def among(self, levels: pd.Index, name: str = "the factor", strict: bool = True) -> Coded:
        """Return it with a fit's levels. Any other is refused, or else is missing."""
        if self.levels is levels:
            return Coded(self.codes, levels)
        own = self.used()
        return own.recoded(match_levels(name, own.levels.to_numpy(), levels, strict), levels)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if self.kind == "factor":
            raise TypeError("a factor is neither numbers nor text. Use as.character() for text")
        values = self.levels.to_numpy()[self.codes]
        if (missing := self.codes < 0).any():
            values = values.astype(object)
            values[missing] = None
        return np.asarray(values, dtype)


def coded(x: Any) -> Coded:
    """Return any values as labels."""
    if isinstance(x, Coded):
        return x
    if np.ndim(x := as_array(x)) != 1:
        raise ValueError("a factor needs one value in each row")
    return Coded(*code_levels(x))


def text_of(value: Any) -> str:
    """Write a level as R does, which is how R matches it."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, np.ndarray | list | dict | Coded):
        raise TypeError("a label must be one value")
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def _key(*values: Any) -> Callable[[Any], Any]:
    """What labels are matched by: as in R, their text, if the formula made any of them."""
    is_made = any(isinstance(each, Coded) and each.kind != "column" for each in values)
    return text_of if is_made else lambda label: label


def compare_labels(test: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """Test whether labels are equal, or compare ordered ones by their places."""
    if test in (operator.eq, operator.ne):
        return test(_per_row(a, _key(a, b), None), _per_row(b, _key(a, b), None))
    own = a if isinstance(a, Coded) else b
    if not own.is_ordered:
        raise TypeError("comparing labels that have no order is not supported")
    places = {text_of(each): place for place, each in enumerate(own.levels)}

    def place(label: Any) -> int:
        if text_of(label) not in places:
            raise ValueError(f"{label!r} is not one of {first_few(places, 12)}")
        return places[text_of(label)]

    return test(_per_row(a, place, -1), _per_row(b, place, -1))


def is_among(x: Any, values: Any) -> Any:
    """R's ``%in%``, and the method ``isin``."""
    if isinstance(x, pd.Series):
        return x.isin(_listed(values))
    key = _key(x, values)
    wanted = set(map(key, _listed(values)))
    if isinstance(x, np.ndarray) and x.dtype.kind in "biuf" and key is not text_of:
        return np.isin(x, [each for each in wanted if not isinstance(each, str | bytes)])
    return _per_row(x, lambda label: key(label) in wanted, False)


def _per_row(x: Any, function: Callable[[Any], Any], missing: Any) -> Any:
    """Apply a function to each distinct value, and return its result in each row."""
    if np.isscalar(x):
        return function(x)
    values = coded(x)
    results = [*map(function, values.levels), missing]
    return np.fromiter(results, type(missing) if missing is not None else object)[values.codes]


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Coded):
        return values.used().levels.tolist()
    if isinstance(values, np.ndarray):
        return values.ravel().tolist()
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _remembered(values: Coded, state: State) -> Coded:
    return values.among(state.setdefault(LEVELS, values.levels))


def with_contrasts(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Coded:
    """Act as formulaic's ``C``, and keep what an inner call has declared."""
    inner = values = coded(data)
    if levels is not None:
        values = inner.among(pd.Index(_listed(levels)), strict=False)
    return Coded(
        values.codes,
        values.levels,
        contrasts=inner.contrasts if contrasts is None else contrasts,
        spans_intercept=bool(spans_intercept),
        keeps_levels=inner.keeps_levels or levels is not None,
    )


@stateful
def factor(
    x: Any, levels: Any = None, labels: Any = None, ordered: bool = False, *, _state: State
) -> Coded:
    """R's ``factor``. A value outside `levels` is missing, and levels with one label merge."""
    values = coded(x).used()
    if levels is not None:
        places = {text_of(each): place for place, each in enumerate(_listed(levels))}
        if len(places) < len(_listed(levels)):
            raise ValueError("its levels must all differ")
        found = [places.get(text_of(each), -1) for each in values.levels]
        values = values.recoded(found, _listed(levels))
    elif labels is not None:
        values = _remembered(values, _state)
    if labels is not None:
        if len(_listed(labels)) != len(values.levels):
            raise ValueError(f"it needs a label for each of {first_few(values.levels, 12)}")
        values = values.recoded(*pd.Index(_listed(labels)).factorize())
    return replace(values, contrasts=PolyContrasts()) if ordered else values


@stateful
def ordered(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> Coded:
    """R's ``ordered``: a factor with polynomial contrasts."""
    return factor(x, levels, labels, True, _state=_state)


@stateful
def relevel(x: Any, ref: Any, *, _state: State) -> Coded:
    """As in R, text names the reference level, and a number gives its place from 1."""
    values = _remembered(coded(x), _state)
    names = list(map(text_of, values.levels))
    if isinstance(ref, str | bool):
        place = names.index(text_of(ref)) if text_of(ref) in names else -1
    else:
        place = int(ref) - 1
    if not 0 <= place < len(names):
        raise ValueError(f"ref must be one of {first_few(names, 12)}, or its place from 1")
    order = np.r_[place, :place, place + 1 : len(names)].astype(int)
    return values.recoded(np.argsort(order), values.levels[order])


def interaction(*factors: Any, sep: str = ".", drop: bool = True) -> Coded:
    """R's ``interaction``. Whatever `drop` is, a cell without rows gets no coefficient."""
    each = [coded(x) for x in reversed(factors)]
    codes = np.column_stack([x.codes for x in each])
    known, places = (codes >= 0).all(axis=1), np.full(len(codes), -1)
    cells, inverse = np.unique(codes[known], axis=0, return_inverse=True)
    places[known] = inverse.ravel()
    parts = [[*map(text_of, x.levels[cell])] for x, cell in zip(each, cells.T, strict=True)]
    require_short(sum(len(sep) + max(map(len, part), default=0) for part in parts))
    names = pd.Index([sep.join(cell) for cell in zip(*parts[::-1], strict=True)])
    if not names.is_unique:
        raise ValueError("two of its cells have one name: choose another sep")
    return Coded(places, names)


def as_character(x: Any) -> Coded:
    """R's ``as.character``: its levels are in the order of their text."""
    values = coded(x).used()
    names = np.array(list(map(text_of, values.levels)), dtype=object)
    return replace(values.recoded(*pd.factorize(names, sort=True)), kind="text")


@stateful
def as_numeric(x: Any, *, _state: State) -> Any:
    """R's ``as.numeric``, which reads text, and gives a factor's levels their places from 1."""
    kind = x.kind if isinstance(x, Coded) else str(getattr(x, "dtype", ""))
    if kind in ("column", "category"):
        raise ValueError(
            "as.numeric() of labels could mean their values or their places. Write "
            "as.numeric(as.character(x)) for the first, or as.numeric(factor(x)) for the second"
        )
    if kind == "factor":
        codes = _remembered(x, _state).codes
        return np.where(codes < 0, np.nan, codes + 1.0)
    return x.astype(float) if isinstance(x, pd.Series) else np.asarray(as_array(x), float)[()]


@stateful
def as_integer(x: Any, *, _state: State) -> Any:
    """R's ``as.integer``."""
    return np.trunc(as_numeric(x, _state=_state))


@stateful
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: State,
) -> Any:
    """R's ``cut``. A number of intervals divides the range of the fitted rows."""
    x = np.asarray(x, dtype=float)
    if np.ndim(breaks := as_array(breaks)) == 0:
        if not _state:
            _state["breaks"] = np.linspace(x.min(), x.max(), counted(breaks) + 1)
            _state["breaks"][[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
        breaks = _state["breaks"]
    breaks = np.sort(np.asarray(breaks, dtype=float))
    if x.ndim != 1 or counted(len(breaks)) < 2 or (breaks[1:] == breaks[:-1]).any():
        raise ValueError("it needs one column, and two or more breaks, all different")
    codes = np.searchsorted(breaks, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    codes[codes == len(breaks) - 1] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    names = _intervals(breaks, right, include_lowest)
    return factor(Coded(codes, pd.Index(names)), names, labels, _state={})


def _intervals(breaks: Any, right: bool, include_lowest: bool) -> list[str]:
    for digits in range(3, 18):
        ends = [f"{each:.{digits}g}".replace("inf", "Inf") for each in breaks]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if include_lowest:
        at = 0 if right else -1
        names[at] = f"[{names[at][1:-1]}]"
    return names
