"""A user's function of named parameters, as a part of a covariance."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcov._covariance.domains import REAL
from longcov._covariance.parameters import Parameter
from longcov._errors import ModelError
from longcov._types import Floats


@dataclass(frozen=True)
class UserFunction:
    """``function(values, **parameters)``, with the start of each parameter."""

    function: Callable[..., Any]
    start: tuple[tuple[str, float], ...]

    @classmethod
    def checked(cls, function: Callable[..., Any], start: Mapping[str, float]) -> UserFunction:
        """Check the user's arguments, and copy `start` so that the value is immutable."""
        if not callable(function):
            raise ModelError(f"Expected a function f(t, **parameters), not {function!r}.")
        if not isinstance(start, Mapping) or not all(
            isinstance(name, str) and isinstance(value, numbers.Real) and math.isfinite(value)
            for name, value in start.items()
        ):
            raise ModelError(f"start must be a dict of names and finite numbers, not {start!r}.")
        return cls(function, tuple((name, float(value)) for name, value in start.items()))

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def parameters(self, given: Mapping[str, float]) -> list[Parameter]:
        return [Parameter(name, REAL, given.get(name, value)) for name, value in self.start]

    def size(self, theta: Floats) -> Floats:
        """The scale of each parameter, for a numerical derivative."""
        return np.maximum(np.abs(theta), [abs(value) / 10 or 0.01 for _, value in self.start])

    def __call__(self, theta: Floats, values: Floats) -> Floats:
        named = {name: value for (name, _), value in zip(self.start, theta, strict=True)}
        try:
            with np.errstate(all="ignore"):  # NaN means outside the parameter space.
                result = np.asarray(self.function(values.copy(), **named), dtype=float)
            return np.broadcast_to(result, values.shape)
        except Exception as error:  # It is the user's code, so it may raise anything.
            shown = {name: float(value) for name, value in named.items()}
            raise ModelError(
                f"The function {self.name} failed at {shown}: {error}. It must take an array and "
                "the parameters named in start, and return an array of the same shape."
            ) from error

    def __repr__(self) -> str:
        return f"{self.name}, {dict(self.start)}"
