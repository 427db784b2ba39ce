"""The rows of the design whose values are marginal means."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from longcov._data.formula.design import Design
from longcov._data.formula.terms import Term
from longcov._data.levels import match_levels
from longcov._data.table import as_numbers, column
from longcov._data.times import count_days
from longcov._errors import ModelError, unknown
from longcov._types import Floats, Ints

WEIGHTS = ("counterfactual", "equal", "proportional")
_MOST_VALUES = 200
_MOST_CELLS = 50_000_000


#: Averages values within each sample: (a population's rows, …) to (samples, …).
Average: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that a design was built from, over which its means are averaged."""

    design: Design
    #: The formula's columns.
    columns: Mapping[str, Any]
    rows: int
    #: Gives the mean of one of them, even if the rows are elsewhere.
    mean: Callable[[str], float]
    #: Each row's place among the caller's, if they were sorted.
    order: Ints | None = None

    @cached_property
    def table(self) -> Mapping[str, Any]:
        """The columns in the caller's order, in which alone a factor such as a rank is known."""
        rows = slice(None) if self.order is None else np.argsort(self.order)
        return {name: values[rows] for name, values in self.columns.items()}


class ReferenceGrid:
    """Factors take all their levels and covariates their mean, unless `at` says otherwise.

    The grid's *variables* are the formula's columns, and the factors that it makes of them, such
    as ``C(age > 50)``, which are averaged over as if they were columns. With counterfactual
    weights, variables that are not named keep the values that they have in each row.
    """

    def __init__(
        self, population: Population, keys: list[Any], weights: str, at: Mapping[Any, Any] | None
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise ModelError(f"at must be a dict of columns and their values, not {at!r}.")
        design, at = population.design, at or {}
        self._named = [*keys, *(name for name in at if name not in keys)]
        self._made = _made_factors(design, self._named) if weights != "counterfactual" else []
        variables = [*design.terms.columns, *self._made]
        for name in self._named:
            if name not in variables:
                raise ModelError(unknown("column of the formula", name, variables))
        if not keys or len(set(keys)) < len(keys):
            raise ModelError(f"factor and by must name different columns, not {keys}.")
        self._population, self._design = population, design
        self._keys, self._weighting = keys, weights
        self._levels: dict[str, Any] = {n: design.factors[n].levels for n in self._made}
        self._levels |= design.covariates.levels
        for name in design.covariates.flags - set(at):
            self._levels[name] = pd.Index(np.unique(population.columns[name]))
        #: The values of each variable that is not held at its mean.
        self._values = {
            name: self._values_of(name, at)
            for name in variables
            if name in self._levels or name in self._named
        }
        #: The values of each key. Means run over their combinations, the last varying fastest.
        self.labels = {key: self._values[key] for key in keys}

    def rows(self, compared: list[str] | None = None, average: Average | None = None) -> Floats:
        """Return each mean's row of the design, and then its offset: (samples, means, columns + 1).

        If some keys are `compared`, the terms that cancel in their differences may be left at 0.
        Without `average`, the one sample is the population.
        """
        design, means = self._design, math.prod(map(len, self.labels.values()))
        if self._weighting == "counterfactual":
            return average(self._each_row) if average else self._each_row.mean(0, keepdims=True)
        # Each term is averaged over its own factors alone, so that many factors make no vast grid.
        by_variables: dict[tuple[str, ...], list[Term]] = {}
        for term in design.terms.terms:
            read = {name for text in term.factors for name in self._variables_of(text)}
            if compared is None or read & set(compared):
                varied = (n for n in self._values if n in read - set(self._keys))
                others = tuple(name for name in varied if len(self._values[name]) > 1)
                by_variables.setdefault(others, []).append(term)
        columns, mean = self._population.columns, self._population.mean
        held = {
            name: average(columns[name]) if average else np.array([mean(name)])
            for name in columns.keys() - self._values
        }
        samples = max(map(len, held.values()), default=1)
        total = np.zeros((1, means, len(design.names) + 1))
        for variables, terms in by_variables.items():
            own = self._matrix([*self._keys, *variables], held, samples, terms)
            weights = self._weights(variables, average)[:, None, None]
            total = total + (weights @ own.reshape(samples, means, -1, own.shape[1]))[:, :, 0]
        return total

    @cached_property
    def _each_row(self) -> Floats:
        """Each row of the population, had it each mean's values: (rows, means, columns + 1)."""
        rows, means = self._population.rows, math.prod(map(len, self.labels.values()))
        own = self._matrix(self._named, self._population.table, rows, self._design.terms.terms)
        return own.reshape(rows, means, -1, own.shape[1]).mean(axis=2)

    def _variables_of(self, text: str) -> tuple[str, ...]:
        return (text,) if text in self._made else self._design.factors[text].expression.columns

    def _values_of(self, name: str, at: Mapping[str, Any]) -> pd.Index:
        if name in at:
            values = list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]]
            given = column(pd.DataFrame({name: values}), name)
            if not len(given) or given.isna().any():
                raise ModelError(f"at[{name!r}] needs at least one value, and none missing.")
            if name in self._levels:
                return self._levels[name][match_levels(name, given, self._levels[name])].unique()
            if given.dtype.kind in "mM":
                origin = self._design.covariates.origins.get(name)
                return pd.Index(count_days(given, origin)).unique()
            return pd.Index(given if given.dtype == bool else as_numbers(given, "column")).unique()
        if name in self._levels:
            return self._levels[name]
        distinct = pd.Index(np.unique(self._population.columns[name]))
        if len(distinct) > _MOST_VALUES:
            raise ModelError(
                f"{name!r} has more than {_MOST_VALUES} distinct values. Choose some, as in "
                f"at={{{name!r}: [{distinct[0]:g}, {distinct[-1]:g}]}}."
            )
        return distinct

    def _matrix(
        self, varied: list[str], held: Mapping[str, Any], samples: int, terms: list[Term]
    ) -> Floats:
        """The terms' columns and offset, for each sample and each combination of `varied`.

        `held` has some other variables' value in each sample.
        """
        design, shape = self._design, [len(self._values[name]) for name in varied]
        if math.prod(shape) * len(design.names) > _MOST_CELLS:
            raise ModelError(
                f"These means would need a grid of {math.prod(shape):,} rows. Narrow it with at=."
            )
        sample, *each = np.indices([samples, *shape]).reshape(1 + len(shape), -1)
        places, cells = dict(zip(varied, each, strict=True)), len(sample)

        def grid(name: str) -> Any:
            if name in held and name not in places:
                return held[name][sample]
            place, given = places.get(name, 0 * sample), self._values[name]
            if name not in self._made and name not in design.covariates.labelled:
                return given.to_numpy()[place]
            levels = self._levels[name]
            codes = place if given is levels else levels.get_indexer(given)[place]
            if name in self._made:
                return design.factors[name].level_values[codes]
            return design.covariates.labels(name, codes)

        values = {}
        for text in {text for term in terms for text in term.factors}:
            table = {name: grid(name) for name in self._variables_of(text)}
            factor = design.factors[text]
            values[text] = table[text] if text in self._made else factor.values(table, cells)
            if factor.has_labels and (values[text] < 0).any():
                raise ModelError(f"{factor.name!r} has no level at the values asked for.")
        own, matrix = np.zeros((cells, len(design.names) + 1)), design.fill(values, cells)
        for term, _, at in design.coded:
            own[:, at] = matrix[:, at] * (term in terms)
        own[:, -1] = design.offset(
            {t.factors[0]: values[t.factors[0]] for t in terms if t.is_offset}
        )
        return own

    def _weights(self, others: tuple[str, ...], average: Average | None) -> Floats:
        """Each combination of `others`, equally or by its share of the rows: (samples, cells)."""
        weights = np.ones([1, *(len(self._values[name]) for name in others)])
        factors = [name for name in others if name in self._levels]
        if self._weighting == "proportional" and factors:
            codes = np.array([self._observed(name) for name in factors])
            shape = [len(self._values[name]) for name in factors]
            cell = np.where((codes < 0).any(axis=0), -1, np.ravel_multi_index(codes, shape, "clip"))
            if average:
                counts = average(1.0 * (cell[:, None] == np.arange(math.prod(shape))))
            else:
                counts = np.bincount(cell[cell >= 0], minlength=math.prod(shape))[None]
            sizes = [len(self._values[name]) if name in factors else 1 for name in others]
            weights = weights * counts.reshape(-1, *sizes)
        weights = weights.reshape(len(weights), -1)
        return weights / weights.sum(axis=1, keepdims=True)

    def _observed(self, name: str) -> Ints:
        """Each row's place among a variable's values."""
        table = self._population.table
        if name not in self._made:
            return self._values[name].get_indexer(np.asarray(table[name]))
        codes = self._design.factors[name].values(table, self._population.rows).ravel().astype(int)
        return self._values[name].get_indexer(self._levels[name])[codes]


def _made_factors(design: Design, named: list[str]) -> list[str]:
    """The factors that the formula makes, and that no other variable of the grid settles."""
    expressions = {text: factor.expression for text, factor in design.factors.items()}
    settled = {*filter(pd.api.types.is_hashable, named)}
    for text, each in expressions.items():
        if design.factors[text].levels is not None and (each.tree is None or each.declares):
            settled.update(each.columns)
    # In I(t > 5):I(t - 5), the factor is one piece of a function of t.
    for term in design.terms.terms:
        numeric = [expressions[n] for n in term.factors if design.factors[n].levels is None]
        labelled = [expressions[n] for n in term.factors if design.factors[n].levels is not None]
        settled |= {n for a in numeric for b in labelled for n in a.columns if n in b.columns}
    return [
        text
        for text, each in expressions.items()
        if design.factors[text].levels is not None and settled.isdisjoint(each.columns)
    ]
