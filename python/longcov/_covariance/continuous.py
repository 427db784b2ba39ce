"""Markov structures in continuous time, fitted in O(p) on a line."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from longcov._covariance import lattice
from longcov._covariance.clocks import BoxCoxClock, Clock
from longcov._covariance.domains import CORRELATION, DECAY, LOGARITHM, NON_NEGATIVE, POSITIVE
from longcov._covariance.pairs import Pairs, Steps
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.sample import Sample
from longcov._covariance.structure import Step, Structure, Transition
from longcov._covariance.tracing import Traced
from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._data.times import TimeAxis
from longcov._errors import ModelError
from longcov._options import finite_number, whole_number
from longcov._types import Floats


@dataclass(frozen=True, repr=False)
class CAR1(Structure):
    """Continuous-time autoregression: the correlation ρ^d at distance d.

    It is SAS's ``sp(pow)``, mmrm's ``sp_exp`` and nlme's ``corCAR1``.

    Parameters
    ----------
    variance : str or variance function, default "constant"
        How the variance changes over time.
    nugget : bool, default False
        Whether to add measurement error, ``tau2``.
    """

    spellings: ClassVar[dict[str, dict[str, Any]]] = {"sp(pow)": {}, "sp_exp": {}, "corCAR1": {}}

    def parameters(self, sample: Sample) -> list[Parameter]:
        return [Parameter("rho", DECAY, np.log(sample.rate()))]

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        return Step(-np.expm1(-np.exp(theta[0]) * pairs.distance))


@dataclass(frozen=True, repr=False)
class Exponential(Structure):
    """The correlation exp(−d / range) at distance d: `CAR1` by another name. SAS's ``sp(exp)``.

    Parameters
    ----------
    variance, nugget
        As for `CAR1`.
    """

    spellings: ClassVar[dict[str, dict[str, Any]]] = {"sp(exp)": {}, "corExp": {}}

    def parameters(self, sample: Sample) -> list[Parameter]:
        return [Parameter("range", POSITIVE, 1 / sample.rate())]

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        return Step(-np.expm1(-1 / theta[0] * pairs.distance))


@dataclass(frozen=True, repr=False)
class SAD(Structure):
    """Structured antedependence: the correlation ρ^(f(t) − f(s)), for a clock f.

    Parameters
    ----------
    clock : clock, default BoxCoxClock()
        `BoxCoxClock`, `LogClock`, `StepClock` or `CustomClock`.
    order : int, default 1
        Above 1, that is the correlation of neighbouring visits, which subjects must share. Visits
        k apart, up to the order, then have the correlation ``partial[k]`` given those between.
    variance, nugget
        As for `CAR1`.

    References
    ----------
    Zimmerman, Núñez-Antón and El Barmi (1998). Computational aspects of likelihood-based
    estimation of first-order antedependence models.
    """

    clock: Clock = BoxCoxClock()  # noqa: RUF009 - it is immutable
    order: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.clock, Clock):
            raise ModelError(
                f"clock must be a clock such as BoxCoxClock(), not {self.clock!r}.",
                "For a higher order, write SAD(order=2).",
            )
        self._set(order=whole_number("order", self.order, 1))

    @property
    def reads(self) -> str:
        return "time" if self.order == 1 else "lag"

    @property
    def form(self) -> str:
        return "step" if self.order == 1 else "state"

    def bind(self, panel: Panel, held: Mapping[str, float]) -> Structure:
        panel.axis.require_numbers(repr(self))
        if self.order > 1 and self.order >= (visits := len(panel.axis.visit_positions)):
            raise ModelError(
                f"{self!r} needs more than {self.order} visits, but there are {visits}."
            )
        return replace(self, clock=self.clock.bind(panel))

    def parameters(self, sample: Sample) -> list[Parameter]:
        own = self.clock.parameters(sample)
        log_rate = self.clock.log_rate(np.array([each.start for each in own]), sample)
        lags = range(2, self.order + 1)
        partials = [Parameter("partial", CORRELATION, 0.0, (str(k),)) for k in lags]
        rho = Parameter("rho", DECAY, log_rate, has_exponent=isinstance(self.clock, BoxCoxClock))
        return [rho, *own, *partials]

    def transform(self, sample: Sample) -> JointTransform | None:
        own = self.clock.transform(sample)
        return own and replace(own, followed_by=self.order - 1)

    def _decay(self, theta: Traced, pairs: Pairs) -> Traced:
        return self.clock.decay(theta[0], theta[1 : len(theta) - self.order + 1], pairs)

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        return Step(-np.expm1(-self._decay(theta, pairs)))

    def _partials(self, theta: Traced, axis: TimeAxis) -> list[Traced]:
        """Each lag's partial correlation at each visit."""
        visits = Sites(axis, axis.visit_positions)
        neighbours = Pairs(visits.take(slice(-1)), visits.take(slice(1, None)))
        first = np.append(0.0, np.exp(-self._decay(theta, neighbours)))
        return [first, *(theta[np.full(len(visits), k)] for k in range(1 - self.order, 0))]

    def transition(self, theta: Traced, steps: Steps) -> Transition:
        return lattice.transition(self._partials(theta, steps.later.axis), steps)

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        if self.order == 1:
            return super().correlation(theta, pairs)
        return lattice.correlation(self._partials(theta, pairs.later.axis), pairs)

    def orders(self, visits: int) -> tuple[int, ...]:
        return tuple(min(v, self.order) for v in range(visits))


@dataclass(frozen=True, repr=False)
class LEAR(Structure):
    """Linear exponent autoregression: ρ^(d_min + δ (d − d_min) / (d_max − d_min)) at distance d.

    δ = 0 is compound symmetry, δ = d_max − d_min is `CAR1`, and a large δ approaches MA(1). SAS's
    ``sp(lear)``.

    Parameters
    ----------
    d_min, d_max : float, optional
        By default, the least and the greatest distance within any subject.
    variance, nugget
        As for `CAR1`. With a constant variance, LEAR holds a nugget already.

    References
    ----------
    Simpson, Edwards, Muller, Sen and Styner (2010). A linear exponent AR(1) family of correlation
    structures.
    """

    spellings: ClassVar[dict[str, dict[str, Any]]] = {"sp(lear)": {}}
    form = "excess"

    d_min: float | None = None
    d_max: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("d_min", self.d_min), ("d_max", self.d_max)):
            if value is not None and finite_number(name, value) <= 0:
                raise ModelError(f"{name} must be positive, not {value}.")
        if self.d_min and self.d_max and self.d_max < self.d_min:
            raise ModelError(f"d_max, {self.d_max:g}, must not be below d_min, {self.d_min:g}.")

    def bind(self, panel: Panel, held: Mapping[str, float]) -> Structure:
        if self.d_min and self.d_max:
            return self
        least, most = panel.extreme_distances()[0].tolist() or (1.0, 1.0)
        return replace(self, d_min=self.d_min or least, d_max=self.d_max or most)

    @property
    def _limits(self) -> tuple[float, float]:
        """d_min and d_max − d_min. With a single distance δ has no effect, so any span will do."""
        assert self.d_min and self.d_max
        return self.d_min, self.d_max - self.d_min or self.d_min

    def parameters(self, sample: Sample) -> list[Parameter]:
        # Start between CAR1 and compound symmetry, where the matrix is positive definite.
        least, span = self._limits
        slope = sample.rate() / 2
        rate = slope * (1 + sample.gap / least)
        delta = span * slope / rate
        return [
            Parameter("rho", DECAY, np.log(rate)),
            Parameter("delta", NON_NEGATIVE, delta, scan=(delta / 10, 2 * delta)),
        ]

    def transform(self, sample: Sample) -> JointTransform:
        # The inner variables scale the exponent's height at d_min and its slope.
        start = tuple(each.start for each in self.parameters(sample))
        forward, inverse = partial(_lear_stored, start), partial(_lear_inner, start)
        return JointTransform([LOGARITHM, NON_NEGATIVE], forward, inverse)

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        least, span = self._limits
        rate = np.exp(theta[0])
        slope = -rate * theta[1] / span
        slack = -np.expm1(slope * pairs.distance)
        return Step(slack, slack + np.expm1(slope * (pairs.distance - least) - rate * least))

    def absorbs(self, visits: int) -> set[str]:
        return {"nugget"} if self.variance == "constant" else set()


def _lear_stored(start: tuple[float, ...], inner: Traced) -> Traced:
    log_rate, delta = start
    return np.stack([log_rate + inner[..., 0], delta * inner[..., 1] * np.exp(-inner[..., 0])], -1)


def _lear_inner(start: tuple[float, ...], stored: Floats) -> Floats:
    log_rate, delta = start
    return np.array([stored[0] - log_rate, stored[1] / delta * np.exp(stored[0] - log_rate)])
