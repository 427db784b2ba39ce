"""Clocks: the time scale f on which a structured antedependence model is stationary."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import exprel

from longcov._covariance.custom import UserFunction
from longcov._covariance.domains import LOGARITHM, POSITIVE, REAL
from longcov._covariance.pairs import Pairs
from longcov._covariance.parameters import JointTransform, Parameter, linear_transform
from longcov._covariance.sample import Sample
from longcov._covariance.tracing import Traced, by_differences, tabulate
from longcov._covariance.value import Value
from longcov._covariance.visits import require_shared_visits
from longcov._data.panel import Panel
from longcov._data.sites import Sites
from longcov._errors import DataError, ModelError, first_few, warn
from longcov._options import finite_number
from longcov._types import Floats

GRID = 101


@dataclass(frozen=True, repr=False)
class Clock(Value):
    """The correlation between times s and t is ρ^(f(t) − f(s)), and W = f' is the clock's speed."""

    #: Whether `decay` takes many sets of parameters at once, along leading axes.
    broadcasts: ClassVar[bool] = True

    def bind(self, panel: Panel) -> Clock:
        """Return it with whatever depends on the data's times filled in."""
        return self

    def parameters(self, sample: Sample) -> list[Parameter]:
        """The clock's own parameters, which follow ρ."""
        raise NotImplementedError

    def decay(self, log_rate: Traced, theta: Traced, pairs: Pairs) -> Traced:
        """Minus the logarithm of each pair's correlation; `log_rate` is ρ as stored."""
        raise NotImplementedError

    def speed(self, theta: Floats, sites: Sites) -> Floats:
        """W at each row."""
        raise NotImplementedError

    @property
    def steps(self) -> int:
        """Over how many intervals W is constant; 0 for a smooth clock."""
        return 0

    def knots(self, panel: Panel) -> Sites:
        """The times at which to show W: a grid over those observed, or the ends of the steps."""
        return Sites(panel.axis, np.linspace(panel.time.min(), panel.time.max(), GRID)[:, None])

    def stationary_speed(self, speed: Floats) -> float:
        """The constant W of stationarity, on the scale of this `speed`."""
        return 1.0

    def transform(self, sample: Sample) -> JointTransform | None:
        """Coordinates for ρ and the clock's parameters together."""
        return None

    def log_rate(self, theta: Floats, sample: Sample) -> float:
        """The stored ρ that matches the sample's correlation between neighbours."""
        if not len(sample.neighbours.distance):
            return 0.0
        with np.errstate(all="ignore"):
            return float(np.log(sample.rate(self.decay(0.0, theta, sample.neighbours))))


@dataclass(frozen=True, repr=False)
class BoxCoxClock(Clock):
    """The clock f(t) = ((t + shift)^λ − 1) / λ, which is ln(t + shift) at λ = 0.

    λ = 1 is stationary. Above 1, correlations at a given lag fall over time; below 1 they rise.

    Parameters
    ----------
    shift : float, default 0
        Added to every time, which it must make positive.
    """

    shift: float = 0

    def __post_init__(self) -> None:
        finite_number("shift", self.shift)

    def bind(self, panel: Panel) -> Clock:
        self._shifted(panel.sites)
        return self

    def parameters(self, sample: Sample) -> list[Parameter]:
        return [Parameter("lambda", REAL, sample.given.get("lambda", 1.0), size=1.0)]

    def decay(self, log_rate: Traced, theta: Traced, pairs: Pairs) -> Traced:
        # f(t) − f(s) as a product, which cannot cancel for close times or for λ near 0.
        earlier = self._shifted(pairs.earlier)
        log_ratio = np.log1p(pairs.distance / earlier)
        power = theta[0]
        return np.exp(log_rate + power * np.log(earlier)) * log_ratio * exprel(power * log_ratio)

    def speed(self, theta: Floats, sites: Sites) -> Floats:
        return self._shifted(sites) ** (theta[0] - 1)

    def transform(self, sample: Sample) -> JointTransform:
        # The inner variables: the log rate in the middle of the data, and its change across them.
        logs = np.log(self._shifted(sample.sites.take(slice(10_000))))
        middle, spread = logs.mean(), logs.std() or 1.0
        matrix = np.array([[1, -middle / spread], [0, 1 / spread]])
        offset = np.array([np.log(sample.rate()), 1])
        return linear_transform([LOGARITHM, REAL], matrix, offset, separable=(1,))

    def log_rate(self, theta: Floats, sample: Sample) -> float:
        middle = np.log(self._shifted(sample.sites.take(slice(10_000)))).mean()
        return float(np.log(sample.rate()) - (theta[0] - 1) * middle)

    def _shifted(self, sites: Sites) -> Floats:
        least = sites.time.min(initial=np.inf)
        if least + self.shift <= 0:
            raise DataError(
                f"The Box-Cox clock needs time + shift > 0, but {sites.axis.names[0]!r} goes "
                f"down to {least:g}. Set shift, as in BoxCoxClock(shift={np.ceil(1 - least):g})."
            )
        return sites.time + self.shift


@dataclass(frozen=True, repr=False)
class LogClock(Clock):
    """The clock f(t) = ln(1 + λt) / λ, whose speed is 1 / (1 + λt). λ = 0 is stationary."""

    def parameters(self, sample: Sample) -> list[Parameter]:
        reach = float(np.abs(sample.sites.time).max()) or 1.0
        return [Parameter("lambda", REAL, sample.given.get("lambda", 0.0), size=1 / reach)]

    def decay(self, log_rate: Traced, theta: Traced, pairs: Pairs) -> Traced:
        # ln(1 + x) / x is 1 / exprel(ln(1 + x)), which holds at λ = 0 too.
        gap = pairs.distance * np.exp(-np.log1p(theta[0] * pairs.earlier.time))
        return np.exp(log_rate) * gap / exprel(np.log1p(theta[0] * gap))

    def speed(self, theta: Floats, sites: Sites) -> Floats:
        return np.exp(-np.log1p(theta[0] * sites.time))

    def transform(self, sample: Sample) -> JointTransform | None:
        time = sample.sites.time
        ends = (min(time.min(), 0.0), max(time.max(), 0.0))
        if ends[0] == ends[1]:
            return None
        fixed = (*ends, time.mean(), np.log(sample.rate()))
        return JointTransform(
            [LOGARITHM] * 2, partial(_log_stored, *fixed), partial(_log_inner, *fixed), (1,)
        )


# The inner variables are the log rate at `middle`, and the log of W(low) / W(high).
def _log_stored(low: float, high: float, middle: float, log_rate: float, inner: Floats) -> Floats:
    ratio = np.exp(inner[..., 1])
    bend = (ratio - 1) / (high - ratio * low)
    return np.stack([log_rate + inner[..., 0] + np.log(1 + bend * middle), bend], axis=-1)


def _log_inner(low: float, high: float, middle: float, log_rate: float, stored: Floats) -> Floats:
    at_low, at_high, at_middle = np.log1p(stored[1] * np.array([low, high, middle]))
    return np.array([stored[0] - log_rate - at_middle, at_high - at_low])


@dataclass(frozen=True, repr=False)
class StepClock(Clock):
    """A clock whose speed is a step function: 1 at first, then ``w[2]``, ``w[3]`` and so on.

    Parameters
    ----------
    breaks : sequence of float, optional
        The times at which the speed may change; by default, the visits. Breaks at or beyond the
        ends of the data are ignored, so the ends may be listed or not.
    """

    breaks: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.breaks is None:
            return
        if np.ndim(self.breaks) != 1:
            raise ModelError(f"breaks must be a list of times, not {self.breaks!r}.")
        breaks = tuple(finite_number("Each break", each) for each in self.breaks)
        if (np.diff(breaks) <= 0).any():
            raise ModelError(f"breaks must increase, but are {list(breaks)}.")
        self._set(breaks=breaks)

    def bind(self, panel: Panel) -> Clock:
        if self.breaks is None:
            require_shared_visits(panel, "StepClock()", "Give breaks, as in StepClock([1, 2, 5]).")
        times = panel.axis.declared[:, 0]
        breaks = panel.axis.visit_positions[:, 0] if self.breaks is None else self.breaks
        low, high = times.min(), times.max()
        inside = [each for each in breaks if low < each < high]
        if not inside and (beyond := [each for each in breaks if not low <= each <= high]):
            warn(
                f"The breaks {first_few(beyond)} lie outside the times, which run from {low:g} to "
                f"{high:g}, so the clock has one step and is stationary."
            )
        return replace(self, breaks=inside)

    def parameters(self, sample: Sample) -> list[Parameter]:
        return [Parameter("w", POSITIVE, 1.0, (str(k + 2),)) for k in range(len(self.breaks or ()))]

    def decay(self, log_rate: Traced, theta: Traced, pairs: Pairs) -> Traced:
        ends = [-np.inf, *(self.breaks or ()), np.inf]
        elapsed = 0.0
        for speed, low, high in zip([1.0, *theta], ends, ends[1:], strict=False):
            spent = pairs.later.time.clip(low, high) - pairs.earlier.time.clip(low, high)
            elapsed = elapsed + speed * spent
        return np.exp(log_rate) * elapsed

    def speed(self, theta: Floats, sites: Sites) -> Floats:
        return np.append(1.0, theta)[np.searchsorted(self.breaks or (), sites.time, side="right")]

    @property
    def steps(self) -> int:
        return len(self.breaks or ()) + 1

    def knots(self, panel: Panel) -> Sites:
        first, last = panel.axis.visit_positions[[0, -1], 0]
        return Sites(panel.axis, np.array([first, *(self.breaks or ()), last])[:, None])


@dataclass(frozen=True, repr=False, init=False)
class CustomClock(Clock):
    """A clock of your own.

    Parameters
    ----------
    f : callable
        ``f(t, **parameters)`` for an array of times. Parameters at which it is not monotone over
        the times observed are outside the parameter space.
    start : dict
        The name and starting value of each parameter.
    """

    broadcasts = False

    user: UserFunction

    def __init__(self, f: Callable[..., Any], start: Mapping[str, float]) -> None:
        self._set(user=UserFunction.checked(f, start))

    def parameters(self, sample: Sample) -> list[Parameter]:
        own = self.user.parameters(sample.given)
        start = np.array([each.start for each in own])
        if np.isnan(self._rising(np.unique(sample.sites.time), start)).any():
            raise ModelError(
                f"The clock {self.user.name} must be finite and monotone over the times observed, "
                "but at its start is not."
            )
        return own

    def decay(self, log_rate: Traced, theta: Traced, pairs: Pairs) -> Traced:
        times, where = np.unique([pairs.earlier.time, pairs.later.time], return_inverse=True)
        earlier, later = where.reshape(2, -1)
        rising = partial(self._rising, times)
        clock = tabulate(rising, theta, len(times), by_differences(rising, self.user.size))
        return np.exp(log_rate) * (clock[later] - clock[earlier])

    def speed(self, theta: Floats, sites: Sites) -> Floats:
        step = 1e-6 * np.ptp(sites.axis.declared)
        above, below = (self.user(theta, sites.time + each) for each in (step, -step))
        return np.abs(above - below) / (2 * step)

    def stationary_speed(self, speed: Floats) -> float:
        # A user's clock has any scale, so its first speed sets it.
        return float(next(iter(speed[np.isfinite(speed) & (speed > 0)]), 1.0))

    def _rising(self, times: Floats, theta: Floats) -> Floats:
        """The clock at sorted times, turned over if it falls; NaN if it does both."""
        clock = self.user(theta, times)
        clock = -clock if clock[-1] < clock[0] else clock
        sound = np.isfinite(clock).all() and (np.diff(clock) >= -1e-15 * np.abs(clock[1:])).all()
        return clock if sound else np.full(len(times), np.nan)
