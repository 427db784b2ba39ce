"""A table of estimates that prints its note below it."""

from __future__ import annotations

import html
from collections import ChainMap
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

    def __finalize__(self, other: Any, method: str | None = None, **options: Any) -> Annotated:
        """Joined tables would lose all their attrs to a difference in any, such as the note."""
        super().__finalize__(other, method, **options)
        if method in ("concat", "merge"):
            # The parts' name differs among versions of pandas.
            parts = getattr(other, "input_objs", None) or getattr(other, "objs", None)
            self.attrs = _joined([each.attrs for each in parts or (other.left, other.right)])
        return self

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("note", "").splitlines()])

    def _repr_html_(self) -> str | None:
        table, lines = super()._repr_html_(), self.attrs.get("note", "").splitlines()
        return table and f"{table}\n<p>{'<br>'.join(map(html.escape, lines))}</p>"

    def __reduce__(self) -> tuple[Any, ...]:
        """What is stored is a plain table, which opens without longcov."""
        return pd.DataFrame, (), self.__getstate__()


def _joined(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """Keep what is true of all the tables, and what bars any from being pooled."""
    found = {k: v for k, v in parts[0].items() if all(k in x and x[k] == v for x in parts)}
    if len({each.get("effect") for each in parts}) > 1:
        found = {}
    if "transform" in found and (names := [x["ratio_names"] for x in parts if "ratio_names" in x]):
        found["ratio_names"] = dict(ChainMap(*names))
    for key, bar in (("back_transformed", True), ("converged", False)):
        if any(each.get(key) is bar for each in parts):
            found[key] = bar
    return found


def annotated(
    figures: Floats, index: pd.Index, attrs: dict[str, Any], notes: list[str]
) -> pd.DataFrame:
    """Label rows of `T_COLUMNS`."""
    table = t_table(figures, index, Annotated)
    table.attrs = attrs | {"note": "\n".join(notes)} if notes else attrs
    return table
