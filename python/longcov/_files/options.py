"""What the caller says about a file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pandas.api.types import is_list_like

from longcov._errors import DataError, first_few, option


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_table`; None leaves the choice to the file."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | int | None = None
    header: int | None = None
    names: Sequence[str] | None = None
    codes: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.sep in ("tab", r"\t"):
            object.__setattr__(self, "sep", "\t")
        for name in ("names", "codes"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, _column_names(name, given))
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise DataError(
                    f"Unknown encoding {self.encoding!r}. Common ones are 'utf-8', 'utf-16', "
                    "'cp1252', 'cp1250', 'cp1251', 'gbk' and 'shift_jis'."
                ) from None
        if self.sep is not None and not (
            isinstance(self.sep, str) and len(self.sep) == 1 and self.sep not in '"\r\n\0'
        ):
            raise DataError(
                option("sep") + f" must be one character, such as ';', or 'tab', not {self.sep!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise DataError(option("decimal") + f" must be '.' or ',', not {self.decimal!r}.")
        if self.dayfirst not in (None, True, False):
            raise DataError(option("dayfirst") + f" must be True or False, not {self.dayfirst!r}.")
        if self.header is not None and not (isinstance(self.header, Integral) and self.header > 0):
            raise DataError(
                option("header")
                + " must be the number of the line with the column names, counted from 1, "
                f"not {self.header!r}."
            )

    def allow_only(self, kind: str, *names: str) -> None:
        """Refuse any option but `names`, since `kind` of file has no use for it."""
        for name, value in vars(self).items():
            if value is not None and name not in names:
                raise DataError(
                    "The option " + option(name) + f" does not apply to {kind}.", "Leave it out."
                )


def _column_names(name: str, given: Any) -> list[str]:
    names: list[Any] = list(given) if is_list_like(given, allow_sets=name == "codes") else [None]
    if not all(isinstance(each, str) and each.strip() for each in names):
        raise DataError(option(name) + f" must be a list of column names, not {given!r}.")
    if repeated := [each for each, count in Counter(names).items() if count > 1]:
        raise DataError(option(name) + f" lists {first_few(repeated)} more than once.")
    return names
