"""Tables of marginal means, of their slopes, and of comparisons among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._data.basis import Basis
from longcov._errors import ModelError, option
from longcov._inference import comparisons
from longcov._inference.annotated import annotated
from longcov._inference.coefficients import Coefficients
from longcov._inference.comparisons import Comparisons
from longcov._inference.counterfactual import Subjects
from longcov._inference.footnotes import grid_notes, scale_notes
from longcov._inference.reference_grid import Mix, ReferenceGrid
from longcov._inference.request import Request
from longcov._inference.scales import Scale, values_of
from longcov._inference.transforms import Transform
from longcov._inference.wald import in_basis, product_index, warn_not_estimable
from longcov._links import IDENTITY, Link
from longcov._tables import text_index
from longcov._types import Flags, Floats

_MOST_NUMBERS = 200_000_000
# As a share of the covariate's range: how far along its tangent a link's curve is followed.
_ALONG = 1e-5
# As shares of its terms: what rounding leaves of a sum that is 0. A slope is itself a difference.
_ROUNDING, _ROUNDING_OF_SLOPES = 1e-13, 1e-8


@dataclass(frozen=True, eq=False)
class Means:
    """Asks a grid's questions of some coefficients, which are those of `basis`."""

    coefficients: Coefficients
    basis: Basis
    #: Each response's name, and its transform if that is known.
    responses: dict[str, Transform | None]
    #: The model's own, if it has one. That is then the transform too.
    link: Link
    grid: ReferenceGrid
    #: With counterfactual weights, whom the means average over.
    subjects: Subjects | None
    converged: bool

    def marginal(self, request: Request) -> pd.DataFrame:
        """Tabulate the grid's means."""
        comparisons.refuse_tukey(request)
        if request.effect and self.grid.slope is None:
            raise ModelError(
                option("effect") + " says how to compare means, and these are the means themselves."
            )
        return self._table(request, self.grid.keys[:1], None)

    def pairwise(self, compared: list[str], reference: Any, request: Request) -> pd.DataFrame:
        """Tabulate differences of the means over the grid's first keys, `compared`."""
        labels = comparisons.cell_labels(self._factors(compared))
        if len(labels) < 2:
            raise ModelError(f"{compared[0]!r} has a single level, so there is nothing to compare.")
        is_all = reference is None and request.adjust != "dunnett"
        count = self.grid.size * ((len(labels) - 1) / 2 if is_all else 1)
        width = len(self.basis.kept) * len(self.responses) + len(self.subjects or ())
        if count * width * len(self.responses) > _MOST_NUMBERS:
            raise ModelError(
                f"There would be {count:,.0f} differences, which is too many for this mean.",
                "Choose some levels with at=, or one to compare with as "
                + option("reference")
                + ".",
            )
        return self._table(request, compared, comparisons.pairs(labels, reference, request))

    def contrast(self, compared: list[str], given: Any, request: Request) -> pd.DataFrame:
        """Tabulate weighted sums of the means over the grid's first keys, `compared`."""
        comparisons.refuse_tukey(request)
        return self._table(request, compared, comparisons.contrasts(self._factors(compared), given))

    def _factors(self, compared: list[str]) -> dict[str, pd.Index]:
        if not compared:
            raise ModelError("factor must name a column whose levels are to be compared.")
        return {key: self.grid.labels[key] for key in compared}

    def _table(
        self, request: Request, compared: list[str], among: Comparisons | None
    ) -> pd.DataFrame:
        """Test the means, or comparisons `among` them. A family runs over the first key."""
        grid, cancels = self.grid, among is not None and among.cancel
        kind = "slopes" if grid.slope is not None else "means" if among is None else "effects"
        scales = [request.scale_of(each, name, kind) for name, each in self.responses.items()]
        if len({each.effect for each in scales}) > 1:
            raise ModelError(
                "The responses' transforms give different kinds of effect.",
                "Choose one for all, as " + option("effect", "ratio") + ".",
            )
        if kind == "effects" and scales[0].effect == "odds-ratio" and not cancels:
            raise ModelError(
                "Weights that do not sum to 0 make no odds ratio.",
                "To weigh the shares themselves, use " + option("effect", "difference") + ".",
            )
        is_linear = self.subjects is None and all(each.multiple for each in scales)
        narrowed = compared if cancels and is_linear else None
        grid.warn_of_doubts(narrowed)
        shared = cache(lambda mix: grid.rows(narrowed, mix=mix)[0])
        rows = [self._tested(j, each, shared, cancels) for j, each in enumerate(scales)]
        keys: Mapping[str, Any] = grid.labels
        if among is not None:
            cells = math.prod(len(keys[key]) for key in compared)
            is_exact = is_linear and grid.slope is None and among.places.shape[1] <= 2
            rows = [
                self._combined(among, x.reshape(cells, -1, x.shape[1]), beta, is_exact)
                for x, beta in zip(rows, self._betas, strict=True)
            ]
            named = text_index(among.ratio_names if scales[0].is_ratio else among.names)
            keys = {"contrast": named, **{k: v for k, v in keys.items() if k not in compared}}
        index, figures = self._figures(request, scales, rows, keys)
        attrs = request.attrs(scales[0]) | ({} if self.converged else {"converged": False})
        if request.scale == "linear":
            attrs |= _for_pool(list(self.responses.values()), kind, among)
        notes = grid_notes(grid, narrowed, self.subjects)
        notes += scale_notes(request, scales[0], list(self.responses), self.link, grid.slope)
        notes += [] if self.converged else ["The fit did not converge."]
        return annotated(figures, index, attrs, notes)

    def _combined(self, among: Comparisons, means: Floats, beta: Floats, is_exact: bool) -> Floats:
        """Weigh (cells, others, any). What the model makes 0, such as a line's curvature, is 0.

        Its rounding error would otherwise be tested against a standard error just as small.
        """
        rows, width = among(means).reshape(-1, means.shape[2]), len(beta)
        if not is_exact:
            sizes = among._replace(weights=np.abs(among.weights))(np.abs(means)).reshape(rows.shape)
            sizes[:, width:] = values_of(sizes, np.abs(beta))[:, None]
            share = _ROUNDING if self.grid.slope is None else _ROUNDING_OF_SLOPES
            rows[(np.abs(rows) <= share * sizes).all(axis=1) & np.isfinite(sizes).all(axis=1)] = 0
        return rows

    def _figures(
        self, request: Request, scales: list[Scale], rows: list[Floats], keys: Mapping[str, Any]
    ) -> tuple[pd.Index, Floats]:
        names, levels, size = list(keys), list(keys.values()), len(rows[0])
        families = request.families((len(rows), len(levels[0]), size // len(levels[0])))
        if len(rows) > 1:
            names, levels = ["response", *names], [list(self.responses), *levels]
        index, (stacked, estimable) = product_index(names, levels), self._stacked(rows)
        if not estimable.all():
            warn_not_estimable(index[~estimable])
        question, *others = map(request.question, scales)
        if any(each != question for each in others):
            raise ModelError("One margin cannot serve responses whose transforms differ.")
        figures = request.tests(self.coefficients, stacked, estimable, question, families)
        for j, scale in enumerate(scales):
            scale.show(figures[j * size : (j + 1) * size])
        return index, figures

    def _stacked(self, rows: list[Floats]) -> tuple[Floats, Flags]:
        """Put each response's rows over all the coefficients; flag the estimable ones."""
        width, own = len(self.basis.kept), np.concatenate(rows)
        weights, rest = own[:, :width], own[:, width:]
        if len(rows) > 1:
            is_own = np.eye(len(rows)).repeat(len(rows[0]), axis=0)
            weights = (is_own[:, :, None] * weights[:, None]).reshape(len(own), -1)
        contrasts, estimable = in_basis(self.basis, weights)
        return np.hstack([contrasts, rest]), estimable

    @cached_property
    def _betas(self) -> Floats:
        """Each response's coefficients, with 0 for those that are aliased."""
        return self.coefficients.values.reshape(len(self.responses), -1) @ self.basis.inverse.T

    def _tested(self, j: int, scale: Scale, rows: Callable[[Mix], Floats], cancels: bool) -> Floats:
        """Return a response's means or slopes on the scale of the test, from the grid's `rows`."""
        grid, beta = self.grid, self._betas[j]

        def tested(mix: Mix, cancels: bool) -> Floats:
            if self.subjects is None:
                return scale.tested(rows(mix), beta, cancels)
            return scale.tested(self.subjects.means(grid, beta, self.link, mix), beta, cancels)

        if grid.slope is None:
            return tested((1, 0), cancels)
        if scale.multiple and (self.subjects is None or self.link is IDENTITY):
            return tested((0, 1), True)
        step = _ALONG * np.ptp(grid.span)
        return (tested((1, step), True) - tested((1, -step), True)) / (2 * step)


def _for_pool(
    transforms: list[Transform | None], kind: str, among: Comparisons | None
) -> dict[str, Any]:
    """Say how a table on the linear scale would be back-transformed, if its rows alone can be."""
    first = transforms[0]
    if first is None or len(set(transforms)) > 1 or not (among is None or among.cancel):
        return {}
    found: dict[str, Any] = {"rows": kind, "transform": first._asdict()}
    if among is not None and first.effect not in (None, "difference"):
        found["ratio_names"] = dict(zip(among.names, among.ratio_names, strict=True))
    return found
