"""Stationary correlations by visit: they depend on the lag, or not even on that."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, special

from longcov._covariance.cholesky import within_band
from longcov._covariance.domains import CORRELATION, SHAPE, Correlation
from longcov._covariance.levinson import autocorrelations, partials_of_correlations
from longcov._covariance.pairs import Pairs
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.sample import Sample
from longcov._covariance.structure import NUMBER, Step, Structure
from longcov._covariance.tracing import Traced, numerically
from longcov._covariance.visits import MAX_VISITS
from longcov._options import whole_number
from longcov._types import Floats


@dataclass(frozen=True, repr=False)
class Independent(Structure):
    """No correlation. SAS's ``simple`` and ``vc``.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`. A nugget is identified only beside a variance function, or by replicates.
        With it, a subject's rows at one time share all but their measurement error.
    """

    reads = "nothing"
    spellings: ClassVar[dict[str, dict[str, Any]]] = {
        "simple": {},
        "vc": {},
        "corIdent": {},
        "independence": {},
    }

    def parameters(self, sample: Sample) -> list[Parameter]:
        return []

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        return 0.0

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        return Step(1.0 * (pairs.distance != 0) if self.nugget else 1.0)

    def absorbs(self, visits: int) -> set[str]:
        return {"nugget"} if self.variance_function.absorbs_constant else set()


@dataclass(frozen=True, repr=False)
class CompoundSymmetry(Structure):
    """The same correlation ρ between any two rows; it may be negative. SAS's ``cs`` and ``csh``.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`. A nugget is identified only if the variance changes, or by replicates. With
        it the time is read: a subject's rows at one time have covariance σ², and others ρσ².
    """

    reads = "nothing"
    form = "excess"
    spellings: ClassVar[dict[str, dict[str, Any]]] = {
        "cs": {},
        "csh": {"variance": "visit"},
        "corCompSymm": {},
        "exchangeable": {},
    }

    def parameters(self, sample: Sample) -> list[Parameter]:
        least = -1 / max(sample.longest - 1, 1)
        return [Parameter("rho", Correlation(least=least), max(sample.correlation, least / 2))]

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        return Step(0.0, theta[0] - 1)

    def absorbs(self, visits: int) -> set[str]:
        return {"nugget", "intercept"} if self.variance == "constant" else set()

    @property
    def linear_in(self) -> str:
        return "SAS's" if self.variance == "constant" else ""


@dataclass(frozen=True, repr=False)
class AR1(Structure):
    """The correlation ρ^lag between visits; ρ may be negative. SAS's ``ar(1)`` and ``arh(1)``.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`.
    """

    reads = "lag"
    spellings: ClassVar[dict[str, dict[str, Any]]] = {
        "ar(1)": {},
        "arh(1)": {"variance": "visit"},
        "ar1h": {"variance": "visit"},
        "corAR1": {},
    }

    def parameters(self, sample: Sample) -> list[Parameter]:
        # At lags above 1 alone, 0 is a stationary point.
        return [Parameter("rho", CORRELATION, sample.correlation or 0.1)]

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        return Step(1 - theta[0] ** pairs.lag)


@dataclass(frozen=True, repr=False)
class Toeplitz(Structure):
    """A correlation of its own at each lag. SAS's ``toep`` and ``toeph``.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`. A nugget is identified only beside a variance function, or by replicates.
        With it, a subject's rows at one time share all but their measurement error.
    bands : int, optional
        Visits this many or more apart are uncorrelated, as in SAS's ``toep(q)`` and ``toeph(q)``.
    """

    reads = "lag"
    spellings: ClassVar[dict[str, dict[str, Any]]] = {
        "toep": {},
        "toeph": {"variance": "visit"},
        "toep(q)": {"bands": NUMBER},
        "toeph(q)": {"bands": NUMBER, "variance": "visit"},
    }

    bands: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bands is not None:
            self._set(bands=whole_number("bands", self.bands, 1))

    def _is_banded(self, visits: int) -> bool:
        return (self.bands or visits) < visits

    def parameters(self, sample: Sample) -> list[Parameter]:
        visits = len(sample.sites.axis.visit_positions)
        if self.bands and self._is_banded(visits):
            sample.allow(self.bands)
            # The least eigenvalue hardly falls further in a longer series.
            starts = sample.correlation ** np.arange(min(visits, max(MAX_VISITS, 2 * self.bands)))
            starts = within_band(linalg.toeplitz(starts), self.bands)[0, : self.bands]
        else:
            starts = sample.correlation ** np.arange(len(sample.visits))
        return [Parameter("rho", CORRELATION, x, (str(k),)) for k, x in enumerate(starts[1:], 1)]

    def transform(self, sample: Sample) -> JointTransform | None:
        if self._is_banded(visits := len(sample.sites.axis.visit_positions)) or visits == 1:
            return None
        domains = [CORRELATION] * (visits - 1)
        return JointTransform(domains, autocorrelations, partials_of_correlations, (0,))

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        return np.append(theta, 0.0)[np.minimum(pairs.lag - 1, len(theta))]

    def absorbs(self, visits: int) -> set[str]:
        if self.variance != "constant":
            return set()
        return {"nugget"} if self._is_banded(visits) else {"nugget", "intercept"}

    @property
    def linear_in(self) -> str:
        return "SAS's" if self.variance == "constant" else ""


@dataclass(frozen=True, repr=False)
class GAR1(Structure):
    """Generalised autoregression, (1 − ρB)^δ y = noise, which is `AR1` at δ = 1.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`.
    """

    reads = "lag"

    def parameters(self, sample: Sample) -> list[Parameter]:
        rho = float(np.clip(sample.correlation, -0.98, 0.98)) or 0.1
        return [
            Parameter("rho", CORRELATION, rho, scan=(rho / 2, np.sign(rho) * abs(rho) ** 0.25)),
            Parameter("delta", SHAPE, 1.0, scan=(0.5, 2.0)),
        ]

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        return numerically(_gar1, theta, pairs.lag, lambda at: np.array([1 - abs(at[0]), at[1]]))


def _gar1(theta: Floats, lag: Floats) -> Floats:
    # Euler's transformation takes the same power of 1 − ρ² out of both hypergeometric functions.
    rho, delta = theta
    series = special.hyp2f1(lag + 1 - delta, 1 - delta, lag + 1, rho**2)
    # At far lags, SciPy's value overflows if ρ is near 1, and loses its digits if δ is large.
    least_square, least_lag = (0.9, 100) if delta < 2 else (0.3, delta + 5)
    if rho**2 > least_square and (far := lag > least_lag).any():
        lags, where = np.unique(lag[far], return_inverse=True)
        series[far] = _by_euler_integral(rho**2, delta, lags[:, None])[where]
    at_zero = special.hyp2f1(1 - delta, 1 - delta, 1, rho**2)
    return rho**lag * special.binom(lag + delta - 1, lag) * series / at_zero


def _by_euler_integral(z: float, delta: float, lag: Floats) -> Floats:
    """That series is the mean of (1 − z + z T)^(δ − 1), where T is Beta(δ, lag + 1 − δ)."""
    logit, step = np.linspace(-70, 10, 1601, retstep=True)
    log_t, log_rest, other = special.log_expit(logit), special.log_expit(-logit), lag + 1 - delta
    density = np.exp(delta * log_t + other * log_rest - special.betaln(delta, other))
    # Without its value at 0, the integrand dies away quickly however small δ is.
    at_zero = (1 - z) ** (delta - 1)
    return at_zero + step * density @ ((1 - z + z * np.exp(log_t)) ** (delta - 1) - at_zero)
