"""The Gibbs sampler. Chains run in slices, so that Ctrl-C is heard and progress can be shown."""

from __future__ import annotations

import time
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from longcov._bayes.blocks import MAX_NUMBERS
from longcov._bayes.posterior import Posterior
from longcov._bayes.prior import Prior, as_prior
from longcov._bayes.problem import GibbsProblem, disagreement, pose
from longcov._core import core
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._errors import ConvergenceWarning, ModelError, warn
from longcov._options import generator, thread_count, whole_number
from longcov._process import progress
from longcov._types import Floats

MAX_CHAINS = 1000
# Slices double in length until one takes this long, or outgrows the cache.
_SLICE_SECONDS = 0.05
_SLICE_NUMBERS = 2**17


def gibbs(
    formula: str,
    data: Any,
    *,
    subject: Hashable,
    time: Hashable,
    order: int | Sequence[int] | None = None,
    prior: Prior | Mapping[str, Any] | None = None,
    draws: int = 2000,
    warmup: int = 500,
    chains: int = 4,
    seed: int | np.random.Generator | None = None,
    threads: int | None = None,
) -> Posterior:
    """Sample the posterior of a linear model with antedependent errors.

    Each visit's residual is regressed on those of the visits just before it, as in Cepeda-Cuervo
    and Núñez-Antón (2007). Missed visits are taken to be missing at random, and are drawn along
    with the parameters; they need no rows and no covariates.

    Parameters
    ----------
    formula, data, subject, time
        As for `longcov.fit`, with one response.
    order : int or sequence of int, optional
        The number of predecessors, or one number per visit. By default all of them, which leaves
        the covariance unstructured.
    prior : Prior or dict, optional
        A `Prior`, or a dict of its fields. By default flat.
    draws : int, default 2000
        The draws kept from each chain.
    warmup : int, default 500
        The draws discarded before those.
    chains : int, default 4
        The number of chains.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.
    threads : int, optional
        By default, every core; a chain uses one. A seed gives the same draws for any number.

    Returns
    -------
    Posterior

    Raises
    ------
    DataError, ModelError
        If the table or the model cannot be used, or has no proper posterior.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree.

    Examples
    --------
    >>> import longcov as lc
    >>> table = lc.datasets.load("orthodont")
    >>> posterior = lc.gibbs("distance ~ age", table, subject="Subject", time="age", seed=1)
    >>> print(f"{posterior.summary().loc['age', 'mean']:.1f}")
    0.7
    """
    draws, warmup = whole_number("draws", draws, 4), whole_number("warmup", warmup, 0)
    chains, rng, threads = whole_number("chains", chains, 1), generator(seed), thread_count(threads)
    prior = as_prior(prior)
    problem = pose(prepare(formula, data, Roles(subject, time)), order, prior)
    kept = run_chains(problem, draws, warmup, chains, rng, threads)
    posterior = Posterior(problem, kept, warmup, threads)
    if message := disagreement(posterior._diagnostics["r_hat"]):
        warn(message, ConvergenceWarning)
    return posterior


def run_chains(
    problem: GibbsProblem,
    draws: int,
    warmup: int,
    chains: int,
    rng: np.random.Generator,
    threads: int,
) -> Floats:
    """Return (parameters, chains, draws). Neither the slices nor the threads change a bit."""
    if chains > MAX_CHAINS or chains * draws * problem.size > MAX_NUMBERS:
        raise ModelError(
            f"{chains:,} chains of {draws:,} draws of {problem.size:,} parameters are too many: "
            f"the limits are {MAX_CHAINS:,} chains and {MAX_NUMBERS:,} numbers. Ask for fewer."
        )
    sampler = _sampler(problem, chains, rng)
    kept = np.empty((problem.size, chains, draws))
    done, length = -warmup, 1
    for percent in progress(range(1, 101), 100, "Sampling"):
        while 100 * (warmup + done) < percent * (warmup + draws):
            sweeps = min(length, -done if done < 0 else draws - done)
            start = time.perf_counter()
            new = sampler.advance(sweeps, threads)
            if time.perf_counter() - start < _SLICE_SECONDS and new.size < _SLICE_NUMBERS:
                length = max(length, 2 * sweeps)
            _require_sound(problem, new)
            if done >= 0:
                kept[:, :, done : done + sweeps] = new.transpose(2, 0, 1)
            done += sweeps
    return kept


def _sampler(problem: GibbsProblem, chains: int, rng: np.random.Generator) -> core.Sampler:
    """Start each chain from independent errors, with variances too large and far apart."""
    visits, mean, covariance = problem.subjects.visits, problem.mean_prior, problem.covariance_prior
    variance = np.square(problem.subjects.columns[:, -1]).mean()
    starts = np.zeros((chains, problem.size))
    starts[:, -visits:] = variance * rng.lognormal(2, 1, (chains, visits))
    return core.Sampler(
        problem.blocks.study(problem.layout.orders),
        np.append(mean.precision, covariance.precision),
        np.append(mean.shift, covariance.shift),
        covariance.shape,
        covariance.rate,
        starts,
        rng.integers(2**63, size=chains),
    )


def _require_sound(problem: GibbsProblem, draws: Floats) -> None:
    if not (np.isfinite(draws).all() and (draws[..., -problem.subjects.visits :] > 0).all()):
        raise ModelError(
            "A chain ran off to a variance of zero or infinity: the data and the prior hardly "
            "determine the model, or are far apart. Use a lower order or a simpler mean, or a "
            "prior that is firmer and on the scale of the data."
        )
