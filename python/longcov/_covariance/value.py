"""The base of structures, clocks and variance functions."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from longcov._covariance.custom import UserFunction


@functools.cache
def _in_order(kind: Any) -> list[dataclasses.Field[Any]]:
    return sorted(dataclasses.fields(kind), key=lambda field: field.kw_only is True)


@dataclasses.dataclass(frozen=True, repr=False)
class Value:
    """A frozen dataclass that prints as the shortest call that would make it."""

    def __repr__(self) -> str:
        kind: Any = type(self)
        shown = []
        for field in _in_order(kind):
            value = getattr(self, field.name)
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(value, UserFunction) or field.metadata.get("positional"):
                shown.append(repr(list(value) if isinstance(value, tuple) else value))
            elif value != field.default:
                shown.append(f"{field.name}={value!r}")
        return f"{kind.__name__}({', '.join(shown)})"

    @property
    def formulas(self) -> list[str]:
        """The formulas among its arguments."""
        marked = (each for each in dataclasses.fields(self) if each.metadata.get("formula"))
        return [text for each in marked if (text := getattr(self, each.name)) is not None]

    def _set(self, **fields: object) -> None:
        """Set fields while the value is being made."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)
