"""The left side of a formula: a numeric response for each term."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.formula.expression import Constant, nodes
from longcov._data.formula.factor import Factor, learn_factor
from longcov._data.formula.guards import USUAL
from longcov._data.formula.parse import quoted
from longcov._data.formula.terms import Terms
from longcov._data.table import as_numbers, parse_numbers
from longcov._data.variable import Variable
from longcov._errors import DataError, ModelError, option
from longcov._types import Floats


@dataclass(frozen=True, eq=False)
class Responses:
    """The recipe of the responses."""

    terms: Terms
    factors: dict[str, Factor]
    names: list[str]

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Build the responses for new rows: (rows, responses), NaN where missing."""
        table = _table(
            self.terms, {name: self.terms.read(frame, name) for name in self.terms.columns}
        )
        values = {text: each.values(table, len(frame)) for text, each in self.factors.items()}
        return _products(self.terms, values)


def build_responses(
    terms: Terms, columns: Mapping[str, Variable], rows: int
) -> tuple[Responses, Floats]:
    """Return the recipe and the values of the responses: (rows, responses)."""
    table, factors, values = _table(terms, {name: columns[name] for name in terms.columns}), {}, {}
    for text, expression in terms.expressions.items():
        factors[text], values[text] = learn_factor(expression, table, rows, USUAL)
    for term in terms.terms:
        if not term.factors or any(values[text].shape != (rows, 1) for text in term.factors):
            raise ModelError(
                f"Each term left of '~' must be one numeric response, which {term.name!r} is not. "
                "Put arithmetic inside I(), as in 'I(y + 1) ~ time'."
            )
    names = [":".join(factors[text].names[0][0] for text in term.factors) for term in terms.terms]
    return Responses(terms, factors, names), _products(terms, values)


def _table(terms: Terms, columns: Mapping[str, Variable]) -> dict[str, Any]:
    return {name: _as_read(terms, values) for name, values in columns.items()}


def _as_read(terms: Terms, given: Variable) -> Any:
    """Return a column as numbers; or as labels, where the formula compares it with one."""
    if given.levels is None or not np.isnan(numbers := parse_numbers(given.used().levels)).any():
        return as_numbers(given, "response")
    trees = [x.tree for x in terms.expressions.values() if x.tree and given.name in x.columns]
    constants = (x.value for tree in trees for x in nodes(tree) if isinstance(x, Constant))
    if any(isinstance(each, str) for each in constants):
        return given
    if len(numbers) == 2 and np.isnan(numbers).all():
        one, other = map(str, given.used().levels)
        raise DataError(
            f"The response {given.name!r} must be numeric, but holds {one!r} and {other!r}.",
            f"Say which is the event, as in I({quoted(str(given.name))} == {other!r}), with "
            + option("family", "binomial")
            + ".",
        )
    return as_numbers(given, "response")


def _products(terms: Terms, values: Mapping[str, Floats]) -> Floats:
    each: list[Any]
    each = [math.prod((values[n] for n in t.factors), start=t.scale) for t in terms.terms]
    return each[0] if len(each) == 1 else np.hstack(each)
