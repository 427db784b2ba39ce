"""A table of estimates that prints its note below it."""

from __future__ import annotations

import html
from typing import Any

import pandas as pd

from longcov._inference.wald import t_table
from longcov._types import Floats


class _AnyTable(type):
    """pandas compares two tables only if one is an instance of the other's type."""

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, pd.DataFrame)


class Annotated(pd.DataFrame, metaclass=_AnyTable):
    """A DataFrame that shows ``attrs["note"]``."""

    @property
    def _constructor(self) -> type[Annotated]:
        return Annotated

    def _constructor_from_mgr(self, mgr: Any, axes: Any) -> Annotated:
        """Before 2.2.2, pandas's own method warns at each step on a subclass."""
        return self._from_mgr(mgr, axes)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("note", "").splitlines()])

    def _repr_html_(self) -> str | None:
        table, lines = super()._repr_html_(), self.attrs.get("note", "").splitlines()
        return table and f"{table}\n<p>{'<br>'.join(map(html.escape, lines))}</p>"

    def __reduce__(self) -> tuple[Any, ...]:
        """What is stored is a plain table, which opens without longcov."""
        return pd.DataFrame, (), self.__getstate__()


def annotated(
    figures: Floats, index: pd.Index, attrs: dict[str, Any], notes: list[str]
) -> pd.DataFrame:
    """Label rows of `T_COLUMNS`. Without notes, the table is a plain one."""
    table = t_table(figures, index, Annotated if notes else pd.DataFrame)
    table.attrs = attrs | {"note": "\n".join(notes)} if notes else attrs
    return table
