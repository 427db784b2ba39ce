"""Model matrices: built from the fitted rows, and built again in the same way for new rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._data.formula.algebra import Term
from longcov._data.formula.covariates import Covariates
from longcov._data.formula.factor import Factor, learn_factor
from longcov._data.formula.guards import USUAL, Limit
from longcov._data.formula.terms import Block, Terms, full_rank_blocks
from longcov._data.table import complete_rows
from longcov._data.times import TimeAxis
from longcov._data.variable import Variable
from longcov._errors import ModelError, warn
from longcov._types import Flags, Floats


class MissingLabels(Exception):
    """A factor made in the formula is missing in some rows, which the fit must leave out."""

    def __init__(self, rows: Flags) -> None:
        self.rows = rows


class CodedTerm(NamedTuple):
    """A term, its blocks, and their place among the matrix's columns."""

    term: Term
    blocks: list[Block]
    columns: slice


@dataclass(frozen=True, eq=False)
class Design:
    """The recipe of a model matrix."""

    terms: Terms
    covariates: Covariates
    #: By their text.
    factors: dict[str, Factor]
    coded: list[CodedTerm]
    #: The matrix's column names.
    names: list[str]

    @cached_property
    def offsets(self) -> list[Term]:
        """The terms that have the coefficient 1."""
        return [term for term in self.terms.terms if term.is_offset]

    def columns_of(self, term: Term) -> set[str]:
        """The table's columns that a term reads."""
        return {name for each in term.factors for name in self.factors[each].expression.columns}

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Build the matrix for new rows; a row with a missing value is all NaN."""
        return self.evaluate(frame)[0]

    def evaluate(
        self, frame: pd.DataFrame, given: Mapping[str, Floats] | None = None
    ) -> tuple[Floats, Floats, Flags]:
        """Return new rows' matrix and offset, and which of them have no missing value.

        The factors that are `given` take those values, whatever their columns hold.
        """
        columns = {name: self.terms.read(frame, name) for name in self.terms.columns}
        complete = complete_rows(columns.values(), len(frame))
        matrix, offset = np.full((len(frame), len(self.names)), np.nan), np.zeros(len(frame))
        if rows := int(complete.sum()):
            table = {k: self.covariates.conform(v[complete]) for k, v in columns.items()}
            values = {text: each[complete] for text, each in (given or {}).items()}
            values |= {k: v.values(table, rows) for k, v in self.factors.items() if k not in values}
            matrix[complete], offset[complete] = self.fill(values, rows), self.offset(values)
            complete[complete] = ~_missing_labels(values, rows)
            matrix[~complete] = np.nan
        return matrix, offset, complete

    def fill(self, values: Mapping[str, Floats], rows: int) -> Floats:
        """Return the matrix for each factor's values. Terms that lack one are left at 0."""
        matrix = np.zeros((rows, len(self.names)), order="F")
        with np.errstate(all="ignore"):  # The caller names the rows that are not finite.
            for term, blocks, at in self.coded:
                targets = iter(matrix.T[at])
                for block in blocks if values.keys() >= set(term.factors) else ():
                    # As in formulaic, a product's first factor varies fastest.
                    each = [self.factors[n].columns(values[n], less) for n, less in block[::-1]]
                    for product, target in zip(itertools.product(*each), targets, strict=False):
                        target[:] = product[0] if product else 1
                        for more in product[1:] + (term.scale,) * (term.scale != 1):
                            target *= more
        return matrix

    def offset(self, values: Mapping[str, Floats]) -> Any:
        """Return the sum of the offsets, which is 0 if there are none."""
        terms = (term for term in self.offsets if term.factors[0] in values)
        return sum(term.scale * values[term.factors[0]][:, 0] for term in terms)


def build_design(
    terms: Terms,
    columns: Mapping[str, Variable],
    rows: int,
    axis: TimeAxis,
    limit: Limit = USUAL,
) -> tuple[Design, Floats, Any, dict[str, Any]]:
    """Return the recipe, the matrix, the offset, and the columns as the formula saw them."""
    covariates, table = Covariates.learn(terms, columns, axis)
    factors, values, least = {}, {}, 0
    for text, expression in terms.expressions.items():
        factors[text], values[text] = learn_factor(expression, table, rows, limit)
        limit.check(least := least + max(len(factors[text].names[0]) - 2, 0))
        if factors[text].expression.lags:
            _refuse_lag(text, values[text])
    made = {text: each for text, each in values.items() if terms.expressions[text].tree}
    if made and (missing := _missing_labels(made, rows)).any():
        raise MissingLabels(missing)

    own = [term for term in terms.terms if not term.is_offset]
    spanning = {text for text, factor in factors.items() if factor.spans_intercept}
    for term in own:
        # Each factor that spans the intercept doubles the blocks, even with one level.
        widths = (max(len(factors[n].names[0]), 1 + (n in spanning)) for n in term.factors)
        limit.check_term(term.name, math.prod(widths))
    laid_out, width = [], 0
    for blocks in full_rank_blocks(own, spanning):
        laid_out.append(blocks)
        width += sum(math.prod(len(factors[n].names[less]) for n, less in x) for x in blocks)
        limit.check(width, is_all=len(laid_out) == len(own))
    longest = (max(map(len, each.names[0]), default=0) for each in factors.values())
    limit.check_names(width, max(longest, default=0))
    coded, names = [], list[str]()
    for term, blocks in zip(own, laid_out, strict=True):
        first = len(names)
        for block in blocks:
            each = (factors[text].names[reduced] for text, reduced in block[::-1])
            names += [":".join(parts[::-1]) or "Intercept" for parts in itertools.product(*each)]
        coded.append(CodedTerm(term, blocks, slice(first, len(names))))
    design = Design(terms, covariates, factors, coded, names)
    return design, design.fill(values, rows), design.offset(values), table


def _missing_labels(values: Mapping[str, Floats], rows: int) -> Flags:
    missing = np.zeros(rows, dtype=bool)
    for codes in values.values():
        if codes.ndim == 1:
            missing |= codes < 0
    return missing


def _refuse_lag(text: str, values: Floats) -> None:
    message = (
        f"{text!r} takes the table's previous row, whichever subject's it is. Add the lagged "
        "values as a column instead, with table.groupby(subject)[column].shift()."
    )
    if np.isnan(values).any():
        raise ModelError(message)
    warn(message)


def warn_of_indicators(design: Design) -> None:
    """Say where a True/False factor's one column makes a smaller model than its labels would."""
    if all(each.has_labels or each.levels is None for each in design.factors.values()):
        return
    present = [set(coded.term.factors) for coded in design.coded]
    spanning = {text for text, factor in design.factors.items() if factor.spans_intercept}
    for term, _, _ in design.coded:
        for text in term.factors:
            factor, rest = design.factors[text], set(term.factors) - {text}
            is_spanned = any(rest <= other and other - rest <= spanning for other in present)
            if factor.levels is not None and not factor.has_labels and not is_spanned:
                warn(
                    f"In the term {term.name!r}, {text!r} is 1 or 0, so the term is 0 where it is "
                    f"False. Write C({text}) to give False a coefficient too, as R does, or "
                    f"I(1 * {text}) if this is meant."
                )
                return
