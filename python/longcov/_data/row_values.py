"""Read values that a caller gives for the rows of a model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from longcov._data.panel import Panel
from longcov._errors import DataError, first_few
from longcov._types import Floats, Ints


def labelled_rows(panel: Panel, labels: pd.Index, what: str) -> Ints | slice:
    """Return where each of the rows used, in the caller's order, is among these labels."""
    if labels.equals(panel.index):
        return slice(None)
    if panel.source_index is not None and labels.equals(panel.source_index):
        return np.flatnonzero(panel.used)
    if not (labels.is_unique and panel.index.is_unique):
        cause = "some labels are repeated"
    elif (places := labels.get_indexer(panel.index)).min() < 0:
        cause = f"it lacks row {first_few(panel.index[places < 0])}"
    else:
        return places
    raise DataError(
        f"{what} is matched to the {panel.n_rows:,} rows used by its labels, but {cause}.",
        "Give it the table's index, or pass an array in the order of the rows used.",
    )


def real_numbers(given: Any, what: str) -> Floats:
    """Return an array or a table as floats, with NaN for whatever is missing or masked."""
    if isinstance(given, pd.Series | np.ndarray) and given.dtype == np.float64:
        return np.ma.filled(getattr(given, "values", given), np.nan)
    if isinstance(given, pd.Series | pd.DataFrame) and given.isna().any(axis=None):
        given = given.astype(object).where(given.notna(), np.nan)
    try:
        if np.asarray(given).dtype.kind in "cmM":
            raise TypeError("they are not real")
        return np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must hold numbers: {error}.") from None
