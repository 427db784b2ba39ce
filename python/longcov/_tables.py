"""Label results by the cheapest route: where pandas infers types, it outlasts a small fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from longcov._types import Floats

_TEXT = pd.Index([""]).dtype
_IS_PANDAS_3 = hasattr(pd.api, "internals")


def _text_array(texts: Sequence[str]) -> Any:
    if _IS_PANDAS_3 and getattr(_TEXT, "storage", "") == "pyarrow":
        import pyarrow as pa

        return pd.arrays.ArrowStringArray(pa.array(texts, pa.large_string()), dtype=_TEXT)
    return pd.array(texts, _TEXT) if isinstance(_TEXT, pd.StringDtype) else np.array(texts, object)


def text_index(labels: Sequence[str]) -> pd.Index:
    """Return the index that pandas would make of these texts."""
    return pd.Index(_text_array(labels), copy=False)


def with_notes(
    numbers: Floats, notes: Sequence[str], index: pd.Index, columns: pd.Index
) -> pd.DataFrame:
    """Return a table of numbers, and then one column of text."""
    texts, places = _text_array(notes), np.arange(len(columns))
    if not (_IS_PANDAS_3 and isinstance(_TEXT, pd.StringDtype)):
        return pd.DataFrame(dict(zip(columns, [*numbers.T, texts], strict=True)), index)
    blocks = [(numbers.T, places[:-1]), (texts, places[-1:])]
    return pd.api.internals.create_dataframe_from_blocks(blocks, index, columns.view())
