"""Matérn's family, which has a small state on a line at ν = 1/2, 3/2 and 5/2.

In x = distance / range, each entry of the state decays at rate 1 and is fed by the next, and the
last by white noise. Then A = e⁻ˣ [xʲ⁻ⁱ / (j − i)!], and Q's entries are multiples of the
regularised incomplete gamma functions P(k, 2x), which keep their digits however close the times.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from longcov._covariance.domains import POSITIVE, SHAPE
from longcov._covariance.pairs import Pairs, Steps
from longcov._covariance.parameters import Parameter
from longcov._covariance.sample import Sample
from longcov._covariance.structure import Step, Structure, Transition
from longcov._covariance.tracing import Traced, numerically
from longcov._data.panel import Panel
from longcov._data.times import format_label
from longcov._errors import ModelError
from longcov._options import finite_number
from longcov._types import Floats

#: The polynomial in x that multiplies e⁻ˣ, highest power first.
_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
# At so many ranges, the state has forgotten its past to the last digit.
_FORGOTTEN = 60.0


@dataclass(frozen=True, repr=False)
class Matern(Structure):
    """The correlation (2 / Γ(ν)) (x / 2)^ν K_ν(x) at x = distance / range.

    ν = 1/2 is `Exponential`, and a large ν approaches `Gaussian`. Texts that write √(2ν) d / ℓ for
    x have ℓ = √(2ν) ``range``.

    Parameters
    ----------
    nu : float, optional
        Holds ν, which is otherwise estimated. On a line, 0.5, 1.5 and 2.5 are fitted in O(p), also
        when ``fixed`` holds them.
    variance, nugget
        As for `CAR1`.
    """

    spellings: ClassVar[dict[str, dict[str, Any]]] = {"sp(matern)": {}, "sp(mathsw)": {}}

    nu: float | None = field(default=None, kw_only=True)
    # ν, once `bind` has seen that it is fixed.
    _fixed_nu = math.nan

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu is not None and not 0 < finite_number("nu", self.nu) <= 50:
            raise ModelError(
                f"nu must be above 0 and at most 50, not {self.nu}.", "See Gaussian()."
            )

    @property
    def _nu(self) -> float:
        return self.nu or self._fixed_nu

    @property
    def form(self) -> str:
        return {0.5: "step", 1.5: "state", 2.5: "state"}.get(self._nu, "dense")

    def bind(self, panel: Panel, held: Mapping[str, float]) -> Structure:
        names = ["nu"] if panel.groups is None else [f"nu[{format_label(g)}]" for g in panel.groups]
        values = {held.get(name, held.get("nu", math.nan)) for name in names}
        bound = copy.copy(self)
        bound._set(_fixed_nu=values.pop() if len(values) == 1 else math.nan)
        return bound

    def parameters(self, sample: Sample) -> list[Parameter]:
        start = 1 / sample.rate()
        scan: tuple[float, ...] = (start / 10, start / 3, 3 * start)
        if self._nu > 0:  # A smoother process keeps the same correlation within a shorter range.
            start /= max(2 * self._nu, 1)
            scan = (start / 5, 3 * start)
        nu = Parameter("nu", SHAPE, 0.5, size=1.0, scan=(0.2, 1.5))
        return [Parameter("range", POSITIVE, start, scan=scan), *([] if self.nu else [nu])]

    def correlation(self, theta: Traced, pairs: Pairs) -> Traced:
        if self._nu not in _POLYNOMIALS:
            return numerically(partial(_matern, self.nu), theta, pairs.distance)
        x, polynomial = pairs.distance / theta[0], 0.0
        for coefficient in _POLYNOMIALS[self._nu]:
            polynomial = polynomial * x + coefficient
        return polynomial * np.exp(-x)

    def step(self, theta: Traced, pairs: Pairs) -> Step:
        return Step(-np.expm1(-1 / theta[0] * pairs.distance))

    def transition(self, theta: Traced, steps: Steps) -> Transition:
        x = 1 / theta[0] * steps.distance + _FORGOTTEN * steps.first
        decay = np.exp(-x)
        once, z = x * decay, 2 * x
        # P(k, z) = P(k + 1, z) + zᵏ e⁻ᶻ / k!, and each term is positive.
        term1, term2 = 2 * once * decay, 2 * once * once
        if self._nu == 1.5:
            p2 = (p3 := special.gammainc(3, z)) + term2
            return Transition([[decay, once], [0.0, decay]], [[p3, p2], [p2, 2 * (p2 + term1)]])
        term3 = term2 * z / 3
        p4 = (p5 := special.gammainc(5, z)) + term3 * z / 4
        p2 = (p3 := p4 + term3) + term2
        q02, q12 = 2 / 3 * p3, 4 / 3 * p2
        return Transition(
            [[decay, once, once * x / 2], [0.0, decay, once], [0.0, 0.0, decay]],
            [[p5, p4, q02], [p4, 2 * q02, q12], [q02, q12, 8 / 3 * (p2 + term1)]],
        )


def _matern(held: float | None, theta: Floats, distance: Floats) -> Floats:
    x, nu = np.minimum(distance / theta[0], 1e8), held or theta[1]
    bessel = special.kve(nu, x)
    logarithm = np.log(2) - special.gammaln(nu) + nu * np.log(x / 2) + np.log(bessel) - x
    # K_ν overflows only where x² is small beside ν, and there the Gaussian limit holds.
    return np.exp(np.where(np.isinf(bessel), -(x**2) / (4 * max(nu - 1, 1)), logarithm))
