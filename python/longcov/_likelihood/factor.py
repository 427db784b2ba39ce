"""The one owner of V: the covariance of some rows, factored by the core at given parameters.

V is the whole covariance over time, with the weights and both levels of random effects. Each task
is a pass over the rows wherever the likelihood is one. Values are (rows, columns).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from longcov._core import core
from longcov._data.sites import Sites
from longcov._errors import ModelError
from longcov._likelihood.layouts import Layouts
from longcov._types import Flags, Floats, Ints

NOT_DEFINITE = "These parameters give a covariance matrix that is not positive definite."


@dataclass(frozen=True, eq=False)
class Factor:
    """V = C C', with C lower triangular, at the `stored` values."""

    layouts: Layouts
    stored: Floats
    #: Where each of the layouts' rows is among the values, unless they are in one order.
    places: Ints | None = None

    def whiten(self, values: Floats, as_last: bool = False) -> tuple[Floats, Floats]:
        """Return C⁻¹ `values`, and the squares of C's diagonal.

        So each row becomes the standardised error of predicting it from the rows before it. If
        `as_last`, each subject is taken to follow all the others of its cluster.
        """
        return _checked(*self.layouts.native.whiten(self.stored, values, self.places, as_last))

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """Return V⁻¹ `values`, and the diagonal of V⁻¹."""
        return _checked(*self.sweep(values, None))

    def sweep(self, values: Floats, observed: Flags | None) -> tuple[Floats, Floats]:
        """Solve for the `observed` rows alone, and condition the others on them.

        Each other row gets its values less their prediction, and the variance that is left.
        """
        return self.layouts.native.solve(self.stored, values, self.places, observed)

    def variances(self) -> Floats:
        """Return the diagonal of V."""
        rows = len(self.layouts.sites)
        return self.sweep(np.empty((rows, 0)), np.zeros(rows, dtype=bool))[1]

    def multiply(self, values: Floats, points: Floats) -> Floats:
        """Return V `values` at each row of stored values: (points, rows, columns)."""
        return self.layouts.native.multiply(points, values, self.places)

    def derivatives(self, values: Floats, steps: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield V's first and second differences, times `values`, along each short step."""
        (here,) = self.multiply(values, self.stored[None])
        for step in steps:
            both = self.multiply(values, self.stored + np.array([step, -step]))
            above, below = np.subtract(both, here, out=both)  # Fresh memory costs more than this.
            if not core.all_finite(both.reshape(-1, 1)):  # At an edge, one side has to do.
                above, below = (above, -above) if np.isfinite(above).all() else (-below, below)
            second = above + below
            above -= below
            yield np.multiply(above, 0.5, out=above), second

    # The rest take values in the layouts' own order.

    def effects(self, residuals: Floats) -> dict[str, Floats]:
        """Predict each level's effects, G Z' V⁻¹ r: (units, effects, responses)."""
        layouts, found = self.layouts, {}
        solved = self.solve(residuals)[0] if layouts.covariance.effects else residuals
        for role, effects in layouts.covariance.effects.items():
            products = effects.design(layouts.sites)[:, :, None] * solved[:, None]
            unit = layouts.units(role)
            sums = np.zeros((unit.max() + 1, *products.shape[1:]))
            np.add.at(sums, unit, np.add.reduceat(products, layouts.starts[:-1]))
            found[role] = effects.matrix(self.stored) @ sums
        return found

    def by_row(
        self, found: dict[str, Floats], new: Sites | None = None, units: Any = None
    ) -> Floats:
        """Return what effects add to each row; or to `new` rows, of these `units` by role or −1."""
        layouts = self.layouts
        sites = layouts.sites if new is None else new
        total = np.zeros((len(sites), 1))
        for role, effects in found.items():
            unit = units[role] if units else layouts.units(role).repeat(np.diff(layouts.starts))
            design = layouts.covariance.effects[role].design(sites) * (unit >= 0)[:, None]
            total = total + np.einsum("ij,ijr->ir", design, effects[unit])
        return total

    def draw(self, rng: np.random.Generator, mean: Floats) -> Floats:
        """Draw errors about `mean`. With one response, each column is an independent draw."""
        layouts, covariance = self.layouts, self.layouts.covariance
        noise, drawn = rng.standard_normal(mean.shape), {}
        for role, effects in covariance.effects.items():
            shape = (layouts.units(role).max() + 1, len(effects.names), mean.shape[1])
            drawn[role] = _root(effects.matrix(self.stored)) @ rng.standard_normal(shape)
        shared, stored = self.by_row(drawn), covariance.without_effects(self.stored)
        pieces = [(layouts, noise)]
        if layouts.sites.mean is not None:  # Each draw's variance then follows its own effects.
            each = (replace(layouts, sites=layouts.sites.at_mean(x)) for x in (mean + shared).T)
            pieces = list(zip(each, noise.T[..., None], strict=True))
        coloured = [_checked(*own.native.colour(stored, x, None))[0] for own, x in pieces]
        errors = np.hstack(coloured) + shared
        if covariance.has_responses:
            return errors @ _root(covariance.response_matrix(self.stored)).T
        return errors


def _checked(values: Floats, variances: Floats) -> tuple[Floats, Floats]:
    if not 0 <= variances.min() <= variances.max() < np.inf:
        raise ModelError(NOT_DEFINITE)
    return values, variances


def _root(matrix: Floats) -> Floats:
    """A factor of a positive semidefinite matrix, whose variances may differ by any amount."""
    sizes = np.sqrt(np.diag(matrix).clip(1e-300))
    values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    if values[0] < -1e-10:
        raise ModelError(NOT_DEFINITE)
    return sizes[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
