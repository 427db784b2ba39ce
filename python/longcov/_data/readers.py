"""The ways in which a covariance may read the table: numbers, labels or a formula's matrix.

A structure or variance function lists its readers in `columns`. Each then yields one array of
`Sites`, in the fit and in any new rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.formula.design import Design, build_design
from longcov._data.formula.expression import Expression
from longcov._data.formula.guards import USUAL, Limit
from longcov._data.formula.parse import one_sided
from longcov._data.formula.terms import Terms, bind_terms
from longcov._data.levels import code_levels, match_levels
from longcov._data.table import as_numbers, refuse_rows, require_finite, variable
from longcov._data.times import TimeAxis
from longcov._data.variable import Variable
from longcov._errors import ModelError
from longcov._types import Flags, Floats

MAX_RANDOM_EFFECTS = 20


@dataclass(frozen=True, eq=False)
class Reading:
    """What a reader learnt from the fitted rows."""

    reader: Reader
    terms: Terms
    #: The levels of labels, or the names of a matrix's columns.
    labels: Any = None
    design: Design | None = None


@dataclass(frozen=True)
class Reader:
    """Reads the column `name`."""

    name: Any

    def bind(self, frame: pd.DataFrame, scope: Mapping[str, Any] | None) -> Terms:
        """Say which columns it needs."""
        return Terms([], {self.name: Expression(self.name)})

    def learn(
        self, terms: Terms, columns: Mapping[Any, Variable], index: pd.Index, axis: TimeAxis
    ) -> tuple[Reading, Any]:
        """Read the fitted rows, which have no missing value and are labelled by `index`."""
        return Reading(self, terms), self._numbers(columns[self.name], index)

    def read(self, reading: Reading, frame: pd.DataFrame) -> tuple[Any, Flags]:
        """Read new rows; also flag those that have a value."""
        given, values = variable(frame, self.name), np.ones(len(frame))
        known = ~given.missing()
        values[known] = self._numbers(given[known], frame.index[known])
        return values, known

    def _numbers(self, values: Variable, index: pd.Index) -> Floats:
        numbers = np.array(as_numbers(values, "column"))
        require_finite(numbers[:, None], [self.name], index)
        return numbers


class Numbers(Reader):
    """A numeric column: (rows,)."""


class Weights(Reader):
    """Positive numbers, which are 1 in new rows that lack the column."""

    def read(self, reading: Reading, frame: pd.DataFrame) -> tuple[Any, Flags]:
        if self.name in frame.columns:
            return super().read(reading, frame)
        return np.ones(len(frame)), np.ones(len(frame), dtype=bool)

    def _numbers(self, values: Variable, index: pd.Index) -> Floats:
        weights = np.array(as_numbers(values, "weights column"))
        refuse_rows(
            ~(np.isfinite(weights) & (weights > 0)),
            index,
            f"The weights {self.name!r} are zero, negative or not finite",
            "Weights must be positive; drop a row to leave it out.",
        )
        return weights


class Labels(Reader):
    """Any column, as the codes of its levels: (rows,)."""

    def learn(
        self, terms: Terms, columns: Mapping[Any, Variable], index: pd.Index, axis: TimeAxis
    ) -> tuple[Reading, Any]:
        values = columns[self.name]
        if self.name in axis.names and axis.levels is not None and values.levels is not None:
            values = values.among(axis.levels)
        codes, levels = code_levels(values)
        return Reading(self, terms, levels), codes.astype(np.int32)

    def read(self, reading: Reading, frame: pd.DataFrame) -> tuple[Any, Flags]:
        codes = match_levels(str(self.name), variable(frame, self.name), reading.labels)
        return codes.astype(np.int32), codes >= 0


class ModelMatrix(Reader):
    """The matrix of the one-sided formula `name`: (rows, columns)."""

    limit = USUAL

    def bind(self, frame: pd.DataFrame, scope: Mapping[str, Any] | None) -> Terms:
        terms = bind_terms(one_sided(self.name), frame, scope)
        if any(term.is_offset for term in terms.terms):
            raise ModelError(f"An offset belongs in the mean, not in {self.name!r}.")
        return terms

    def learn(
        self, terms: Terms, columns: Mapping[Any, Variable], index: pd.Index, axis: TimeAxis
    ) -> tuple[Reading, Any]:
        design, matrix, _, _ = build_design(terms, columns, len(index), axis, self.limit)
        require_finite(matrix, design.names, index)
        return Reading(self, terms, design.names, design), matrix

    def read(self, reading: Reading, frame: pd.DataFrame) -> tuple[Any, Flags]:
        assert reading.design is not None
        matrix, _, complete = reading.design.evaluate(frame)
        require_finite(matrix[complete], reading.labels, frame.index[complete])
        return matrix, complete


class SubjectEffects(ModelMatrix):
    """The columns that have random effects per subject."""

    limit = Limit(MAX_RANDOM_EFFECTS, "random")


class ClusterEffects(ModelMatrix):
    """The columns that have random effects per cluster."""

    limit = Limit(MAX_RANDOM_EFFECTS, "cluster_random")


class _FittedMean(Reader):
    """The fitted mean, for a variance function's ``of=``. No table has it: the fit fills it in."""

    def bind(self, frame: pd.DataFrame, scope: Mapping[str, Any] | None) -> Terms:
        return Terms([], {})

    def learn(
        self, terms: Terms, columns: Mapping[Any, Variable], index: pd.Index, axis: TimeAxis
    ) -> tuple[Reading, Any]:
        return Reading(self, terms), np.full(len(index), np.nan)

    def read(self, reading: Reading, frame: pd.DataFrame) -> tuple[Any, Flags]:
        return np.full(len(frame), np.nan), np.ones(len(frame), dtype=bool)

    def __repr__(self) -> str:
        return "FITTED"


#: The fitted mean, for ``of=`` in a variance function.
FITTED: Reader = _FittedMean(None)
