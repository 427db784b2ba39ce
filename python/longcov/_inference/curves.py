"""Columns that the user made from a covariate: its square, its logarithm, or a linear spline.

As with the recipes of `ready_made`, only the values tell how such a column was made.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from longcov._types import Floats

#: Takes the parents' values, and gives the columns of which the made one is a combination.
Shape: TypeAlias = Callable[..., list[Floats]]

# The share of a column's sum of squares that a curve may leave. Only one that many points bear out
# is allowed the rounding of a file.
_EXACT, _ROUNDED, _MANY_POINTS = 1e-11, 1e-6, 8
_FIRST_ROWS = 100


@dataclass(frozen=True, eq=False)
class Curve:
    """How one column follows from one covariate, or from the product of two."""

    name: Any
    parents: list[Any]
    shape: Shape
    coefficients: Floats
    #: As a recipe's, but a curve holds between the values seen, and is too exact for chance.
    levels: dict[Any, pd.Index] = field(default_factory=dict)
    is_ambiguous: bool = False

    def __call__(self, table: Mapping[Any, Any]) -> Floats:
        """Return the column where its parents are `table`'s."""
        return _basis(self.shape, [table[name] for name in self.parents]) @ self.coefficients


def curves(numbers: Mapping[Any, Floats], named: list[Any]) -> Iterator[Curve]:
    """Yield the simplest curve of each other column that has one in a `named` covariate."""
    for name in (name for name in numbers if named and name not in named):
        shapes = (each for x in named for each in _shapes(x, name, numbers))
        if curve := next(filter(None, (_fitted(name, *each, numbers) for each in shapes)), None):
            yield curve


def _shapes(x: Any, y: Any, numbers: Mapping[Any, Floats]) -> Iterator[tuple[list[Any], Shape]]:
    some = numbers[x][:_FIRST_ROWS]
    if len(set(zip(some, numbers[y], strict=False))) == len(set(some)):  # x settles y.
        yield from (([x], shape) for shape in _of_one(numbers[x], numbers[y]))
    for z in numbers:  # A product with a code, such as the arm's, is a recipe.
        if z not in (x, y) and len(pd.unique(numbers[z])) > _MANY_POINTS:
            yield [x, z], lambda x, z: [x * z]


def _of_one(own: Floats, made: Floats) -> list[Shape]:
    centre, last = np.mean(own), own.argmax()
    # In a spline's column, (x − knot)₊ or min(x, knot), the knot shows at the greatest x.
    knots = own[last] - made[last], made[last]
    return [
        lambda x: [x * x],
        lambda x: [np.log(x)],
        lambda x: [np.log1p(x)],
        lambda x: [np.sqrt(x)],
        lambda x: [1 / x],
        lambda x: [np.maximum(x, knots[0])],
        lambda x: [np.minimum(x, knots[1])],
        lambda x: [x - centre, (x - centre) ** 2],
        lambda x: [x - centre, (x - centre) ** 2, (x - centre) ** 3],
    ]


def _fitted(
    name: Any, parents: list[Any], shape: Shape, numbers: Mapping[Any, Floats]
) -> Curve | None:
    """Return the curve if it is exact. Nearly all fail on a few rows, which spares the rest."""
    for rows in (slice(None, None, 1 + len(numbers[name]) // _FIRST_ROWS), slice(None)):
        y, basis = numbers[name][rows], _basis(shape, [numbers[each][rows] for each in parents])
        if not np.isfinite(basis).all():
            return None
        sizes = np.abs(basis).max(axis=0).clip(1e-300)
        coefficients = np.linalg.lstsq(basis / sizes, y, rcond=None)[0] / sizes
        left, total = np.sum((y - basis @ coefficients) ** 2), np.var(y) * len(y)
        if total and left > _ROUNDED * total:
            return None
    points = len(np.unique(basis, axis=0))
    if points <= len(coefficients) or (points < _MANY_POINTS and left > _EXACT * total):
        return None
    # An indicator fits by chance; and a straight line only renames its parent, and confounds it.
    if len(pd.unique(y)) < 3 or np.corrcoef(y, numbers[parents[0]])[0, 1] ** 2 > 1 - _EXACT:
        return None
    return Curve(name, parents, shape, coefficients)


def _basis(shape: Shape, parents: list[Any]) -> Floats:
    with np.errstate(all="ignore"):
        columns = shape(*(np.asarray(each, dtype=float) for each in parents))
    return np.column_stack([np.ones(len(columns[0])), *columns])
