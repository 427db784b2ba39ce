"""The cheapest routes into and out of pandas, whose checks would outlast a small fit.

Each route that pandas does not promise is tried for, and has a public one to fall back on.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from longcov._types import Floats, Ints

_TEXT = pd.Index([""]).dtype
_IS_PANDAS_3 = hasattr(pd.api, "internals")


def stored_array(frame: pd.DataFrame, name: Any) -> Any:
    """Return the array behind a column, with no Series around it; None if that cannot be had."""
    place = frame.columns.get_loc(name)
    is_plain = type(frame) is pd.DataFrame and type(place) is int and frame.columns.nlevels == 1
    get = getattr(frame, "_get_column_array", None) if is_plain else None
    return get and get(place)


def some_labels(index: pd.Index, rows: Ints) -> pd.Index:
    """Return ``index.take(rows)``."""
    is_count = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return plain_index(rows) if is_count and index.name is None else index.take(rows)


def _text_array(texts: Sequence[str]) -> Any:
    if _IS_PANDAS_3 and getattr(_TEXT, "storage", "") == "pyarrow":
        import pyarrow as pa

        return pd.arrays.ArrowStringArray(pa.array(texts, pa.large_string()), dtype=_TEXT)
    return pd.array(texts, _TEXT) if isinstance(_TEXT, pd.StringDtype) else np.array(texts, object)


def plain_index(values: Any) -> pd.Index:
    """Return an index of exactly this array, with no type inferred."""
    # The public constructor takes twenty times as long to come to the same.
    if make := getattr(pd.Index, "_simple_new", None):
        return make(values)
    return pd.Index(values, dtype=values.dtype, copy=False)


def plain_series(values: Floats, index: pd.Index) -> pd.Series:
    """Return a Series of exactly this array and index, which have one length."""
    try:  # The public constructor takes three times as long.
        manager = pd.core.internals.SingleBlockManager.from_array(values, index)
        series = pd.Series._from_mgr(manager, manager.axes)
    except (AttributeError, TypeError):
        return pd.Series(values, index, copy=False)
    object.__setattr__(series, "_name", None)
    return series


def text_index(labels: Sequence[str]) -> pd.Index:
    """Return the index that pandas would make of these texts."""
    return plain_index(_text_array(labels))


def name_index(names: Sequence[str]) -> pd.Index:
    """Label coefficients or parameters.

    Names without brackets follow from the formula and the structure, so their index is kept.
    """
    return text_index(names) if "[" in "".join(names) else _kept(tuple(names)).view()


_kept = lru_cache(maxsize=64)(text_index)


def with_notes(
    numbers: Floats, notes: Sequence[str], index: pd.Index, columns: pd.Index
) -> pd.DataFrame:
    """Return a table of numbers, and then one column of text."""
    texts = _text_array(notes) if any(notes) else _kept(tuple(notes)).values.copy()
    if not (_IS_PANDAS_3 and isinstance(_TEXT, pd.StringDtype)):
        return pd.DataFrame(dict(zip(columns, [*numbers.T, texts], strict=True)), index)
    places = np.arange(len(columns))
    blocks = [(numbers.T, places[:-1]), (texts, places[-1:])]
    return pd.api.internals.create_dataframe_from_blocks(blocks, index, columns.view())
