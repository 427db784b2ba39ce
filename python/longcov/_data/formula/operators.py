"""The operators inside a formula's calls, by the name of their node in `ast`."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from longcov._data.formula.guards import as_array, of_numbers, require_alike, require_short
from longcov._data.formula.labels import Coded, compare_labels


def _kind(value: Any) -> str:
    """NumPy's letter for what a value holds."""
    plain = {bool: "b", int: "i", float: "f"}
    return plain.get(type(value)) or getattr(getattr(value, "dtype", None), "kind", "O")


def _number(value: Any) -> Any:
    """Else True + True would be True."""
    return value * 1.0 if _kind(value) == "b" else value


def _arithmetic(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    result = operation(_number(a), b)
    return float(result) if type(result) is int and abs(result) >= 2**64 else result


def _power(a: Any, b: Any) -> Any:
    """NumPy's whole numbers overflow in silence, and Python's grow without limit."""
    if type(a) is int and type(b) is int and 0 <= b <= 64:
        return _arithmetic(operator.pow, a, b)
    return (np.float64(a) if isinstance(a, int | float) else a * 1.0) ** b


def _caret(a: Any, b: Any) -> Any:
    return a ^ b if _kind(a) == _kind(b) == "b" else _power(a, b)


def _logical(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """As in R, any number but 0 is true. Between whole numbers it is Python's, bit by bit."""
    if {_kind(a), _kind(b)} <= {"i", "u"}:
        return operation(a, b)
    return operation(*(each != 0 if _kind(each) in "iuf" else each for each in (a, b)))


def _compare(test: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    return compare_labels(test, a, b) if Coded in (type(a), type(b)) else test(a, b)


_ARITHMETIC = {"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv"}
_ARITHMETIC |= {"FloorDiv": "floordiv", "Mod": "mod"}
_TESTS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}

#: For a user's own Python, whose operands may be anything.
OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: partial(_arithmetic, vars(operator)[each]) for name, each in _ARITHMETIC.items()},
    **{name: partial(_compare, vars(operator)[each]) for name, each in _TESTS.items()},
    "Pow": _power,
    "BitXor": _caret,
    "BitAnd": partial(_logical, operator.and_),
    "BitOr": partial(_logical, operator.or_),
    "USub": lambda value: -_number(value),
    "UAdd": operator.pos,
    "Invert": operator.invert,
    "Not": operator.not_,
}


def _add(a: Any, b: Any) -> Any:
    """Add numbers, or join text."""
    both = [as_array(a), as_array(b)]
    if not all(isinstance(each, np.ndarray) and each.dtype == object for each in both):
        return _sum(a, b)
    require_alike(*both)
    if not all(isinstance(x, str) for each in both for x in each.flat):
        raise TypeError("it can join only labels")
    require_short(sum(max(map(len, each.flat), default=0) for each in both))
    return a + b


def _alike(test: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    a, b = (each if isinstance(each, str) else as_array(each) for each in (a, b))
    require_alike(a, b)
    return test(a, b)


_sum = of_numbers(OPERATORS["Add"])
#: The same, for operands that a formula without trust can make.
GUARDED = {
    name: partial(_alike, each) if name in _TESTS else of_numbers(each)
    for name, each in OPERATORS.items()
} | {"Add": _add}
