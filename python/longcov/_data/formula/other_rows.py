"""Factors whose value in a row depends on other rows, such as a rank or a subject's mean.

Working one out again on new rows would give another term than the fit's. So it is looked up among
the fit's values, or refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.variable import for_pandas
from longcov._errors import ModelError
from longcov._types import Floats, Ints

_MOST_PROBED = 2000


def probes(columns: Mapping[str, Any], values: Floats) -> Iterator[Ints]:
    """Yield rows on which to try a factor alone: the extremes one by one, and a shuffled half."""
    numbers = [each for each in columns.values() if each.dtype.kind in "fiu"]
    numbers.append(values.reshape(len(values), -1)[:, 0])
    extremes = {int(pick(each)) for each in numbers for pick in (np.argmin, np.argmax)}
    yield from (np.array([row, row]) for row in sorted(extremes))
    size = min(len(values) // 2 + 1, _MOST_PROBED)
    yield np.random.default_rng(0).choice(len(values), size, replace=False)


@dataclass(frozen=True, eq=False)
class FittedValues:
    """The columns that a factor read in the fit, and its values there."""

    columns: pd.DataFrame
    values: Floats

    def look_up(self, name: str, table: Mapping[str, Any]) -> Floats:
        """Return the values that the fit implies for new rows, or refuse."""
        new = pd.DataFrame({each: for_pandas(table[each]) for each in self.columns})
        if new.shape == self.columns.shape and (new.to_numpy() == self.columns.to_numpy()).all():
            return self.values
        found = self._along_a_line(new)
        found = self._at_the_same_columns(new) if found is None else found
        if found is None:
            raise ModelError(
                f"The term {name!r} depends on other rows than its own, so it has no value at "
                "new ones. Add it to the table as a column, and fit again."
            )
        return found

    def _along_a_line(self, new: pd.DataFrame) -> Floats | None:
        """A function that centres or scales one column is a straight line in it."""
        if [each.kind for each in self.columns.dtypes] != ["f"] or self.values.ndim == 1:
            return None
        x = self.columns.to_numpy()
        low, high = x.argmin(), x.argmax()
        if len(np.unique(x)) < 3:
            return None
        slope = (self.values[high] - self.values[low]) / (x[high] - x[low])
        error = np.abs(self.values[low] + (x - x[low]) * slope - self.values).max()
        if not error <= 1e-11 * np.abs(self.values).max():
            return None
        return self.values[low] + (new.to_numpy(float) - x[low]) * slope

    def _at_the_same_columns(self, new: pd.DataFrame) -> Floats | None:
        if not self.columns.shape[1]:
            return None
        both = pd.MultiIndex.from_frame(pd.concat([self.columns, new]))
        old, wanted = np.split(both.factorize()[0], [len(self.columns)])
        known = self.values[np.unique(old, return_index=True)[1]]
        is_function = np.allclose(known[old], self.values, 1e-12, 0)
        return known[wanted] if is_function and wanted.max() < len(known) else None
