"""A column as plain arrays. On a small table, a step in pandas costs more than its arithmetic."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._core import core
from longcov._types import Flags, Ints

_OBJECT = np.dtype(object)


@dataclass(eq=False, slots=True)
class Variable:
    """Numbers, dates or durations; or labels, as their places among `levels`, −1 if missing."""

    name: Any
    values: Any
    levels: Any = None
    is_ordered: bool = False
    #: Whether every level is known to occur.
    uses_all: bool = False
    #: Whether the numbers stand for True and False, beside missing values.
    holds_flags: bool = False
    #: The caller's column, if `values` views it. While it lives, pandas 3 edits only a copy.
    owner: pd.Series | None = None

    @classmethod
    def of(cls, values: pd.Series) -> Variable:
        """Return a column of a NumPy or categorical type. Only labels are copied."""
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return cls(values.name, values.array.codes.copy(), dtype.categories, dtype.ordered)
        array = values.to_numpy() if isinstance(dtype, np.dtype) else values.array  # With a zone.
        return cls(values.name, array, owner=values)

    def series(self) -> pd.Series:
        """Return it as pandas has it, indexed by position."""
        if self.owner is not None:
            return self.owner.reset_index(drop=True)
        if self.levels is None:
            return pd.Series(self.values, name=self.name)
        labels = pd.Categorical.from_codes(self.values, self.levels, self.is_ordered)
        return pd.Series(labels, name=self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        facts = self.is_ordered, self.uses_all, self.holds_flags
        return Variable, (self.name, self.values, self.levels, *facts)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Variable:
        return Variable(self.name, self.values[rows], self.levels, self.is_ordered)

    @property
    def dtype(self) -> Any:
        return self.values.dtype if self.levels is None else _OBJECT

    @property
    def nbytes(self) -> int:
        return int(self.values.nbytes)

    def missing(self) -> Flags:
        """Flag the rows that have no value."""
        if self.levels is not None:
            return self.values < 0
        return self.values != self.values  # True of NaN and NaT alone.

    def used(self) -> Variable:
        """Return it without the levels that no row has."""
        if self.levels is None or self.uses_all:
            return self
        codes, levels = self.values, self.levels
        if found := core.used_levels(codes, len(levels)):
            codes, levels = found[0], levels[found[1]]
        return Variable(self.name, codes, levels, self.is_ordered, uses_all=True)

    def among(self, levels: pd.Index) -> Variable:
        """Return its labels with other levels. One that is not among them becomes missing."""
        if levels is self.levels:
            return self
        codes = recoded(self.values, levels.get_indexer(self.levels))
        return Variable(self.name, codes, levels, self.is_ordered)


def recoded(codes: Ints, places: Any) -> Ints:
    """Move each level to its place, and leave −1 as it is."""
    places = np.concatenate([places, [-1]])
    # Like pandas' own codes, these are narrow but have room to add 1.
    return places.astype(np.int8 if places.max() < 127 else np.int32).take(codes)


def for_pandas(values: Any) -> Any:
    """Return a formula's column, which is labels or an array, as an array that pandas takes."""
    return values.series().array if isinstance(values, Variable) else values
