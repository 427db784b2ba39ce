"""Row by row work with the covariance: multiply by its Cholesky factor, or by the inverse."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from longcov._covariance.covariance import Covariance
from longcov._data.panel import Panel
from longcov._errors import ModelError
from longcov._likelihood.core import core
from longcov._likelihood.matrices import Matrices, dense_batches
from longcov._types import Floats

_NOT_DEFINITE = "These parameters give a covariance matrix that is not positive definite."


def whiten(covariance: Covariance, stored: Floats, panel: Panel, values: Floats) -> Floats:
    """Return C⁻¹ `values`, where each subject's V is C C' with C lower triangular."""
    values = panel.weighted(values)
    if panel.z is None:
        return _apply(covariance, stored, panel, values, inverse=True)
    effects = panel.z.shape[1]
    both = _apply(covariance, stored, panel, np.hstack([panel.weighted(panel.z), values]), True)
    g = covariance.random_matrix(stored)
    return core.whiten_random_effects(panel.starts, both[:, :effects], g, both[:, effects:])


def draw_errors(
    covariance: Covariance, stored: Floats, panel: Panel, rng: np.random.Generator
) -> Floats:
    """Draw errors with the model's covariance: (rows, responses)."""
    errors = _apply(covariance, stored, panel, rng.standard_normal(panel.y.shape), inverse=False)
    if panel.weights is not None:
        errors /= np.sqrt(panel.weights[:, None])
    if panel.z is not None:
        noise = rng.standard_normal((panel.n_subjects, panel.z.shape[1], panel.y.shape[1]))
        effects = _root(covariance.random_matrix(stored)) @ noise
        errors += np.einsum("ij,ijr->ir", panel.z, effects[panel.subject_of_row])
    return errors @ _root(covariance.response_matrix(stored)).T


def _root(matrix: Floats) -> Floats:
    """A factor of a positive semidefinite matrix, whose variances may differ by any amount."""
    sizes = np.sqrt(np.diag(matrix).clip(1e-300))
    values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    if values[0] < -1e-10:
        raise ModelError(_NOT_DEFINITE)
    return sizes[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _apply(
    covariance: Covariance, stored: Floats, panel: Panel, values: Floats, inverse: bool
) -> Floats:
    """Multiply by the factor of Σ + τ² I, or by its inverse."""
    result = np.empty(values.shape)
    with np.errstate(all="ignore"):
        if covariance.is_markov:
            for group, _ in panel.subjects_by_group():
                own = panel.group_rows(group)
                result[own] = _filter(covariance, stored, panel, group, values[own], inverse)
        else:
            sites = replace(panel.sites, weights=None, z=None)
            for rows in dense_batches(panel, "This structure", values.shape[1]):
                factors = _factors(Matrices(covariance, sites, rows), stored)
                result[rows] = (np.linalg.solve if inverse else np.matmul)(factors, values[rows])
    if not np.isfinite(result).all():
        raise ModelError(_NOT_DEFINITE)
    return result


def _filter(
    covariance: Covariance, stored: Floats, panel: Panel, group: int, values: Floats, inverse: bool
) -> Floats:
    own = panel.group_rows(group)
    variance, step = covariance.links(stored, group, panel, np.arange(own.start, own.stop))
    links = np.empty((len(values), 3))
    links[:, 0] = np.where(variance > 0, variance, np.nan)
    links[:, 1] = np.where(panel.follows[own], step.slack, 1)
    links[:, 2] = 0 if step.excess is None else np.where(panel.follows[own], step.excess, 0)
    nugget = covariance.groups[group].nugget
    return core.filter_series(links, 0.0 if nugget is None else stored[nugget], values, inverse)


def _factors(matrices: Matrices, stored: Floats) -> Floats:
    """Each subject's Cholesky factor, found once per pattern."""
    try:
        return np.linalg.cholesky(matrices(stored))[matrices.pattern_of]
    except np.linalg.LinAlgError as error:
        raise ModelError(_NOT_DEFINITE) from error
