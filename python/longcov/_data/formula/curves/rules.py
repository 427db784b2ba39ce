"""The derivative of each operator and function that a curve may apply to a parameter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

_LN2, _LN10 = np.log(2), np.log(10)


def _zero(*_: Any) -> float:
    return 0.0


def _one(*_: Any) -> float:
    return 1.0


def _in_exponent(y: Any, a: Any, b: Any) -> Any:
    """A dose of 0 stays 0 at any positive power."""
    return np.where(y == 0, 0.0, y * np.log(a))


#: A function, and then its derivative in each argument, given its value y and the arguments.
RULES: dict[str, tuple[Callable[..., Any], ...]] = {
    "Add": (np.add, _one, _one),
    "Sub": (np.subtract, _one, lambda y, a, b: -1.0),
    "Mult": (np.multiply, lambda y, a, b: b, lambda y, a, b: a),
    "Div": (np.divide, lambda y, a, b: np.divide(1.0, b), lambda y, a, b: -y / b),
    "Pow": (np.power, lambda y, a, b: b * np.power(a, b - 1), _in_exponent),
    "USub": (np.negative, lambda y, x: -1.0),
    "UAdd": (np.positive, _one),
    "Lt": (lambda a, b: np.less(a, b) * 1.0, _zero, _zero),
    "LtE": (lambda a, b: np.less_equal(a, b) * 1.0, _zero, _zero),
    "Gt": (lambda a, b: np.greater(a, b) * 1.0, _zero, _zero),
    "GtE": (lambda a, b: np.greater_equal(a, b) * 1.0, _zero, _zero),
    "exp": (np.exp, lambda y, x: y),
    "expm1": (np.expm1, lambda y, x: np.exp(x)),
    "exp2": (np.exp2, lambda y, x: y * _LN2),
    "exp10": (lambda x: np.power(10.0, x), lambda y, x: y * _LN10),
    "log": (np.log, lambda y, x: np.divide(1.0, x)),
    "log1p": (np.log1p, lambda y, x: np.divide(1.0, 1 + x)),
    "log2": (np.log2, lambda y, x: np.divide(1 / _LN2, x)),
    "log10": (np.log10, lambda y, x: np.divide(1 / _LN10, x)),
    "sqrt": (np.sqrt, lambda y, x: 0.5 / y),
    "square": (np.square, lambda y, x: 2 * x),
    "abs": (np.abs, lambda y, x: np.sign(x)),
    "sign": (np.sign, _zero),
    "sin": (np.sin, lambda y, x: np.cos(x)),
    "cos": (np.cos, lambda y, x: -np.sin(x)),
    "tan": (np.tan, lambda y, x: 1 + y * y),
    "asin": (np.arcsin, lambda y, x: 1 / np.cos(y)),
    "acos": (np.arccos, lambda y, x: -1 / np.sin(y)),
    "atan": (np.arctan, lambda y, x: 1 / (1 + x * x)),
    "sinh": (np.sinh, lambda y, x: np.cosh(x)),
    "cosh": (np.cosh, lambda y, x: np.sinh(x)),
    "tanh": (np.tanh, lambda y, x: 1 / np.cosh(x) ** 2),
    "plogis": (lambda x: 1 / (1 + np.exp(-x)), lambda y, x: y / (1 + np.exp(x))),
    "qlogis": (lambda p: np.log(p) - np.log1p(-p), lambda y, p: np.divide(1.0, p * (1 - p))),
    "pmin": (np.minimum, lambda y, a, b: (a <= b) * 1.0, lambda y, a, b: (a > b) * 1.0),
    "pmax": (np.maximum, lambda y, a, b: (a >= b) * 1.0, lambda y, a, b: (a < b) * 1.0),
    "ifelse": (np.where, _zero, lambda y, c, *_: (c != 0) * 1.0, lambda y, c, *_: (c == 0) * 1.0),
}
#: Other names of the same. NumPy's are without their "np.".
SYNONYMS = {"BitXor": "Pow", "power": "Pow", "I": "UAdd", "offset": "UAdd", "absolute": "abs"}
SYNONYMS |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan"}
SYNONYMS |= {"minimum": "pmin", "maximum": "pmax", "where": "ifelse"}


def rule_for(name: str, arguments: int) -> str | None:
    """Return the rule of an operator or a known function, if there is one."""
    name = name.removeprefix("np.")
    name = SYNONYMS.get(name, name)
    return name if len(RULES.get(name, ())) == 1 + arguments else None
