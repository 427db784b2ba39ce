"""Read the columns of any table as plain arrays, leaving the table untouched."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from longcov._core import core
from longcov._data.variable import Variable, recoded
from longcov._errors import DataError, about, first_few, unknown, warn
from longcov._tables import plain_index, stored_array
from longcov._types import Flags, Floats

#: Floats hold every whole number below this.
EXACT_IN_FLOAT = 2**53
#: Under this key, a table's attrs list the columns whose levels are in no order of their own.
UNORDERED = "longcov: levels in order of appearance"
#: Stands for a subject or a time that the model does without. It is the same in every row.
NO_COLUMN = "(none)"
# No number starts with such a letter, not even "inf".
_WORD = re.compile("[A-HJ-Za-hj-z]")
_TEXT_ARRAYS = (pd.arrays.ArrowStringArray, pd.arrays.StringArray)
# So few numbers are quicker to copy than to keep safe behind a Series.
_USUAL_NUMBERS, _FEW_ROWS = (np.dtype(float), np.dtype(np.int64)), 10_000
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_frame(data: Any) -> pd.DataFrame:
    """View a pandas, Polars or Arrow table, or a dict of columns, as pandas."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame({name: exact(values) for name, values in data.items()})
        except ValueError as error:
            raise DataError(f"data's columns do not form a table: {error}") from error
    import narwhals as nw

    try:
        table = nw.from_native(data, eager_only=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise DataError("The table has several columns of one name.", "Rename them.") from error
    if not isinstance(table, nw.DataFrame):
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
        raise DataError(
            f"data must be a pandas, Polars or Arrow table, not {kind.removeprefix('builtins.')}. "
            "Read a file with longcov.read_table, and collect a lazy frame first."
        )
    try:
        frame = table.to_pandas()
    except Exception:  # One column may have no pandas type, and Polars does not require pyarrow.
        frame = pd.DataFrame({name: _converted(table[name]) for name in table.columns})
    for name, dtype in table.schema.items():
        is_rounded = dtype.is_integer() and name in frame and frame[name].dtype.kind == "f"
        if is_rounded and frame[name].abs().max() >= EXACT_IN_FLOAT:
            frame[name] = exact(table[name].to_list())
        elif dtype == nw.Categorical and table.implementation.is_polars():
            frame.attrs.setdefault(UNORDERED, []).append(name)
    return frame


def exact(values: Any) -> Any:
    """Keep long IDs apart, which pandas would turn into floats beside a missing value."""
    if isinstance(values, list | tuple) and any(
        isinstance(each, int | np.integer) and abs(int(each)) >= EXACT_IN_FLOAT for each in values
    ):
        return pd.Series(values, dtype=object)
    return values


class _Unreadable:
    """Fills a column that Python cannot hold, which is refused only if the model reads it."""

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return "<unreadable>"


def _converted(series: Any) -> Any:
    """Convert one column in the first way that works."""
    import narwhals as nw

    with suppress(Exception):
        return series.to_frame().to_pandas().iloc[:, 0].array
    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), list(series.dtype.categories), ordered=True)
    # Polars panics where NumPy has no such type, and a panic is no Exception.
    is_plain = not series.dtype.is_nested() and series.dtype not in (nw.Int128, nw.UInt128)
    with suppress(Exception):
        return series.to_numpy() if is_plain else exact(series.to_list())
    return [_Unreadable()] * len(series)


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return `variable` as a Series, whose index is the row's position."""
    return variable(frame, name).series()


def variable(frame: pd.DataFrame, name: Hashable) -> Variable:
    """Return a column as NumPy numbers, dates or durations, or as labels. Blank text is missing."""
    if not isinstance(name, Hashable):
        raise DataError(f"Expected the name of a column, not a {type(name).__name__}.")
    if name not in frame.columns:
        if name == NO_COLUMN:
            return Variable(name, np.zeros(len(frame), dtype=int))
        is_index = name is not None and name in frame.index.names
        hint = " It is in the index: call reset_index()." * is_index
        raise DataError(unknown("column", name, frame.columns) + hint)
    array = stored_array(frame, name)
    if isinstance(array, _TEXT_ARRAYS):
        return _as_texts(name, array)
    if type(array) is np.ndarray and array.dtype in _USUAL_NUMBERS and len(array) <= _FEW_ROWS:
        return Variable(name, array.copy())
    values = frame[name]
    if values.ndim > 1:
        raise DataError(f"The table has {values.shape[1]} columns named {name!r}. Rename them.")
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiubmM":
        is_half = dtype.char == "e"  # No index holds such floats.
        return Variable.of(values.astype(np.float32) if is_half else values)
    if isinstance(dtype, pd.StringDtype) or _kind_of_objects(values) == "string":
        return _as_texts(values.name, values.array)
    found = Variable.of(_plain(values.reset_index(drop=True)))
    found.holds_flags = found.dtype.kind == "f" and holds_flags(values)
    return found


def _plain(values: pd.Series) -> pd.Series:
    """Give any other column a NumPy or categorical type."""
    dtype = values.dtype
    if types.is_complex_dtype(dtype):
        raise DataError(f"Column {values.name!r} holds complex numbers.")
    if isinstance(dtype, pd.CategoricalDtype):
        return _in_own_order(_without_blanks(values))
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        return _without_blanks(values.array.__arrow_array__().to_pandas().rename(values.name))
    if dtype.kind in "fiub":
        return _as_numpy_numbers(values)
    values = values.astype(object)
    kind = types.infer_dtype(values, skipna=True)
    if kind in _NUMBER_KINDS:
        if kind == "integer" and values.hasnans and values.dropna().abs().max() >= EXACT_IN_FLOAT:
            return _as_labels(values.name, values.array).series()
        return _as_numpy_numbers(values.where(values.notna()).infer_objects())
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values, utc=True).dt.tz_localize(None)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    try:
        return _in_own_order(_as_labels(values.name, values.array).series())
    except TypeError as error:
        raise DataError(f"Column {values.name!r} must hold one plain value per row.") from error


def _as_texts(name: Hashable, array: Any) -> Variable:
    """Read a column that holds only text and missing values: in the core, unless some is odd."""
    if not isinstance(array, pd.arrays.ArrowStringArray):
        found = core.code_python_texts(np.asarray(array, dtype=object))
    elif str((whole := array.__arrow_array__()).type) == "large_string":
        chunks = [(*each.buffers(), each.offset, len(each)) for each in whole.chunks]
        found = core.code_arrow_texts(chunks, len(whole))
    else:
        found = None
    if found is None or not all(map(str.strip, found[1])):
        return _as_labels(name, array)
    return Variable(name, found[0], plain_index(np.array(found[1], object)), uses_all=True)


def _as_labels(name: Hashable, array: Any) -> Variable:
    # As objects, the labels are many times quicker to sort and look up than pandas' own strings.
    codes, distinct = array.factorize()
    distinct = np.asarray(distinct, dtype=object)
    labels = distinct.tolist()
    kept = _not_blank(labels)
    try:
        kept.sort(key=labels.__getitem__)
    except TypeError:  # Numbers come before text.
        kept.sort(key=lambda j: (isinstance(labels[j], str), labels[j]))
        texts = {each for each in labels if isinstance(each, str)}
        if both := [each for each in labels if each not in texts and str(each) in texts]:
            warn(
                f"Column {name!r} holds {first_few(both)} both as a number and as text. "
                "They count as different levels; give the column one type if they are one."
            )
    order, ranks = np.array(kept, dtype=np.intp), np.full(len(labels), -1)
    ranks[order] = np.arange(len(kept))
    return Variable(name, recoded(codes, ranks), plain_index(distinct[order]), uses_all=True)


def _in_own_order(values: pd.Series) -> pd.Series:
    """Periods, intervals and times of day are labels that have an order, unlike words."""
    levels = values.dtype.categories
    if values.dtype.ordered or levels.inferred_type not in ("period", "interval", "time"):
        return values
    is_sorted = levels.is_monotonic_increasing
    return values.cat.remove_unused_categories().cat.as_ordered() if is_sorted else values


def _not_blank(labels: list[Any]) -> list[int]:
    """The places of the labels that are more than spaces."""
    return [j for j, each in enumerate(labels) if not isinstance(each, str) or each.strip()]


def _as_numpy_numbers(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "iub" and not values.hasnans:
        return values.astype(getattr(values.dtype, "numpy_dtype", values.dtype))
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype.kind != "f" and np.nanmax(np.abs(numbers), initial=0) >= EXACT_IN_FLOAT:
        return values.astype(object).astype("category")  # Floats would merge such long IDs.
    return pd.Series(numbers, name=values.name)


def _without_blanks(values: pd.Series) -> pd.Series:
    levels = values.dtype.categories
    kept = _not_blank(levels.tolist())
    return values.cat.remove_categories(levels.delete(kept)) if len(kept) < len(levels) else values


def complete_rows(columns: Iterable[Variable], rows: int) -> Flags:
    """Flag the rows that have a value in every column."""
    missing = np.zeros(rows, dtype=bool)
    for each in columns:
        if each.dtype.kind not in "iub":
            missing |= each.missing()
    return ~missing


def holds_flags(values: pd.Series) -> bool:
    """Whether a table's own column holds True and False, perhaps with missing values."""
    return values.dtype.kind == "b" or _kind_of_objects(values) == "boolean"


def _kind_of_objects(values: pd.Series) -> str:
    return types.infer_dtype(values, skipna=True) if types.is_object_dtype(values.dtype) else ""


def is_categorical(values: pd.Series) -> bool:
    """Whether a column from `column` holds labels."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def parse_numbers(levels: pd.Index) -> Floats:
    """Read labels as numbers, with NaN for those that are not."""
    are_words = (isinstance(x, str) and _WORD.match(x) for x in levels.tolist())
    if levels.dtype.kind in "mM" or all(are_words):
        return np.full(len(levels), np.nan)
    return np.asarray(pd.to_numeric(levels.astype(object), errors="coerce"), dtype=float)


def as_numbers(given: Variable, role: str) -> Floats:
    """Return a column as floats, or name its first values that are not numbers."""
    if given.dtype.kind in "mM":
        raise DataError(f"The {role} {given.name!r} holds dates or durations; it needs numbers.")
    if given.levels is None:
        return np.asarray(given.values, dtype=float)
    given = given.used()
    numbers = parse_numbers(given.levels)
    if np.isnan(numbers).any():
        raise DataError(
            f"The {role} {given.name!r} must be numeric, but holds "
            f"{first_few(given.levels[np.isnan(numbers)])}. "
            "Replace these with numbers, or leave their cells empty."
        )
    return np.append(numbers, np.nan)[given.values]


def warn_of_near_twins(name: str, labels: Iterable[Any]) -> None:
    """Warn of distinct texts that differ only in case, spaces or a final full stop."""
    # One pass over all the text, since there may be thousands of IDs.
    labels = [each for each in labels if isinstance(each, str)]
    if (text := "\0".join(labels)).count("\0") >= len(labels):
        text = "\0".join(label.replace("\0", "\1") for label in labels)
    text = "".join(unicodedata.normalize("NFKC", text).casefold().split())
    keys = [key.rstrip(".") for key in text.split("\0")] if "." in text else text.split("\0")
    if len(set(keys)) == len(keys):
        return
    seen: dict[str, str] = {}
    twins = [
        f"{first!r} and {label!r}"
        for label, key in zip(labels, keys, strict=True)
        if (first := seen.setdefault(key, label)) != label
    ]
    if twins:
        warn(
            f"Column {name!r} has labels that differ only in case, spaces or a full stop: "
            f"{'; '.join(twins[:3])}{'; …' if len(twins) > 3 else ''}. They count as different "
            "levels; write them alike if they are one."
        )


def refuse_rows(bad: Flags, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise a DataError that lists the rows flagged in `bad`, if there are any."""
    if bad.any():
        rows = about("row labels", "rows")
        raise DataError(f"{problem} in these " + rows + f": {first_few(index[bad])}.", remedy)


def require_finite(matrix: Floats, names: list[str], index: pd.Index) -> None:
    """Refuse columns with an infinite or undefined value, and name the rows."""
    remedy = "Correct the values or leave their cells empty, and check any log, root or division."
    if not core.all_finite(matrix):
        for name, values in zip(names, matrix.T, strict=True):
            refuse_rows(~np.isfinite(values), index, f"{name!r} is infinite or undefined", remedy)
