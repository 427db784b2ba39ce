"""A fast path for formulas whose factors are plain columns.

formulaic still decides the columns and their names, but on a table of the levels alone, and that
decision is remembered. NumPy then fills the matrix in one pass.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer

from longcov._data.formula import Terms
from longcov._types import Floats


def is_plain(terms: Terms) -> bool:
    """Whether each factor is 1, a column, or ``C(column)``."""
    return all(
        factor.expr == "1"
        or factor.eval_method.value == "lookup"
        or [factor.expr] == [f"C({name})" for name in terms.reads.get(factor.expr, ())]
        for term in terms.formula
        for factor in term.factors
    )


def plain_spec(terms: Terms, levels: Mapping[str, pd.Index], labelled: frozenset[str]) -> Any:
    """Return formulaic's ``ModelSpec``."""
    factors = tuple(
        (name, name in labelled, each.dtype, tuple(each.tolist()), tuple(map(str, each.tolist())))
        for name, each in levels.items()
    )
    return _spec(_ByIdentity(terms.formula), tuple(terms.columns), factors)


class _ByIdentity:
    """Makes a parsed formula a key. Parsing is cached, so one text gives one object."""

    def __init__(self, formula: Any) -> None:
        self.formula = formula

    def __hash__(self) -> int:
        return id(self.formula)

    def __eq__(self, other: Any) -> bool:
        return self.formula is other.formula


@lru_cache(maxsize=64)
def _spec(key: _ByIdentity, columns: tuple[str, ...], factors: tuple[Any, ...]) -> Any:
    # The key has the levels' text, because 1, 1.0 and True are equal but give different names.
    rows = max((len(values) for *_, values, _ in factors), default=1)
    table: dict[str, Any] = dict.fromkeys(columns, np.zeros(rows))
    for name, is_labelled, dtype, values, _ in factors:
        levels, codes = pd.Index(values, dtype, tupleize_cols=False), np.arange(rows) % len(values)
        table[name] = pd.Categorical.from_codes(codes, levels) if is_labelled else levels[codes]
    materializer = PandasMaterializer(pd.DataFrame(table, index=pd.RangeIndex(rows)))
    return materializer.get_model_matrix(key.formula, output="numpy", na_action="ignore").model_spec


def plain_matrix(
    spec: Any, terms: Terms, table: Mapping[str, Any], levels: Mapping[str, pd.Index], rows: int
) -> Floats:
    """Fill the matrix that `spec` describes, from the columns in `table`."""

    def encode(scoped: Any) -> list[Floats]:
        (name,) = terms.reads[scoped.factor.expr]
        values = table[name]
        if isinstance(values, pd.Categorical):
            codes = values.codes
        elif scoped.factor.expr != name:
            codes = levels[name].get_indexer(values)
        else:
            return [values]
        return [codes == level for level in range(scoped.reduced, len(levels[name]))]

    def products() -> Iterator[tuple[Floats, ...]]:
        for term in spec.structure:
            for block in term.scoped_terms:
                # formulaic lets a product's first factor vary fastest.
                yield from itertools.product(*map(encode, reversed(block.factors)))

    matrix = np.empty((rows, len(spec.column_names)), order="F")
    with np.errstate(all="ignore"):  # The caller names the rows that are not finite.
        for column, factors in zip(matrix.T, products(), strict=True):
            column[:] = factors[0] if factors else 1
            for factor in factors[1:]:
                column *= factor
    return matrix
