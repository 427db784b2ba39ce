"""Residuals, and each subject's predicted random effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from longcov._errors import ModelError, check_choice
from longcov._estimation.estimate import Estimate
from longcov._likelihood.matrices import Entries
from longcov._types import Floats


def residuals(estimate: Estimate, kind: str) -> Floats:
    """Residuals from the population's mean, in the panel's order."""
    check_choice("kind of residual", kind, ("raw", "pearson", "whitened"))
    raw, problem = estimate.residuals, estimate.problem
    if kind == "pearson":
        rows = np.arange(len(raw))
        variances = Entries(problem.covariance, problem.panel.sites, rows, rows)(estimate.stored)
        return raw / np.sqrt(np.outer(variances, np.diag(estimate.response_matrix)))
    if kind == "whitened":
        root = np.linalg.cholesky(estimate.response_matrix)
        return np.linalg.solve(root, estimate.whiten(raw).T).T
    return raw


def random_effects(estimate: Estimate) -> pd.DataFrame:
    """G Z' V⁻¹ r for each subject."""
    panel = estimate.problem.all_rows("Random effects")
    if panel.z is None:
        raise ModelError("This fit has no random effects. Add them with random='1'.")
    z, g = estimate.whiten(panel.z), estimate.problem.covariance.random_matrix(estimate.stored)
    index = panel.subjects.rename(panel.subject_name)
    tables = {
        name: pd.DataFrame(
            np.add.reduceat(z * r[:, None], panel.starts[:-1]) @ g, index, panel.random_names
        )
        for name, r in zip(panel.response_names, estimate.whiten(estimate.residuals).T, strict=True)
    }
    table = pd.concat(tables, axis=1) if len(tables) > 1 else tables[panel.response_names[0]]
    return table if panel.groups is None else table.sort_index(key=_sortable)


def _sortable(index: pd.Index) -> pd.Index:
    return index.astype(str) if index.dtype == object else index
