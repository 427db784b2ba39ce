"""How far the draws can be trusted, and how well the model fits.

Effective sample size and R-hat use the ranks of split chains, as in Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021), Bayesian Analysis 16, 667-718. Ranks keep both meaningful where the
posterior has heavy tails. DIC and WAIC use the density of the visits that each subject attended.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import logsumexp, ndtri

from longcov._bayes.blocks import Blocks
from longcov._bayes.problem import GibbsProblem
from longcov._types import Floats

# The work of one call to the core: about a tenth of a second, so that Ctrl-C is heard.
_OPERATIONS = 3e7


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Return each parameter's bulk effective size and R-hat, from (parameters, chains, draws)."""
    half = draws.shape[2] // 2
    size = 2 * draws.shape[1] * half
    scores = ndtri((np.arange(1, size + 1) - 3 / 8) / (size + 1 / 4))
    squares, middle = float(scores @ scores), slice(size // 2 - 1, size // 2 + 1)
    ess, r_hat = np.empty((2, len(draws)))
    bulk, folded = np.empty((2, 2 * draws.shape[1], half))
    for j, chains in enumerate(draws):
        values = np.concatenate([chains[:, :half], chains[:, -half:]], axis=None)
        order = values.argsort()
        ordered = values[order]
        distances = np.abs(ordered - ordered[middle].mean())
        distances[middle] = 0  # These two tie; rounding must not rank them.
        bulk.ravel()[order] = scores
        # The distances fall and then rise, and a stable sort merges two such runs in one pass.
        folded.ravel()[order[distances.argsort(kind="stable")]] = scores
        within, pooled = _variances(bulk, squares)
        folded_within, folded_pooled = _variances(folded, squares)
        ess[j] = _effective_size(bulk, within, pooled)
        r_hat[j] = np.sqrt(max(pooled / within, folded_pooled / folded_within))
    return ess, r_hat


def _variances(scores: Floats, squares: float) -> tuple[float, float]:
    """The variance within chains, and the estimate of the posterior's that pools them.

    In any order, the scores sum to zero and their squares to `squares`.
    """
    chains, n = scores.shape
    sums = scores.sum(axis=1)
    between = float(sums @ sums) / n
    within = (squares - between) / (chains * (n - 1))
    return within, (within * (n - 1) + between / (chains - 1)) / n


def _effective_size(chains: Floats, within: float, pooled: float) -> float:
    n = chains.shape[1]
    padded = next_fast_len(2 * n, real=True)
    # Single precision is quicker, and its error is far below the estimate's own.
    spectra = rfft((chains - chains.mean(axis=1, keepdims=True)).astype(np.float32), padded)
    power = (spectra * spectra.conj()).real.sum(axis=0, dtype=float)
    autocovariances = irfft(power, padded)[:n] / chains.size
    correlations = 1 - (within - autocovariances) / pooled
    correlations[0] = 1
    # Geyer's rule: sum the pairs of lags while they are positive, and let none exceed the last.
    pairs = np.minimum.accumulate(correlations[: n - 1 : 2] + correlations[1::2])
    count = np.count_nonzero(pairs > 0)
    time = 2 * pairs[:count].sum() - 1 + correlations[2 * count : 2 * count + 1].clip(0).sum()
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


def dic(problem: GibbsProblem, draws: Floats, threads: int) -> float:
    """Twice the mean deviance, less the deviance at the mean of `draws`: (parameters, draws)."""
    blocks = problem.blocks

    def mean_deviance(at: Floats) -> float:
        terms = _terms(problem, blocks, at, threads)
        total = sum(squares.sum() + (rest @ blocks.counts).sum() for squares, rest in terms)
        return float(total / at.shape[1])

    return 2 * mean_deviance(draws) - mean_deviance(draws.mean(axis=1, keepdims=True))


def waic(problem: GibbsProblem, draws: Floats, threads: int) -> float:
    """Watanabe's criterion on the scale of a deviance, with the subject as its unit."""
    total = 0.0
    for each in log_densities(problem, draws, threads):
        predictive = logsumexp(each, axis=0) - np.log(len(each))
        total += (predictive - each.var(axis=0, ddof=1)).sum()
    return float(-2 * total)


def log_densities(problem: GibbsProblem, draws: Floats, threads: int) -> Iterator[Floats]:
    """Yield (draws, subjects) for a few subjects at a time, in the panel's order."""
    step = _at_once(problem, draws.shape[1])
    for first in range(0, len(problem.subjects), step):
        blocks, whose = problem.subjects.take(slice(first, first + step)).each()
        terms = _terms(problem, blocks, draws, threads)
        deviances = np.vstack([own + rest.repeat(blocks.counts, axis=1) for own, rest in terms])
        yield -deviances[:, np.argsort(whose)] / 2


def _terms(
    problem: GibbsProblem, blocks: Blocks, draws: Floats, threads: int
) -> Iterator[tuple[Floats, Floats]]:
    """Yield, by draw, each block's sum of squares and the rest of a deviance for each pattern."""
    study, step = blocks.study(problem.layout.orders), _at_once(problem, len(blocks.values))
    constants = np.log(2 * np.pi) * blocks.seen.sum(axis=1)
    for first in range(0, draws.shape[1], step):
        squares, logdets = study.density_terms(draws[:, first : first + step].T, threads)
        yield squares, logdets + constants


def _at_once(problem: GibbsProblem, others: int) -> int:
    """How many draws go with so many blocks in one call, or blocks with so many draws."""
    each = problem.size + problem.blocks.values[0].size
    return max(1, int(_OPERATIONS / (each * others)))
