"""The rows over which means are averaged, and what they show of how the factors are related."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._dask.remote import RemoteProblem
from longcov._data.formula.design import Design
from longcov._data.levels import code_levels
from longcov._inference.curves import Curve, curves
from longcov._inference.ready_made import Recipe, recipes
from longcov._likelihood.problem import Problem
from longcov._links import IDENTITY
from longcov._types import Floats, Ints


class Nest(NamedTuple):
    """Factors of which some lie within others, as sites do in regions."""

    names: list[Any]
    #: The factors that lie within another.
    inner: set[Any]
    #: A row of each cell that occurs, and its weight. Levels share their parent's equally.
    rows: Ints
    weights: Floats
    #: Each cell's level of each factor: (cells, names).
    codes: Ints

    def differences(self, varied: Collection[Any]) -> Floats:
        """Rows over the cells that compare some factors' levels, and average over the others.

        An inner factor's levels are compared within its parents. A cell that is needed, and does
        not occur, gives NaN.
        """
        own = [j for j, name in enumerate(self.names) if name in varied]
        if self.inner.intersection(varied):
            groups, group = np.unique(self.codes[:, : own[-1] + 1], axis=0, return_inverse=True)
            differences = np.diff(np.eye(len(groups)), axis=0)
            differences = differences[~np.diff(groups[:, :-1], axis=0).any(axis=1)]
        else:
            group, differences = np.zeros(len(self.rows), dtype=int), np.ones((1, 1))
            for j in own:
                unit = np.eye(self.codes[:, j].max() + 1)
                group = group * len(unit) + self.codes[:, j]
                differences = np.kron(differences, unit[1:] - unit[0])
        means = (np.arange(differences.shape[1])[:, None] == group.ravel()) * self.weights
        with np.errstate(invalid="ignore"):
            return differences @ (means / means.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that a design was built from. A fit on Dask has a subsample of them."""

    design: Design
    #: The formula's columns, and each row's subject.
    columns: Mapping[str, Any]
    subject: Ints
    #: Gives the mean of a column, over all the rows.
    mean: Callable[[str], float]
    #: Each row's place among the caller's, if they were sorted.
    order: Ints | None = None
    #: Each row's time, if that is one number, and whether a subject's rows are in its order.
    time: Floats | None = None
    is_ordered: bool = False
    #: Columns of randomised arms: factors even if they hold numbers, with none nested in them.
    arms: Collection[Any] = ()
    #: Whether the offset is an exposure, as under a link. Means then compare rates, so its own
    #: columns neither follow nor lead others, though each period may have its length.
    has_exposure: bool = False
    _recipes: dict[tuple[Any, ...], list[Recipe | Curve]] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, design: Design) -> Population:
        panel = problem.subsample if isinstance(problem, RemoteProblem) else problem.panel
        time = panel.time[:, 0] if panel.time.shape[1] == 1 else None
        rows = panel.covariates, panel.subject_of_row, problem.covariate_mean, panel.permutation
        has_link = problem.model.link != IDENTITY
        return cls(design, *rows, time, panel.axis.ordered, has_exposure=has_link)

    @cached_property
    def table(self) -> Mapping[str, Any]:
        """The columns in the caller's order, in which alone a factor such as a rank is known."""
        rows = slice(None) if self.order is None else np.argsort(self.order)
        return {name: values[rows] for name, values in self.columns.items()}

    def factor_codes(self, text: str) -> Ints:
        """Each row's level of one of the design's factors."""
        codes = self.design.factors[text].values(self.table, len(self.subject)).ravel().astype(int)
        return codes if self.order is None else codes[self.order]

    def is_factor(self, name: Any) -> bool:
        covariates = self.design.covariates
        return name in covariates.levels or name in covariates.flags or name in self.arms

    def recipes(self, named: Iterable[Any]) -> list[Recipe | Curve]:
        """The ways in which other columns follow from those `named`."""
        if (key := tuple(name for name in named if name in self.columns)) not in self._recipes:
            names = list(self.columns) if len(key) < len(self.columns) else []
            factors = [name for name in key if name in names and self.has_levels(name)]
            if len(factors) < len(key):  # A named covariate may be what a factor multiplies.
                factors += [name for name in names if name not in key and self.has_levels(name)]
            found = recipes(self.columns, factors, self.design.covariates.times, self.subject)
            numbers = {name: self.columns[name] for name in names if not self.is_factor(name)}
            own: list[Recipe | Curve] = [*curves(numbers, [x for x in key if x in numbers])]
            self._recipes[key] = own + [
                each
                for each in (found if factors else ())
                if each.name not in key
                and set(each.parents) & set(key)
                and not self._confounds(each)
                and not self._is_backwards(each)
            ]
            if self.has_exposure:
                terms = (term for term in self.design.terms.terms if not term.is_offset)
                read = set().union(*map(self.design.columns_of, terms))
                self._recipes[key] = [x for x in self._recipes[key] if read >= {x.name, *x.parents}]
        return self._recipes[key]

    def _confounds(self, recipe: Recipe) -> bool:
        """Whether a column takes its parent's main effect, other than by grouping its levels."""
        terms = [
            self.design.columns_of(term) for term in self.design.terms.terms if not term.is_offset
        ]
        (parent, *others), levels = recipe.parents, self.design.covariates.levels
        is_grouping = len(levels.get(recipe.name, recipe.examples)) < len(recipe.examples)
        is_factor = self.is_factor(parent) or len(recipe.examples) == 2
        is_main = {recipe.name} in terms and {parent} in terms
        return is_main and is_factor and not (others or is_grouping)

    def _is_backwards(self, recipe: Recipe) -> bool:
        """Whether it reads a crossover's design backwards.

        There the sequence and the period give the treatment. The treatment and either of those may
        also give the other, which was not made from them.
        """

        def is_own(name: Any) -> bool:
            return _settles(self.subject, code_levels(self.columns[name])[0])

        is_swap = self.is_factor(recipe.covariate) and recipe.is_ambiguous and np.all(recipe.slopes)
        sequence = recipe.covariate if is_swap else recipe.name
        return is_own(sequence) and not all(map(is_own, recipe.levels))

    def has_levels(self, name: Any) -> bool:
        """Whether it is a factor, or subjects share its values as they do a dose or a week."""
        if self.is_factor(name):
            return True
        codes, levels = pd.factorize(self.columns[name])
        return len(pd.unique(self.subject * len(levels) + codes)) >= 2 * len(levels)

    def visit_factor(self, named: list[Any]) -> list[Any]:
        """The finest factor that the time settles, unless a column that it settles is `named`."""
        if self.time is None:
            return []
        times = pd.factorize(self.time)[0]
        names = (name for name in self.columns if self.is_factor(name) or name in named)
        codes = {name: code_levels(self.columns[name])[0] for name in names}
        found = [
            n for n, x in codes.items() if _settles(times, x) and not _settles(self.subject, x)
        ]
        return [] if set(found) & set(named) else sorted(found, key=lambda n: codes[n].max())[-1:]

    def in_time_order(self, name: str, levels: pd.Index) -> pd.Index:
        """Sort labels that name visits by their time, if their order is merely the alphabet's."""
        covariates = self.design.covariates
        is_free = name in covariates.labelled - covariates.ordered
        if self.time is None or not (self.is_ordered and is_free):
            return levels
        codes, labels = self.columns[name].values, levels.tolist()
        is_repeated = (self.subject[1:20] == self.subject[:-1][:19]) & (np.diff(codes[:20]) == 0)
        if is_repeated.any() or labels != sorted(labels, key=str):  # As an arm is, at once.
            return levels
        counts = np.maximum(np.bincount(codes, None, len(levels)), 1)
        order = (np.bincount(codes, self.time, len(levels)) / counts).argsort(kind="stable")
        if order.tolist() == list(range(len(order))):
            return levels
        rises = (np.diff(np.argsort(order)[codes]) > 0)[self.subject[1:] == self.subject[:-1]]
        return levels[order] if len(rises) and rises.all() else levels

    @cached_property
    def nests(self) -> list[Nest]:
        """Those among the formula's columns."""
        names = [name for name in self.columns if self.is_factor(name) and name not in self.arms]
        terms = [self.design.columns_of(term) for term in self.design.terms.terms]
        return self._nests({name: code_levels(self.columns[name])[0] for name in names}, terms)

    def factor_nests(self) -> list[Nest]:
        """Those among the design's factors."""
        names = [text for text, each in self.design.factors.items() if each.levels is not None]
        codes = {text: self.factor_codes(text) for text in names}
        return self._nests(codes, [set(term.factors) for term in self.design.terms.terms])

    def _nests(self, codes: dict[Any, Ints], terms: list[set[str]]) -> list[Nest]:
        """One factor lies within another if it settles that one, or the formula says so."""
        parents: dict[Any, set[Any]] = {name: set() for name in codes}
        counts = {name: np.count_nonzero(np.bincount(each)) for name, each in codes.items()}
        for a, b in itertools.permutations([n for n in codes if counts[n] > 1], 2):
            is_said = {a in term for term in terms if b in term} == {True}
            # Where labels recur, as sites 1 and 2 may in each region, only the formula tells.
            is_said = is_said and any(a in term and b not in term for term in terms)
            is_said = is_said and all(_settles(self.subject, codes[each]) for each in (a, b))
            is_finer = counts[b] > counts[a] and _settles(codes[b], codes[a])
            if is_finer or (is_said and not _settles(codes[a], codes[b])):
                parents[b].add(a)
        families: list[set[Any]] = []
        for own in ({name, *above} for name, above in parents.items() if above):
            joined = own.union(*(each for each in families if each & own))
            families = [*(each for each in families if not each & own), joined]
        found = []
        for family in families:
            names = sorted(family, key=lambda name: (len(parents[name]), str(name)))
            cells = pd.DataFrame({j: codes[name] for j, name in enumerate(names)}).drop_duplicates()
            weights = np.full(len(cells), 1 / cells[0].nunique())
            for j in range(1, len(names)):
                weights /= cells.groupby(list(range(j)))[j].transform("nunique").to_numpy()
            inner = {name for name in names if parents[name]}
            found.append(Nest(names, inner, cells.index.to_numpy(), weights, cells.to_numpy()))
        return found


def _settles(first: Ints, second: Ints) -> bool:
    """Whether rows that agree in the first codes agree in the second."""
    example = np.empty(int(first.max()) + 1, dtype=second.dtype)
    for rows in (slice(None, None, 1 + len(first) // 500), slice(None)):  # Most fail on a few.
        example.put(first[rows], second[rows])
        if np.count_nonzero(example.take(first[rows]) != second[rows]):
            return False
    return True
