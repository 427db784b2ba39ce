"""Refuse a design too small for a proper posterior.

Visit j's innovations, (y_j − X_j β) − Σ φ_u (y_u − X_u β), move in as many directions as the rank
of their slopes in φ and β: the regression's *unknowns*. With no more subjects than that, they can
all be zero, and a prior with no rate leaves infinite mass near σ_j² = 0. Only the subjects seen at
j and all its predecessors prevent this, since the others' missing values take up any misfit. With
a rate the trouble is at σ_j² = ∞ instead, where every subject seen at j helps, and only the
unknowns with flat priors count.
"""

from __future__ import annotations

import numpy as np

from longcov._bayes.blocks import Blocks
from longcov._bayes.layout import Layout
from longcov._bayes.prior import CovariancePrior, MeanPrior
from longcov._errors import DataError
from longcov._types import Floats

# The sampler's sums of squares cannot tell a smaller share of a residual from zero.
_EXACT = 1e-7
_REMEDY = (
    "Use a lower order, a simpler mean or more subjects; or give a proper prior, such as "
    "Prior(phi_sd=1, shape=2, rate=2 * your guess at an innovation variance)."
)


def spare_subjects(
    blocks: Blocks, layout: Layout, mean: MeanPrior, covariance: CovariancePrior
) -> Floats:
    """Return the degrees of freedom of each innovation variance; refuse if there are none."""
    spare = np.empty(len(layout.visits))
    for v, order in enumerate(layout.orders):
        window, label = slice(v - order, v + 1), layout.labels[layout.visits[v]]
        flat_phi = covariance.precision[layout.coefficients_of(v)] == 0
        seen = blocks.seen[:, v]
        if covariance.rate[v] == 0:
            complete = blocks.seen[:, window].sum(axis=1) == order + 1
            values = blocks.of_patterns(complete, window)
            _require_misfit(values, int(blocks.counts[complete].sum()), label)

        subjects = int(blocks.counts[seen].sum())
        slopes = _slopes(blocks.of_patterns(seen, window))
        unknowns = _span(slopes[:, np.append(flat_phi, mean.precision == 0)]).shape[1]
        spare[v] = subjects + 2 * covariance.shape[v] - unknowns
        if spare[v] <= 0 or (flat_phi.any() and subjects <= flat_phi.sum()):
            raise DataError(
                f"Too few subjects for a proper posterior: {subjects} at visit {label}, where "
                f"{max(unknowns, flat_phi.sum())} unknowns have flat priors. {_REMEDY}"
            )
    return spare


def _require_misfit(values: Floats, subjects: int, label: str) -> None:
    """Refuse a regression that can fit exactly the subjects who have all its visits."""
    order = values.shape[1] - 1
    span = _span(_slopes(values))
    where = f"visit {label}" + (f" and the {order} before it" if order else "")
    if subjects <= span.shape[1]:
        raise DataError(
            f"Too few subjects for a proper posterior: {subjects} attended {where}, so its "
            f"regression can fit them exactly. It needs at least "
            f"{max(span.shape[1], order) + 1}. {_REMEDY}"
        )
    response = values[:, -1, -1]
    misfit = response - span @ (span.T @ response)
    if np.linalg.norm(misfit) <= _EXACT * np.linalg.norm(response):
        raise DataError(
            f"The response at visit {label} follows exactly from the mean and the visits before "
            "it, as when values are carried forward, so there is no proper posterior. Leave the "
            "visit out, or give the prior a rate."
        )


def _slopes(values: Floats) -> Floats:
    """The slopes of the last visit's innovations in φ and β, at a φ with nothing special to it."""
    earlier = values[:, :-1, -1]
    sizes = np.linalg.norm(earlier, axis=0).clip(np.finfo(float).tiny)
    weights = np.append(np.sin(np.arange(1, values.shape[1])) / 2, 1)
    mean = weights @ values[:, :, :-1]
    return np.hstack([earlier / sizes, mean / (np.linalg.norm(mean) or 1)])


def _span(matrix: Floats) -> Floats:
    """An orthonormal basis for columns whose sizes are at most 1."""
    vectors, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, sizes > _EXACT**1.5]
