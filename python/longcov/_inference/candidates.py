"""A scan's candidates: their rows matched to a fit's, and their columns read a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.panel import Panel
from longcov._data.row_values import labelled_rows, real_numbers
from longcov._data.table import as_frame
from longcov._errors import DataError, ModelError, first_few, option
from longcov._types import Floats, Ints

# The values read at a time, as they are stored. A lazy array pays a price for each read.
_PER_READ, _PER_LAZY_READ = 2**21, 2**24
#: Fewer columns than this make a product of matrices wait on memory.
FEWEST_COLUMNS = 16


@dataclass(frozen=True, eq=False)
class Candidates:
    """A table, or anything of two axes that can be sliced. It is never read whole."""

    source: Any
    names: pd.Index
    #: The source's rows that the fit uses, in the source's order.
    rows: Ints | slice
    #: The panel's subject or row for each of those.
    owners: Ints

    @classmethod
    def of(cls, panel: Panel, given: Any, subjects: Any, by: str) -> Candidates:
        """Match the rows to the panel's subjects, or to its rows."""
        source, labels = _as_source(panel, given, by == "subject" and subjects is None)
        if by == "subject":
            places = _places_of_subjects(panel, labels if subjects is None else subjects, source)
        elif subjects is not None:
            raise ModelError("subjects labels a row for each subject, but by='row' was given.")
        elif labels is not None:
            places = np.arange(len(labels))[labelled_rows(panel, labels, "candidates")][panel.order]
        elif source.shape[0] == panel.n_rows:
            places = panel.order
        else:
            raise DataError(
                f"By row, candidates needs a row for each of the {panel.n_rows:,} rows that the "
                f"fit used, as resid has, but it has {source.shape[0]:,}."
            )
        names = source.columns if isinstance(source, pd.DataFrame) else range(source.shape[1])
        owners, is_all = np.argsort(places), len(places) == source.shape[0]
        return cls(source, pd.Index(names), slice(None) if is_all else places[owners], owners)

    def blocks(self) -> Iterator[slice]:
        """Cut the columns by their size alone, so that threads change no result."""
        height, is_lazy = self.source.shape[0], hasattr(self.source, "chunksize")
        width = max((_PER_LAZY_READ if is_lazy else _PER_READ) // height, FEWEST_COLUMNS)
        if is_lazy and (chunk := self.source.chunksize[1]):  # Each is then computed just once.
            width = width // chunk * chunk or width
        count = len(self.names)
        return (slice(first, min(first + width, count)) for first in range(0, count, width))

    def read(self, block: slice) -> Floats:
        """Return the rows used of some columns, with NaN where missing. It may be the caller's."""
        own = getattr(self.source, "iloc", self.source)[:, block]
        if isinstance(own, pd.DataFrame) and not all(isinstance(x, np.dtype) for x in own.dtypes):
            own = own.to_numpy(float, na_value=np.nan)
        values = np.asanyarray(own.compute() if hasattr(own, "chunksize") else own)[self.rows]
        if np.ma.isMaskedArray(values) or values.dtype.kind not in "biuf":
            return real_numbers(values, "candidates")
        return np.asarray(values)


def _as_source(panel: Panel, given: Any, needs_subjects: bool) -> tuple[Any, pd.Index | None]:
    """Return the candidates with two axes, and their rows' labels if they have any."""
    if hasattr(given, "to_dask_array"):
        raise DataError(
            "candidates may be a Dask array, but not a Dask table.",
            "Use .to_dask_array(lengths=True), and label its rows with " + option("subjects") + ".",
        )
    has_index = isinstance(given, pd.Series | pd.DataFrame)
    if isinstance(given, Mapping) or has_index or hasattr(given, "schema"):
        table = given.to_frame() if isinstance(given, pd.Series) else as_frame(given)
        has_index |= not table.index.equals(pd.RangeIndex(len(table)))
        if needs_subjects and panel.roles.subject in table.columns:
            table = table.set_index([x for x in panel.roles.identifiers if x in table.columns])
            has_index = True
        odd = [x for x in set(table.dtypes) if not pd.api.types.is_numeric_dtype(x)]
        for name in table.columns[table.dtypes.isin(odd)] if odd else ():
            if table[[name]].dtypes.iloc[0] != np.dtype(object):
                raise DataError(f"The candidate {name!r} does not hold numbers.", "Code it as 0/1.")
            real_numbers(table[name], f"The candidate {name!r}")
        return table, table.index if has_index else None
    array = given if hasattr(given, "dtype") else real_numbers(given, "candidates")
    if len(array.shape) not in (1, 2) or np.isnan(array.shape).any():
        raise DataError(f"candidates needs a column for each, but has the shape {array.shape}.")
    if hasattr(array, "tocsc"):
        raise DataError("candidates cannot be a sparse matrix.", "Use .toarray(), as int8.")
    return (array if len(array.shape) == 2 else np.asanyarray(array)[:, None]), None


def _places_of_subjects(panel: Panel, labels: Any, source: Any) -> Ints:
    """Return the row of each of the panel's subjects."""
    if labels is None or not np.ndim(labels):
        raise DataError(
            "Nothing says whose the rows of candidates are.",
            "List their IDs in " + option("subjects") + ", or index a table by subject. "
            "For a value in each row of the fit, use " + option("by", "row") + ".",
        )
    labels = labels if isinstance(labels, pd.Index) else pd.Index(list(labels))
    if len(labels) != source.shape[0]:
        raise DataError(
            f"subjects has {len(labels):,} IDs, but candidates has {source.shape[0]:,} rows.",
            "It needs a row for each subject, and a column for each candidate.",
        )
    wanted = panel.subject_labels
    if labels.nlevels == len(panel.roles.identifiers) > 1:
        if list(labels.names) == list(panel.roles.identifiers[::-1]):
            labels = labels.swaplevel()
        subject = panel.find([labels.get_level_values(j).astype(object) for j in (0, 1)])[0]
    elif labels.nlevels == wanted.nlevels == 1:
        subject = wanted.astype(object).get_indexer(labels.astype(object))
    else:
        names = first_few(panel.roles.identifiers)
        raise DataError(f"A subject is known by {names}, so label the candidates' rows likewise.")
    counts = np.bincount(subject[subject >= 0], minlength=panel.n_subjects)
    if not counts.all():
        raise DataError(
            f"candidates has no row for subject {first_few(wanted[counts == 0])} "
            f"({(counts == 0).sum():,} in all). Its rows are labelled {first_few(labels)}.",
            "Add those rows, with NaN if nothing is known, or fit without those subjects.",
        )
    if counts.max() > 1:
        raise DataError(
            f"candidates has several rows for subject {first_few(wanted[counts > 1])}.",
            "For values that change within a subject, use " + option("by", "row") + ".",
        )
    return np.argsort(subject)[-panel.n_subjects :]
