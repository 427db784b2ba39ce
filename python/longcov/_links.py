"""Links: the functions that take a mean to the scale on which a model is linear."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from longcov._types import Floats

# The exponential of a little more overflows.
_LARGEST = 700


@dataclass(frozen=True)
class Link:
    """An increasing function η = g(μ). Its parts are named functions, so that it pickles."""

    name: str
    #: g, its inverse, and the inverse's derivative dμ/dη as a function of η.
    apply: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]

    def reaches(self, mean: float) -> bool:
        """Whether a finite η gives this mean."""
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.apply(np.array(mean))))


def _logit(mean: Floats) -> Floats:
    return np.log(mean / (1 - mean))


def _logistic(eta: Floats) -> Floats:
    # NumPy's exponential is vectorised, and SciPy's expit is not.
    return 1 / (1 + np.exp(np.minimum(-eta, _LARGEST)))


def _logistic_density(eta: Floats) -> Floats:
    tail = np.exp(-np.abs(eta))
    return tail / (1 + tail) ** 2


def _normal_density(eta: Floats) -> Floats:
    return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)


def _cloglog(mean: Floats) -> Floats:
    return np.log(-np.log1p(-mean))


def _gumbel(eta: Floats) -> Floats:
    return -np.expm1(-np.exp(np.minimum(eta, _LARGEST)))


def _gumbel_density(eta: Floats) -> Floats:
    return np.exp(eta - np.exp(np.minimum(eta, _LARGEST)))


IDENTITY = Link("identity", np.positive, np.positive, np.ones_like)
LOG = Link("log", np.log, np.exp, np.exp)
LOGIT = Link("logit", _logit, _logistic, _logistic_density)
PROBIT = Link("probit", special.ndtri, special.ndtr, _normal_density)
CLOGLOG = Link("cloglog", _cloglog, _gumbel, _gumbel_density)
LINKS = {each.name: each for each in (LOGIT, PROBIT, CLOGLOG, LOG, IDENTITY)}
