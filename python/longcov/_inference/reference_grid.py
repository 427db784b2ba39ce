"""The rows of the design whose values are marginal means."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.design import refuse_unseen
from longcov._data.table import as_numbers, column
from longcov._data.times import count_days
from longcov._errors import ModelError, check_choice, unknown
from longcov._likelihood.problem import Problem
from longcov._types import Floats

_MOST_VALUES = 200
_MOST_CELLS = 50_000_000


class ReferenceGrid:
    """Factors take all their levels and covariates their mean, unless `at` says otherwise."""

    def __init__(
        self, problem: Problem, keys: list[str], weights: str, at: Mapping[str, Any] | None
    ) -> None:
        panel = problem.panel
        if panel.design is None:
            raise ModelError("Marginal means need a model made from a formula.")
        check_choice("weights", weights, ("equal", "proportional"))
        if not isinstance(at, Mapping | None):
            raise ModelError(f"at must be a dict of columns and their values, not {at!r}.")
        for name in [*keys, *(at or {})]:
            if name not in list(panel.covariates):
                raise ModelError(unknown("column of the formula", name, panel.covariates))
        if not keys or len(set(keys)) < len(keys):
            raise ModelError(f"factor and by must name different columns, not {keys}.")
        if weights == "proportional":
            problem.all_rows("weights='proportional'")
        self._panel, self._design, self._means = panel, panel.design, problem.covariate_means()
        self._keys, self._proportional = keys, weights == "proportional"
        self._values = {name: self._values_of(name, at or {}) for name in panel.covariates}
        #: A label for each mean; the last key varies fastest.
        self.index = pd.MultiIndex.from_product([self._values[key] for key in keys], names=keys)

    def rows(self) -> Floats:
        """Return a row over the design's columns for each label in `index`."""
        design = self._design
        rows = np.empty((len(self.index), len(design.names)))
        # Each term is averaged over its own factors alone, so that many factors make no vast grid.
        averages: dict[tuple[str, ...], Floats] = {}
        for term, at in design.spec.term_slices.items():
            read = {name for each in term.factors for name in design.terms.reads.get(each.expr, ())}
            others = tuple(sorted(n for n in read - set(self._keys) if len(self._values[n]) > 1))
            if others not in averages:
                averages[others] = self._average(others)
            rows[:, at] = averages[others][:, at]
        return rows

    def _values_of(self, name: str, at: Mapping[str, Any]) -> pd.Index:
        design, observed = self._design, self._panel.covariates[name]
        if name in at:
            values = list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]]
            given = column(pd.DataFrame({name: values}), name)
            if not len(given) or given.isna().any():
                raise ModelError(f"at[{name!r}] needs at least one value, and none missing.")
            if name in design.levels:
                refuse_unseen(name, given, design.levels[name])
                return pd.Index(values).unique()
            if given.dtype.kind in "mM":
                return pd.Index(count_days(given, design.origins.get(name))).unique()
            return pd.Index(as_numbers(given, "column")).unique()
        if name in design.levels:
            return design.levels[name]
        if name not in self._keys:
            return pd.Index([self._means[name]])
        distinct = pd.Index(np.unique(observed))
        if len(distinct) > _MOST_VALUES:
            raise ModelError(
                f"{name!r} has more than {_MOST_VALUES} distinct values. Choose some, as in "
                f"at={{{name!r}: [{distinct[0]:g}, {distinct[-1]:g}]}}."
            )
        return distinct

    def _average(self, others: tuple[str, ...]) -> Floats:
        varied = [*self._keys, *others]
        cells = math.prod(len(self._values[name]) for name in varied)
        if cells * len(self._design.names) > _MOST_CELLS:
            raise ModelError(
                f"These means would need a grid of {cells:,} rows. Narrow it with at=."
            )
        product = pd.MultiIndex.from_product([self._values[name] for name in varied], names=varied)
        grid = {name: values[:1].repeat(cells) for name, values in self._values.items()}
        grid |= {name: product.get_level_values(name) for name in varied}
        matrix = self._design.matrix(pd.DataFrame(grid))
        return self._weights(others) @ matrix.reshape(len(self.index), cells // len(self.index), -1)

    def _weights(self, others: tuple[str, ...]) -> Floats:
        """The weight of each combination of `others`: equal, or its share of the rows."""
        weights = np.ones([len(self._values[name]) for name in others])
        factors = [name for name in others if name in self._design.levels]
        if self._proportional and factors:
            codes = np.array(
                [
                    self._values[name].get_indexer(np.asarray(self._panel.covariates[name]))
                    for name in factors
                ]
            )
            counts = np.zeros([len(self._values[name]) for name in factors])
            np.add.at(counts, tuple(codes[:, (codes >= 0).all(axis=0)]), 1)
            weights *= np.expand_dims(
                counts, [j for j, name in enumerate(others) if name not in factors]
            )
        return weights.ravel() / weights.sum()
