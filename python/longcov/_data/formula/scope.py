"""The caller's own functions and values, which a formula may use."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.formula.parse import read_formula
from longcov._errors import DataError, user_frame

_DATA = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)


class Scope(dict[str, Any]):
    """Values by name. It pickles, also if some are modules."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        return _imported, ({k: v for k, v in self.items() if k not in modules}, modules)


class Untrusted(dict[str, Any]):
    """The values that came with a formula which may not run any Python."""


def _imported(values: dict[str, Any], modules: dict[str, str]) -> Scope:
    return Scope(values | {name: importlib.import_module(each) for name, each in modules.items()})


def callers_names() -> Mapping[str, Any]:
    """Return the variables of the code that called longcov."""
    frame = user_frame()[0]
    return {**frame.f_globals, **frame.f_locals}


def caller_scope(formulas: Iterable[str], columns: Iterable[Any]) -> Scope:
    """Collect what formulas may need of the caller, for a process that cannot see the caller."""
    visible, columns, names = callers_names(), set(columns), set()
    read = list(map(read_formula, formulas))
    read += [read_formula(text) for each in read for text in each.parameters.values()]
    for side in (side for each in read for side in each.mentions):
        for each in side:
            if (each.owner if each.form == "called" else each.name) not in columns:
                names |= {each.name.partition(".")[0], each.name.replace(".", "_")}
    return Scope({name: visible[name] for name in names if name in visible})


def copied(value: Any) -> Any:
    """Return the caller's data such that a later edit of theirs does not change the fit."""
    if type(value) in (list, tuple):
        return type(value)(map(copied, value))
    if type(value) is dict:
        return {key: copied(each) for key, each in value.items()}
    return value.copy() if isinstance(value, _DATA) else value


def plain_value(value: Any) -> Any:
    """Return a number, a text or a list of those as JSON has it, or else None."""
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist() if value.dtype.kind in "biufUO" else None
    if isinstance(value, list | tuple):
        entries = [plain_value(each) for each in value]
        return None if None in entries else entries
    is_number = isinstance(value, int) or (isinstance(value, float) and np.isfinite(value))
    return value if is_number or isinstance(value, str) else None


def as_column(value: Any, name: str, index: pd.Index) -> pd.Series | None:
    """If a caller's value has an entry for each row of the table, line it up with `index`."""
    if not len(index) and isinstance(value, pd.Series):
        raise DataError(  # A Dask table is bound through its empty outline.
            f"The Series {name!r} in the formula cannot be matched with rows that are not in "
            "memory. Add it to the table as a column."
        )
    if isinstance(value, pd.Series) and not value.index.equals(index):
        if value.index.is_unique and index.isin(value.index).all():
            return value.reindex(index)
        if len(value) == len(index) and not value.index.equals(pd.RangeIndex(len(value))):
            raise DataError(
                f"The Series {name!r} in the formula does not have the table's index, so its rows "
                "cannot be matched. Add it to the table as a column."
            )
    if isinstance(value, list) and len(value) == len(index) and all(map(np.isscalar, value)):
        return pd.Series(value, index)
    if getattr(value, "shape", None) != (len(index),):
        return None
    return pd.Series(value.array if isinstance(value, pd.Series) else np.array(value), index)
