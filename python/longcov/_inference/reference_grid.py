"""The rows of the design whose values are marginal means."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from longcov._caching import cached_property
from longcov._data.formula.algebra import Term
from longcov._errors import ModelError, first_few
from longcov._inference.grid_variables import GridVariables
from longcov._inference.population import Nest
from longcov._types import Floats, Ints

WEIGHTS = ("counterfactual", "equal", "proportional")
_MOST_CELLS, _AT_ONCE = 50_000_000, 2_000_000


#: Averages values within each sample: (a population's rows, …) to (samples, …).
Average: TypeAlias = Callable[[Floats], Floats]
#: How much to take of a row of the design, 1 or 0, and of its derivative in the slope's covariate.
Mix: TypeAlias = tuple[float, float]


class ReferenceGrid(GridVariables):
    """Averages the design over the variables that are not keys."""

    def rows(
        self, compared: list[str] | None = None, average: Average | None = None, mix: Mix = (1, 0)
    ) -> Floats:
        """Return each mean's row of the design, and then its offset: (samples, means, columns + 1).

        If some keys are `compared`, the terms that cancel in their differences may be left at 0.
        Without `average`, the one sample is the population. Counterfactual weights need it.
        """
        design, means = self.design, math.prod(self._shape(self.keys))
        if self.weighting == "counterfactual":
            assert average is not None
            return average(self._own_rows)
        # Each term is averaged over its own factors alone, so that many factors make no vast grid.
        linked = set(compared or ())
        linked = linked.union(*(nest.names for nest in self._nests if linked & set(nest.names)))
        by_variables: dict[tuple[str, ...], list[Term]] = {}
        for term, read in self.terms:
            if compared is None or read & linked:
                varied = (n for n in self.values if n in read - set(self.keys))
                others = tuple(name for name in varied if len(self.values[name]) > 1)
                by_variables.setdefault(others, []).append(term)
        held = {
            name: average(self.population.columns[name]) if average else np.array([mean])
            for name, mean in self.at_mean.items()
        }
        samples = max(map(len, held.values()), default=1)
        total = np.zeros((1, means, len(design.names) + 1))
        for variables, terms in by_variables.items():
            own = self._matrix([*self.keys, *variables], held, samples, terms, mix)
            weights = self._weights(variables, average)[:, :, None]
            total = total + (weights @ own.reshape(samples, means, -1, own.shape[1]))[:, :, 0]
        return total

    def each_row(self, table: Mapping[str, Any], rows: int, mix: Mix) -> Iterator[Floats]:
        """Yield a few of a table's rows at a time, had they each mean's values.

        The axes are (rows, means, values of `at` that a mean averages over, columns + 1).
        """
        numbers = math.prod(self._shape(self.named)) * (len(self.design.names) + 1)
        for first in range(0, rows, step := max(_AT_ONCE // numbers, 1)):
            part = {name: values[first : first + step] for name, values in table.items()}
            count = min(step, rows - first)
            own = self._matrix(self.named, part, count, self.design.terms.terms, mix)
            yield own.reshape(count, self.size, -1, own.shape[1])

    @cached_property
    def _own_rows(self) -> Floats:
        each = self.each_row(self.population.table, len(self.population.subject), (1, 0))
        return np.concatenate([rows.mean(axis=2) for rows in each])

    def settled_factors(self) -> dict[str, Floats]:
        """The values, in each cell of the keys, of the design's factors that read nothing else."""
        reads = {text: set(self.variables_of(text)) for text in self.design.factors}
        for text, names in reads.items():
            if names & set(self.keys) and names - set(self.keys):
                raise ModelError(
                    f"{text!r} is made from {first_few(sorted(names))}, so one of them cannot be "
                    "held alone.",
                    "Write it in the formula as an interaction.",
                )
        texts = [text for text, names in reads.items() if names & set(self.keys)]
        return self._factor_values(texts, self._cells(self.keys, {}, 1), self.size)

    @cached_property
    def _nests(self) -> list[Nest]:
        """Those in which an inner factor is averaged over."""
        averaged = self.values.keys() - self.named | {
            n for n in self.named if n not in self.keys and len(self.values[n]) > 1
        }
        return [nest for nest in self.population.nests if nest.inner & averaged]

    def _shape(self, varied: list[str]) -> list[int]:
        """The number of values of each variable, unless their combinations are too many."""
        shape = [len(self.values[name]) for name in varied]
        if (cells := math.prod(shape)) * len(self.design.names) > _MOST_CELLS:
            raise ModelError(
                f"These means would need a grid of {cells:,} rows. Narrow it with at=."
            )
        return shape

    def _matrix(
        self, varied: list[str], held: Mapping[str, Any], samples: int, terms: list[Term], mix: Mix
    ) -> Floats:
        """The terms' columns and offset, for each sample and each combination of `varied`.

        `held` has some other variables' value in each sample.
        """
        design, column = self.design, self._cells(varied, held, samples)
        texts = {text for term in terms for text in term.factors}
        cells = samples * math.prod(self._shape(varied))

        def matrix(moved: Floats | None = None) -> Floats:
            values = self._factor_values(texts, partial(column, moved=moved), cells)
            own, filled = np.zeros((cells, len(design.names) + 1)), design.fill(values, cells)
            for term, _, at in design.coded:
                if term in terms:
                    own[:, at] = filled[:, at]
            own[:, -1] = design.offset(
                {text: values[text] for t in terms if t.is_offset for text in t.factors}
            )
            return own

        if not mix[1]:
            return matrix()
        slopes = mix[1] * _derivative(matrix, np.asarray(column(self.slope), float), self.span)
        return slopes + matrix() if mix[0] else slopes

    def _cells(
        self, varied: list[str], held: Mapping[str, Any], samples: int
    ) -> Callable[..., Any]:
        """Return what gives a column in every cell; the slope's covariate may be `moved`."""
        design = self.design
        sample, *each = np.indices([samples, *self._shape(varied)]).reshape(1 + len(varied), -1)
        places = dict(zip(varied, each, strict=True))

        def column(name: str, moved: Floats | None = None) -> Any:
            if moved is not None and name == self.slope:
                return moved
            if recipe := self.recipes.get(name):
                return recipe({each: column(each, moved) for each in recipe.parents})
            if name in held and name not in places:
                return held[name][sample]
            place, given = places.get(name, 0 * sample), self.values[name]
            if name not in self.made and name not in design.covariates.labelled:
                return given.to_numpy()[place]
            levels = self.levels[name]
            codes = place if given is levels else levels.get_indexer(given)[place]
            if name in self.made:
                return design.factors[name].level_values[codes]
            return design.covariates.labels(name, codes)

        return column

    def _factor_values(
        self, texts: Iterable[str], column: Callable[[str], Any], cells: int
    ) -> dict[str, Floats]:
        values = {}
        for text in texts:
            factor = self.design.factors[text]
            names = [text] if text in self.made else factor.expression.columns
            table = {name: column(name) for name in names}
            values[text] = table[text] if text in self.made else factor.values(table, cells)
            if factor.has_labels and (values[text] < 0).any():
                raise ModelError(f"{factor.name!r} has no level at the values asked for.")
        return values

    def _weights(self, others: tuple[str, ...], average: Average | None) -> Floats:
        """The weight of each combination of `others` in each mean: (samples, means, cells)."""
        axes = [*self.keys, *others]
        weights = np.ones([1, *(len(self.values[name]) for name in axes)])
        for names, rows, shares in self._strata:
            if not (own := [name for name in axes if name in names]):
                continue
            # Rows outside `at` count in no term, so that all terms are averaged alike.
            codes = {name: self.observed(name)[rows] for name in names}
            is_in = np.min(list(codes.values()), axis=0) >= 0
            shape = [len(self.values[name]) for name in own]
            cell = np.ravel_multi_index([codes[name] for name in own], shape, "clip")
            if average and shares is None:
                counts = average(is_in[:, None] * (cell[:, None] == np.arange(math.prod(shape))))
            else:
                counts = np.bincount(
                    cell, is_in * (1 if shares is None else shares), math.prod(shape)
                )
            weights = weights * counts.reshape(
                -1, *(len(self.values[n]) if n in own else 1 for n in axes)
            )
        weights = weights.reshape(len(weights), self.size, -1)
        with np.errstate(invalid="ignore"):  # A mean with no row to stand on is not estimable.
            return weights / weights.sum(axis=2, keepdims=True)

    @cached_property
    def _strata(self) -> list[tuple[list[str], Ints | slice, Floats | None]]:
        """Factors whose levels weigh unequally, with the rows that weigh them, and how much."""
        nests = [([n for n in each.names if n in self.values], each) for each in self._nests]
        if self.weighting == "equal":
            return [(names, each.rows, each.weights) for names, each in nests]
        # Only the factors that are nested with a named one are weighed within its levels.
        within = [names for names, each in nests if set(each.names) & set(self.named)]
        apart = {*self.keys, *(name for names in within for name in names)}
        rest = [n for n in self.levels if n not in apart and len(self.values.get(n, ())) > 1]
        return [(names, slice(None), None) for names in [*within, rest]]


def _derivative(matrix: Callable[[Floats], Floats], x: Floats, span: Floats) -> Floats:
    """Differentiate just above x, so that a knot has the slope that follows it.

    At the data's upper end, past which a spline may not go, it is just below. Three points on one
    side give an error of the step squared.
    """
    width = np.ptp(span)
    step = 2 ** np.round(np.log2((6e-6 * np.abs(x)).clip(1e-6 * width, 1e-3 * width)))
    step[(x <= span[1]) & (x + 3 * step > span[1])] *= -1
    near, middle, far = (matrix(x + k * step) for k in (1, 2, 3))
    return (4 * (middle - near) - 1.5 * (far - near)) / step[:, None]
