"""The rows of the design whose values are marginal means."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from longcov._data.formula.algebra import Term
from longcov._data.formula.design import Design
from longcov._data.levels import code_levels, match_levels
from longcov._data.table import as_numbers, variable
from longcov._data.times import count_days
from longcov._errors import ModelError, first_few, unknown, warn
from longcov._inference.curves import Curve
from longcov._inference.population import Nest, Population
from longcov._inference.ready_made import Recipe
from longcov._types import Floats, Ints

WEIGHTS = ("counterfactual", "equal", "proportional")
_MOST_VALUES = 200
_MOST_CELLS = 50_000_000


#: Averages values within each sample: (a population's rows, …) to (samples, …).
Average: TypeAlias = Callable[[Floats], Floats]


class ReferenceGrid:
    """Factors take all their levels and covariates their mean, unless `at` says otherwise.

    The grid's *variables* are the formula's columns, and the factors that it makes of them, such
    as ``C(age > 50)``, which are averaged over as if they were columns. With counterfactual
    weights, variables that are not named keep the values that they have in each row. A column that
    was made from named ones is no variable: it follows them.
    """

    def __init__(
        self, population: Population, keys: list[Any], weights: str, at: Mapping[Any, Any] | None
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise ModelError(f"at must be a dict of columns and their values, not {at!r}.")
        design, at = population.design, at or {}
        self._population, self._design = population, design
        self._keys, self._weighting = keys, weights
        self._named = [*keys, *(name for name in at if name not in keys)]
        made = _made_factors(design, self._named) if weights != "counterfactual" else []
        for name in self._named:
            if name not in (variables := [*design.terms.columns, *made]):
                raise ModelError(unknown("column of the formula", name, variables))
        if not keys or len(set(keys)) < len(keys):
            raise ModelError(f"factor and by must name different columns, not {keys}.")
        self._levels: dict[str, Any] = {n: design.factors[n].levels for n in made}
        self._levels |= design.covariates.levels
        for name in design.covariates.flags - set(at):
            self._levels[name] = pd.Index(np.unique(population.columns[name]))
        #: The values of each variable that is not held at its mean.
        self._values = {
            name: self._values_of(name, at)
            for name in variables
            if name in self._levels or name in self._named
        }
        self._recipes, self._doubts = self._followers()
        still = _made_factors(design, [*self._named, *self._recipes]) if self._recipes else made
        self._made = [text for text in made if text in still]
        for name in {*self._recipes, *made} - set(self._made):
            self._values.pop(name, None)
        #: The values of each key. Means run over their combinations, the last varying fastest.
        self.labels = {key: self._values[key] for key in keys}
        self._shape(keys)

    def rows(self, compared: list[str] | None = None, average: Average | None = None) -> Floats:
        """Return each mean's row of the design, and then its offset: (samples, means, columns + 1).

        If some keys are `compared`, the terms that cancel in their differences may be left at 0.
        Without `average`, the one sample is the population.
        """
        design, means = self._design, math.prod(map(len, self.labels.values()))
        for name, parents in self._doubts.items():
            if compared is None or self._interacting(name).union(parents) & set(compared):
                warn(
                    f"In the data {name!r} follows from {first_few(parents)}, but these means do "
                    "not move it with them. If it was made from them, write that in the formula."
                    + " If not, give its value in at=."
                    * (not self._population.arms)
                )
        if self._weighting == "counterfactual":
            return average(self._each_row) if average else self._each_row.mean(0, keepdims=True)
        # Each term is averaged over its own factors alone, so that many factors make no vast grid.
        linked = set(compared or ())
        linked = linked.union(*(nest.names for nest in self._nests if linked & set(nest.names)))
        by_variables: dict[tuple[str, ...], list[Term]] = {}
        for term in design.terms.terms:
            read = {name for text in term.factors for name in self._variables_of(text)}
            if compared is None or read & linked:
                varied = (n for n in self._values if n in read - set(self._keys))
                others = tuple(name for name in varied if len(self._values[name]) > 1)
                by_variables.setdefault(others, []).append(term)
        columns, mean = self._population.columns, self._population.mean
        held = {
            name: average(columns[name]) if average else np.array([mean(name)])
            for name in columns.keys() - self._values - self._recipes.keys()
        }
        samples = max(map(len, held.values()), default=1)
        total = np.zeros((1, means, len(design.names) + 1))
        for variables, terms in by_variables.items():
            own = self._matrix([*self._keys, *variables], held, samples, terms)
            weights = self._weights(variables, average)[:, :, None]
            total = total + (weights @ own.reshape(samples, means, -1, own.shape[1]))[:, :, 0]
        return total

    @cached_property
    def _each_row(self) -> Floats:
        """Each row of the population, had it each mean's values: (rows, means, columns + 1)."""
        rows, means = len(self._population.subject), math.prod(map(len, self.labels.values()))
        own = self._matrix(self._named, self._population.table, rows, self._design.terms.terms)
        return own.reshape(rows, means, -1, own.shape[1]).mean(axis=2)

    def _followers(self) -> tuple[dict[str, Recipe | Curve], dict[str, list[str]]]:
        """The columns that follow the named ones; and with their parents, those that might."""
        found, doubts = dict[str, Recipe | Curve](), dict[str, list[str]]()
        for recipe in self._population.recipes(self._named):
            if recipe.name in found or any(
                isinstance(found.get(name), Recipe) for name in recipe.parents
            ):
                continue
            levels = recipe.levels.items()
            is_seen = all(
                name in self._values
                and (match_levels(name, self._values[name], own, False) >= 0).all()
                for name, own in levels
            )
            # What varies with the week alone, along no known curve, may be the weather.
            is_trend = not recipe.parents[1:] and any(
                len(own) > 2 and not self._population.is_factor(name) for name, own in levels
            )
            is_parent = any(recipe.name in each.parents for each in found.values())
            if is_seen and not (is_trend or is_parent or recipe.is_ambiguous):
                found[recipe.name] = recipe
            else:
                doubts.setdefault(recipe.name, recipe.parents)
        return found, {name: own for name, own in doubts.items() if name not in found}

    @cached_property
    def _nests(self) -> list[Nest]:
        """Those in which an inner factor is averaged over."""
        averaged = self._values.keys() - self._named | {
            n for n in self._named if n not in self._keys and len(self._values[n]) > 1
        }
        return [nest for nest in self._population.nests if nest.inner & averaged]

    def _variables_of(self, text: str) -> list[str]:
        if text in self._made:
            return [text]
        return self._roots(self._design.factors[text].expression.columns)

    def _roots(self, names: Iterable[str]) -> list[str]:
        """The variables from which columns follow."""
        recipes = self._recipes
        return [
            n for x in names for n in (self._roots(recipes[x].parents) if x in recipes else [x])
        ]

    def _interacting(self, name: str) -> set[str]:
        """The variables that share a term with one."""
        terms = self._design.terms.terms
        read = ({n for text in term.factors for n in self._variables_of(text)} for term in terms)
        return set().union(*(own for own in read if name in own))

    def _values_of(self, name: str, at: Mapping[str, Any]) -> pd.Index:
        if name in at:
            values = list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]]
            given = variable(pd.DataFrame({name: values}), name)
            if (
                not len(given)
                or given.missing().any()
                or given.series().isin([np.inf, -np.inf]).any()
            ):
                raise ModelError(
                    f"at[{name!r}] needs at least one value, and none missing or infinite."
                )
            if name in self._levels:
                return self._levels[name][match_levels(name, given, self._levels[name])].unique()
            if given.dtype.kind in "mM":
                origin = self._design.covariates.origins.get(name)
                return pd.Index(count_days(given, origin)).unique()
            numbers = given.values if given.dtype == bool else as_numbers(given, "column")
            return pd.Index(numbers).unique()
        if name in self._levels:
            levels = self._levels[name]
            return self._population.in_time_order(name, levels) if name in self._keys else levels
        distinct = pd.Index(np.unique(self._population.columns[name]))
        if len(distinct) > _MOST_VALUES:
            raise ModelError(
                f"{name!r} has more than {_MOST_VALUES} distinct values. Choose some, as in "
                f"at={{{name!r}: [{distinct[0]:g}, {distinct[-1]:g}]}}."
            )
        return distinct

    def _shape(self, varied: list[str]) -> list[int]:
        """The number of values of each variable, unless their combinations are too many."""
        shape = [len(self._values[name]) for name in varied]
        if (cells := math.prod(shape)) * len(self._design.names) > _MOST_CELLS:
            raise ModelError(
                f"These means would need a grid of {cells:,} rows. Narrow it with at=."
            )
        return shape

    def _matrix(
        self, varied: list[str], held: Mapping[str, Any], samples: int, terms: list[Term]
    ) -> Floats:
        """The terms' columns and offset, for each sample and each combination of `varied`.

        `held` has some other variables' value in each sample.
        """
        design, shape = self._design, self._shape(varied)
        sample, *each = np.indices([samples, *shape]).reshape(1 + len(shape), -1)
        places, cells = dict(zip(varied, each, strict=True)), len(sample)

        def grid(name: str) -> Any:
            if recipe := self._recipes.get(name):
                return recipe({each: grid(each) for each in recipe.parents})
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
            factor = design.factors[text]
            names = [text] if text in self._made else factor.expression.columns
            table = {name: grid(name) for name in names}
            values[text] = table[text] if text in self._made else factor.values(table, cells)
            if factor.has_labels and (values[text] < 0).any():
                raise ModelError(f"{factor.name!r} has no level at the values asked for.")
        own, matrix = np.zeros((cells, len(design.names) + 1)), design.fill(values, cells)
        for term, _, at in design.coded:
            if term in terms:
                own[:, at] = matrix[:, at]
        own[:, -1] = design.offset(
            {t.factors[0]: values[t.factors[0]] for t in terms if t.is_offset}
        )
        return own

    def _weights(self, others: tuple[str, ...], average: Average | None) -> Floats:
        """The weight of each combination of `others` in each mean: (samples, means, cells)."""
        axes = [*self._keys, *others]
        weights = np.ones([1, *(len(self._values[name]) for name in axes)])
        for names, rows, shares in self._strata:
            if not (own := [name for name in axes if name in names]):
                continue
            # Rows outside `at` count in no term, so that all terms are averaged alike.
            codes = {name: self._observed(name)[rows] for name in names}
            is_in = np.min(list(codes.values()), axis=0) >= 0
            shape = [len(self._values[name]) for name in own]
            cell = np.ravel_multi_index([codes[name] for name in own], shape, "clip")
            if average and shares is None:
                counts = average(is_in[:, None] * (cell[:, None] == np.arange(math.prod(shape))))
            else:
                counts = np.bincount(
                    cell, is_in * (1 if shares is None else shares), math.prod(shape)
                )
            weights = weights * counts.reshape(
                -1, *(len(self._values[n]) if n in own else 1 for n in axes)
            )
        weights = weights.reshape(len(weights), math.prod(map(len, self.labels.values())), -1)
        with np.errstate(invalid="ignore"):  # A mean with no row to stand on is not estimable.
            return weights / weights.sum(axis=2, keepdims=True)

    @cached_property
    def _strata(self) -> list[tuple[list[str], Ints | slice, Floats | None]]:
        """Factors whose levels weigh unequally, with the rows that weigh them, and how much."""
        nests = [([n for n in each.names if n in self._values], each) for each in self._nests]
        if self._weighting == "equal":
            return [(names, each.rows, each.weights) for names, each in nests]
        # Only the factors that are nested with a named one are weighed within its levels.
        within = [names for names, each in nests if set(each.names) & set(self._named)]
        apart = {*self._keys, *(name for names in within for name in names)}
        rest = [n for n in self._levels if n not in apart and len(self._values.get(n, ())) > 1]
        return [(names, slice(None), None) for names in [*within, rest]]

    def _observed(self, name: str) -> Ints:
        """Each row's place among a variable's values, or −1."""
        if name in self._made:
            return self._values[name].get_indexer(self._levels[name])[
                self._population.factor_codes(name)
            ]
        codes, levels = code_levels(self._population.columns[name])
        return self._values[name].get_indexer(levels)[codes]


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
