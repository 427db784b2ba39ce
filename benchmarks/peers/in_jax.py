"""The density of `CAR1` at any mean, by the JAX versions of celerite2 and tinygp."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable

import numpy as np
import pandas as pd

from peers.celerite import as_one_series

INSTALL = "pip install jax celerite2 tinygp"


def available() -> bool:
    return all(map(importlib.util.find_spec, ("jax", "celerite2", "tinygp")))


def densities(table: pd.DataFrame) -> dict[str, Callable]:
    """Return functions of (σ², ρ) and the mean, for subjects who have equally many rows."""
    import celerite2.jax
    import jax
    import jax.numpy as jnp
    import tinygp

    t, y = as_one_series(table)[0], table["y"].to_numpy()
    by_subject = table["t"].to_numpy().reshape(table["id"].nunique(), -1)

    def celerite(theta: np.ndarray, mean: np.ndarray) -> float:
        process = celerite2.jax.GaussianProcess(
            celerite2.jax.terms.RealTerm(a=theta[0], c=-jnp.log(theta[1]))
        )
        process.compute(t, diag=0.0, check_sorted=False)
        return process.log_likelihood(y - mean)

    def tiny(theta: np.ndarray, times: np.ndarray, errors: np.ndarray) -> float:
        kernel = tinygp.kernels.quasisep.Exp(-1 / jnp.log(theta[1]), jnp.sqrt(theta[0]))
        process = tinygp.GaussianProcess(kernel, times, diag=0.0, assume_sorted=True)
        return process.log_probability(errors)

    def mapped(theta: np.ndarray, mean: np.ndarray) -> float:
        errors = (y - mean).reshape(by_subject.shape)
        return jax.vmap(tiny, (None, 0, 0))(theta, by_subject, errors).sum()

    return {
        "celerite2 on one series": celerite,
        "tinygp on one series": lambda theta, mean: tiny(theta, t, y - mean),
        "tinygp mapped over subjects": mapped,
    }
