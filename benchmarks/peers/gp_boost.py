"""GPBoost: an exponential process per subject, with its own threads."""

from __future__ import annotations

import importlib.util
import os

import pandas as pd

from workloads import columns

INSTALL = "pip install gpboost"


def available() -> bool:
    return importlib.util.find_spec("gpboost") is not None


def fit(table: pd.DataFrame) -> float:
    """Fit by ML, with standard errors, and return the log-likelihood."""
    import gpboost

    values = columns(table)
    model = gpboost.GPModel(
        gp_coords=table["t"].to_numpy(),
        cluster_ids=table["id"].to_numpy(),
        cov_function="exponential",
        num_parallel_threads=os.cpu_count(),
    )
    model.fit(y=values[:, -1], X=values[:, :-1])
    model.get_coef(std_err=True)
    return -model.get_current_neg_log_likelihood()
