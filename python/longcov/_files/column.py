"""A column of text, held as its distinct cells so that each is parsed once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import take

from longcov._files.layout import ERRORS, MISSING, tidy
from longcov._types import Ints

_MISSING_IN_ANY_CASE = {cell.lower() for cell in MISSING - ERRORS} | {"nat"}


@dataclass(frozen=True, eq=False)
class TextColumn:
    """The cells of one column."""

    name: str
    #: The distinct cells that are not missing, trimmed.
    levels: list[str]
    #: Each row's level, or -1 where it is missing.
    codes: Ints
    #: Each row's line in the file.
    lines: Sequence[int]
    #: How many of the missing cells held each of a spreadsheet's errors.
    errors: Counter[str]

    @classmethod
    def from_cells(cls, name: str, cells: Any, lines: Sequence[int]) -> TextColumn:
        """Collect raw cells."""
        codes, raw = pd.factorize(np.asarray(cells, dtype=object))
        levels = list(map(tidy, raw))
        errors: Counter[str] = Counter()
        if not ERRORS.isdisjoint(levels):
            errors.update(levels[code] for code in codes if levels[code] in ERRORS)
        # 'null' and 'Na' are missing among numbers and dates, but may be labels among words.
        worded = any(
            level[:1].isalpha()
            and level.lower() not in _MISSING_IN_ANY_CASE
            and level not in ERRORS
            for level in levels
        )
        present = [
            None
            if level in MISSING or (not worded and level.lower() in _MISSING_IN_ANY_CASE)
            else level
            for level in levels
        ]
        merged, distinct = pd.factorize(np.array([*present, None], dtype=object))
        return cls(name, distinct.tolist(), merged[codes], lines, errors)

    def cite(self, level: str) -> str:
        """Say where a cell first occurs."""
        row = int(np.argmax(self.codes == self.levels.index(level)))
        return f"{level!r} (line {self.lines[row]}, column {self.name!r})"

    def expand(self, values: Any) -> pd.Series:
        """Spread one value per level over the rows; whole numbers with gaps become floats."""
        levels = pd.Series(values)
        source = levels.to_numpy() if isinstance(levels.dtype, np.dtype) else levels.array
        return pd.Series(take(source, self.codes, allow_fill=True), copy=False)
