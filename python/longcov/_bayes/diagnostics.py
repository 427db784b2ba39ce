"""Effective sample size and R-hat, on the ranks of split chains.

As in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16, 667-718. Ranks
keep both meaningful where the posterior has heavy tails.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from longcov._types import Floats


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Return each parameter's bulk effective size and R-hat, from (parameters, chains, draws)."""
    half = draws.shape[2] // 2
    size = 2 * draws.shape[1] * half
    scores = ndtri((np.arange(1, size + 1) - 3 / 8) / (size + 1 / 4))
    ess, r_hat = np.empty((2, len(draws)))
    bulk, folded = np.empty((2, 2 * draws.shape[1], half))
    for j, chains in enumerate(draws):
        values = np.concatenate([chains[:, :half], chains[:, -half:]], axis=None)
        order = values.argsort()
        ordered = values[order]
        distances = np.abs(ordered - (ordered[size // 2 - 1] + ordered[size // 2]) / 2)
        bulk.ravel()[order] = scores
        # The distances fall and then rise, and a stable sort merges two such runs in one pass.
        folded.ravel()[order[distances.argsort(kind="stable")]] = scores
        ess[j], r_hat[j] = _effective_size(bulk), max(_r_hat(bulk), _r_hat(folded))
    return ess, r_hat


def _variances(chains: Floats) -> tuple[float, float]:
    """The variance within chains, and the estimate of the posterior's that pools them."""
    n, means = chains.shape[1], chains.mean(axis=1)
    within = (np.square(chains).mean() - np.square(means).mean()) * n / (n - 1)
    return within, within * (n - 1) / n + means.var(ddof=1)


def _r_hat(chains: Floats) -> float:
    within, pooled = _variances(chains)
    return float(np.sqrt(pooled / within))


def _effective_size(chains: Floats) -> float:
    n = chains.shape[1]
    padded = next_fast_len(2 * n, real=True)
    spectra = rfft(chains - chains.mean(axis=1, keepdims=True), padded)
    autocovariances = irfft((spectra.real**2 + spectra.imag**2).mean(axis=0), padded)[:n] / n
    within, pooled = _variances(chains)
    correlations = 1 - (within - autocovariances) / pooled
    correlations[0] = 1
    # Geyer's rule: sum the pairs of lags while they are positive, and let none exceed the last.
    pairs = np.minimum.accumulate(correlations[: n - 1 : 2] + correlations[1::2])
    count = np.count_nonzero(pairs > 0)
    time = 2 * pairs[:count].sum() - 1 + correlations[2 * count : 2 * count + 1].clip(0).sum()
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
