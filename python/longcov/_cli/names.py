"""Match the column names that were typed to a table's, in any letter case."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable

from longcov._data.formula.functions import CONSTANTS
from longcov._data.formula.parse import CurveText, Mention, read_formula
from longcov._errors import DataError, first_few


def fold(name: str) -> str:
    """What is left of a name without its letter case."""
    return unicodedata.normalize("NFC", name).casefold()


def find(typed: str, columns: Iterable[str]) -> str | None:
    """Return the column that `typed` names, if there is one. An exact match wins."""
    alike = [name for name in columns if fold(name) == fold(typed)]
    if typed in alike:
        return typed
    if len(alike) > 1:
        raise DataError(
            f"{typed!r} could be any of the columns {first_few(alike)}. Spell it as the file does."
        )
    return alike[0] if alike else None


class Spellings:
    """Gives each column the spelling in which it is first typed.

    The output then has the user's names, whatever the case of the file's header.
    """

    def __init__(self, columns: Iterable[str]) -> None:
        self._columns = list(columns)
        #: The new name of each column that was met.
        self.renamed: dict[str, str] = {}

    def column(self, typed: str) -> str:
        """Return the name to use. One that matches nothing is left for the fit to refuse."""
        found = find(typed, self._columns)
        return typed if found is None else self.renamed.setdefault(found, typed)

    def formula(self, text: str) -> str:
        """Respell the columns in a formula, and leave its functions and strings alone."""
        read = read_formula(text)
        own = read.respelled(self._respell)
        return CurveText.of(own, {name: self.formula(x) for name, x in read.parameters.items()})

    def _respell(self, mention: Mention) -> str:
        _, _, name, form = mention
        if form == "argument" and (name in CONSTANTS or f"contr.{name}" in CONSTANTS):
            return name  # That of C(arm, Sum) is a contrast, even if a column is called SUM.
        if form != "called" and find(name, self._columns) is not None:
            return self.column(name)
        owner, dot, method = name.rpartition(".")  # As in age.mean(), but not np.log().
        return (
            self.column(owner) + dot + method
            if owner not in ("", "np", "contr", "as", "is")
            else name
        )
