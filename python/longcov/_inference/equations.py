"""Read a linear hypothesis: a matrix, named weights, or equations such as ``"age = 2 * dose"``."""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.basis import independent_columns
from longcov._errors import ModelError, first_few, unknown, warn
from longcov._types import Flags, Floats


def read_hypothesis(hypothesis: Any, value: Any, names: list[str]) -> tuple[Floats, Floats]:
    """Return the rows of L over the coefficients `names`, and their values."""
    listed = isinstance(hypothesis, list | tuple) and len(hypothesis) > 0
    if not listed and isinstance(hypothesis, str | Mapping | pd.Series):
        hypothesis, listed = [hypothesis], True
    if isinstance(hypothesis, pd.DataFrame):
        hypothesis, listed = hypothesis.to_dict("records"), True
    try:
        if listed and all(isinstance(each, str | Mapping | pd.Series) for each in hypothesis):
            both = np.vstack([_read_row(each, names) for each in hypothesis])
            rows, values = both[:, :-1], both[:, -1]
            if (values * np.asarray(value, dtype=float)).any():
                warn("The hypothesis has a right side of its own, and value is added to that.")
        else:
            rows, values = np.atleast_2d(np.asarray(hypothesis, dtype=float)), np.zeros(1)
        values = np.broadcast_to(values + np.asarray(value, dtype=float), len(rows))
    except ModelError:
        raise
    except (TypeError, ValueError) as error:
        raise ModelError(f"L must be numbers, with one value for each row: {error}") from error
    if (
        rows.shape[1:] != (len(names),)
        or not np.isfinite(rows).all()
        or not np.isfinite(values).all()
    ):
        raise ModelError(
            f"L needs finite numbers, with a column for each of the {len(names)} coefficients: "
            f"{first_few(names, 12)}. Its shape is {rows.shape}."
        )
    return rows, values


def _read_row(row: Any, names: list[str]) -> Floats:
    """Return a row's weights, then its value. A text may hold several rows."""
    if isinstance(row, str) and row not in names:
        return _read_equations(row, names)
    weights = np.zeros(len(names) + 1)
    for key, weight in ({row: 1} if isinstance(row, str) else row).items():
        name = ":".join(key) if isinstance(key, tuple) else key
        if name not in names:
            raise ModelError(unknown("coefficient", name, names))
        weights[names.index(name)] += weight
    return weights


def independent_rows(rows: Floats, values: Floats) -> Flags:
    """Flag the rows of a hypothesis that the earlier ones do not imply."""
    kept = independent_columns(rows.T)[0]
    if not kept.any():
        raise ModelError("L is all zeros, so there is nothing to test.")
    if independent_columns(np.column_stack([rows, values]).T)[0].sum() > kept.sum():
        raise ModelError("The rows of L repeat one another, but with values that contradict.")
    return kept


def _read_equations(text: str, names: list[str]) -> Floats:
    """Return a row for each equation, parted by commas: its weights on `names`, then its value."""
    # Names may hold brackets, commas and signs, so they are taken out before the rest is parsed.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

    def variable(found: re.Match[str]) -> str:
        if (name := found[0].strip("`")) not in names:
            raise ModelError(unknown("coefficient", name, names))
        return f"_{names.index(name)}"

    code = re.sub(rf"`[^`]*`|(?<![\w.])(?:{known})(?![\w.\[])", variable, text)
    for stranger in re.findall(r"(?<![\w.])(?!_\d)[^\W\d][\w.]*(?:\[[^\]]*\])?", code):
        raise ModelError(unknown("coefficient", stranger, names))
    rows = []
    try:
        for equation in code.split(","):
            # patsy, which statsmodels reads them with, takes "(a = b)" and "a = b = 0" too.
            sides = re.split("==?", re.sub(r"^\s*\((.*=.*)\)\s*$", _unbracketed, equation))
            for left, right in itertools.pairwise(sides if sides[1:] else [*sides, "0"]):
                tree = ast.parse(f"({left}) - ({right})", mode="eval").body
                rows.append(_weights(tree, len(names)) * np.append(np.ones(len(names)), -1))
    except (SyntaxError, ValueError, IndexError, RecursionError) as error:
        raise ModelError(
            f"Cannot read {text!r} as linear equations in the coefficients, such as "
            f"'2 * {names[-1]} = -0.5'."
        ) from error
    return np.array(rows)


def _unbracketed(found: re.Match[str]) -> str:
    first = found[0].partition("=")[0]
    return found[1] if first.count("(") > first.count(")") else found[0]


def _weights(node: ast.expr, count: int) -> Floats:
    """The weight of each coefficient, and then the constant."""
    if isinstance(node, ast.Name):
        return np.eye(1, count + 1, int(node.id[1:]))[0]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return np.append(np.zeros(count), node.value)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _weights(node.operand, count) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        a, b = _weights(node.left, count), _weights(node.right, count)
        if isinstance(node.op, ast.Add | ast.Sub):
            return a + b if isinstance(node.op, ast.Add) else a - b
        if isinstance(node.op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
            return a * b[-1] if a[:-1].any() else a[-1] * b
        if isinstance(node.op, ast.Div) and b[-1] and not b[:-1].any():
            return a / b[-1]
    raise ValueError("not linear")
