"""How a formula's function remembers the fitted rows, as formulaic's stateful transforms do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

#: Empty in the fit, which fills it. New rows get it back.
State: TypeAlias = dict[str, Any]
#: The key of a factor's levels, which any rows that hold them all would have taught alike.
LEVELS = "levels"

_F = TypeVar("_F", bound=Callable[..., Any])


def stateful(function: _F) -> _F:
    """Mark a function that takes a `State` as its argument ``_state``."""
    vars(function)["__is_stateful_transform__"] = True
    return function


def is_stateful(function: object) -> bool:
    """Whether a function takes a `State`."""
    return getattr(function, "__is_stateful_transform__", False) is True
