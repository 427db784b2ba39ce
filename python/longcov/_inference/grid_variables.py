"""What each of a formula's columns does in a table of means: vary, stay, or follow another."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._data.formula.algebra import Term
from longcov._data.formula.design import Design
from longcov._data.levels import code_levels, match_levels
from longcov._data.table import as_numbers, variable
from longcov._data.times import count_days
from longcov._errors import ModelError, first_few, unknown, warn
from longcov._inference.curves import Curve
from longcov._inference.population import Population
from longcov._inference.ready_made import Recipe
from longcov._types import Floats, Ints

_MOST_VALUES = 200


class GridVariables:
    """Factors take all their levels and covariates their mean, unless `at` says otherwise.

    The grid's *variables* are the formula's columns, and the factors that it makes of them, such
    as ``C(age > 50)``, which are averaged over as if they were columns. With counterfactual
    weights, variables that are not named keep the values that they have in each row. A column that
    was made from named ones is no variable: it follows them, and it follows a `slope`'s covariate.
    """

    def __init__(
        self,
        population: Population,
        keys: list[Any],
        weights: str,
        at: Mapping[Any, Any] | None,
        slope: Any = None,
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise ModelError(f"at must be a dict of columns and their values, not {at!r}.")
        design, at = population.design, at or {}
        self.population, self.design = population, design
        self.keys, self.weighting, self.slope = keys, weights, slope
        self.named = [*keys, *(name for name in at if name not in keys)]
        made = _made_factors(design, self.named) if weights != "counterfactual" else []
        for name in self.named if slope is None else [*self.named, slope]:
            if name not in (variables := [*design.terms.columns, *made]):
                raise ModelError(unknown("column of the formula", name, variables))
        if not keys or len(set(keys)) < len(keys):
            raise ModelError(f"factor and by must name different columns, not {keys}.")
        if weights == "counterfactual":  # Every subject is predicted at every visit.
            self.named += population.visit_factor(self.named)
        self.levels: dict[str, Any] = {n: design.factors[n].levels for n in made}
        self.levels |= design.covariates.levels
        for name in design.covariates.flags - set(at):
            self.levels[name] = pd.Index(np.unique(population.columns[name]))
        #: The values of each variable that is not held at its mean.
        self.values = {
            name: self._values_of(name, at)
            for name in variables
            if name in self.levels or name in self.named
        }
        self.recipes, self._doubts = self._followers()
        still = _made_factors(design, [*self.named, *self.recipes]) if self.recipes else made
        self.made = [text for text in made if text in still]
        for name in {*self.recipes, *made} - set(self.made):
            self.values.pop(name, None)
        #: The values of each key. Means run over their combinations, the last varying fastest.
        self.labels = {key: self.values[key] for key in keys}
        self.size = math.prod(map(len, self.labels.values()))
        if slope is not None:
            self._require_slope()

    def _require_slope(self) -> None:
        factors = self.design.factors.items()
        numeric = (self.variables_of(text) for text, each in factors if each.levels is None)
        if self.slope in self.levels or not any(self.slope in names for names in numeric):
            raise ModelError(
                f"The formula makes a factor of {self.slope!r}, so the mean has no slope in it.",
                "Compare its levels instead.",
            )
        if not np.ptp(self.span):
            raise ModelError(f"{self.slope!r} is constant, so the mean has no slope in it.")

    @cached_property
    def at_mean(self) -> dict[str, float]:
        """The covariates that are held at their mean, and that mean."""
        names = self.population.columns.keys() - self.values - self.recipes.keys()
        return {name: self.population.mean(name) for name in names}

    @cached_property
    def span(self) -> Floats:
        """The least and the greatest value of the slope's covariate."""
        values = self.population.columns[self.slope]
        return np.array([values.min(), values.max()], dtype=float)

    def warn_of_doubts(self, compared: list[str] | None = None) -> None:
        """Name the columns that might follow others, unless they cancel among those `compared`."""
        for name, parents in self._doubts.items():
            if compared is None or self.interacting(name).union(parents) & set(compared):
                warn(
                    f"In the data {name!r} follows from {first_few(parents)}, but these means do "
                    "not move it with them. If it was made from them, write that in the formula."
                    + " If not, give its value in at=."
                    * (not self.population.arms)
                )

    def _followers(self) -> tuple[dict[str, Recipe | Curve], dict[str, list[str]]]:
        """The columns that follow the named ones; and with their parents, those that might."""
        found, doubts = dict[str, Recipe | Curve](), dict[str, list[str]]()
        sloped = [] if self.slope is None or self.slope in self.named else [self.slope]
        for recipe in self.population.recipes([*self.named, *sloped]):
            if recipe.name in found or any(
                isinstance(found.get(name), Recipe) for name in recipe.parents
            ):
                continue
            levels = recipe.levels.items()
            is_seen = self.slope not in recipe.levels and all(
                name in self.values
                and (match_levels(name, self.values[name], own, False) >= 0).all()
                for name, own in levels
            )
            # What varies with the week alone, along no known curve, may be the weather.
            is_trend = not recipe.parents[1:] and any(
                len(own) > 2 and not self.population.is_factor(name) for name, own in levels
            )
            is_parent = any(recipe.name in each.parents for each in found.values())
            if is_seen and not (is_trend or is_parent or recipe.is_ambiguous):
                found[recipe.name] = recipe
            else:
                doubts.setdefault(recipe.name, recipe.parents)
        return found, {name: own for name, own in doubts.items() if name not in found}

    def variables_of(self, text: str) -> list[str]:
        """The variables that one of the design's factors reads."""
        if text in self.made:
            return [text]
        return self._roots(self.design.factors[text].expression.columns)

    def _roots(self, names: Iterable[str]) -> list[str]:
        """The variables from which columns follow."""
        recipes = self.recipes
        return [
            n for x in names for n in (self._roots(recipes[x].parents) if x in recipes else [x])
        ]

    @cached_property
    def terms(self) -> list[tuple[Term, set[str]]]:
        """The mean's terms, each with the variables that it reads."""
        reads = {text: self.variables_of(text) for text in self.design.factors}
        terms = self.design.terms.terms
        return [(term, {name for text in term.factors for name in reads[text]}) for term in terms]

    def interacting(self, name: str) -> set[str]:
        """The variables that share a term with one."""
        return set().union(*(own for _, own in self.terms if name in own))

    def _values_of(self, name: str, at: Mapping[str, Any]) -> pd.Index:
        if name in at:
            values = list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]]
            if name in self.design.covariates.labelled and len(values) == 1:
                # The usual case, one visit, costs less than a table made to hold it.
                labels = self.levels[name].tolist()
                if isinstance(values[0], str) and values[0] in labels:
                    return self.levels[name].take([labels.index(values[0])])
            given = variable(pd.DataFrame({name: values}), name)
            if (
                not len(given)
                or given.missing().any()
                or given.series().isin([np.inf, -np.inf]).any()
            ):
                raise ModelError(
                    f"at[{name!r}] needs at least one value, and none missing or infinite."
                )
            if name in self.levels:
                return self.levels[name][match_levels(name, given, self.levels[name])].unique()
            if given.dtype.kind in "mM":
                origin = self.design.covariates.origins.get(name)
                return pd.Index(count_days(given, origin)).unique()
            numbers = given.values if given.dtype == bool else as_numbers(given, "column")
            return pd.Index(numbers).unique()
        if name in self.levels:
            levels = self.levels[name]
            return self.population.in_time_order(name, levels) if name in self.keys else levels
        distinct = pd.Index(np.unique(self.population.columns[name]))
        if len(distinct) > _MOST_VALUES:
            raise ModelError(
                f"{name!r} has more than {_MOST_VALUES} distinct values. Choose some, as in "
                f"at={{{name!r}: [{distinct[0]:g}, {distinct[-1]:g}]}}."
            )
        return distinct

    def observed(self, name: str) -> Ints:
        """Each row's place among a variable's values, or −1."""
        if name in self.made:
            return self.values[name].get_indexer(self.levels[name])[
                self.population.factor_codes(name)
            ]
        codes, levels = code_levels(self.population.columns[name])
        return self.values[name].get_indexer(levels)[codes]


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
