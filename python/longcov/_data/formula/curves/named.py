"""R's self-starting curves. Each is linear in all but one or two of its parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from longcov._types import Floats


class Named(NamedTuple):
    """A curve in `input`, and values of its nonlinear parameters among which to find a start."""

    parameters: tuple[str, ...]
    arithmetic: str
    #: Takes the distinct inputs, sorted. It gives equally many values of each parameter.
    grid: Callable[[Floats], dict[str, Floats]]


def _pairs(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    return np.repeat(first, len(second)), np.tile(second, len(first))


def _sigmoids(x: Floats, signs: tuple[int, ...] = (1, -1)) -> tuple[Floats, Floats]:
    """Midpoints within the inputs and beyond them, with widths from a step to nearly a line."""
    span = x[-1] - x[0]
    inside = np.interp(np.linspace(0, len(x) - 1, 8), np.arange(len(x)), x)
    middles = np.append(inside, x[0] + span * np.array([-0.5, 0.6, 1.25, 2]))
    narrowest = min(np.diff(inside).min() / 3, span / 30)
    return _pairs(middles, np.outer(signs, np.geomspace(narrowest, span, 7)).ravel())


def _log_rates(x: Floats, count: int) -> Floats:
    """From a decay that has hardly begun at the last input, to one that soon ends."""
    span = x[-1] - x[0]
    return np.linspace(np.log(0.2 / span), np.log(3 / max(x[1] - x[0], span / 1000)), count)


def _logistic(x: Floats) -> dict[str, Floats]:
    return dict(zip(("xmid", "scal"), _sigmoids(x), strict=True))


def _four_parameters(x: Floats) -> dict[str, Floats]:
    """A negative width would only swap the two ends."""
    return dict(zip(("xmid", "scal"), _sigmoids(x, (1,)), strict=True))


def _gompertz(x: Floats) -> dict[str, Floats]:
    middle, width = _sigmoids(x)
    is_sound = np.maximum(np.abs(middle), 1) < 300 * np.abs(width)  # Else b2 or b3 overflows.
    middle, width = (middle[is_sound], width[is_sound]) if is_sound.any() else (middle, width)
    b2, b3, falls = np.exp(middle / width), np.exp(-1 / width), width > 0
    return {"b2": np.append(b2, -b2[falls]), "b3": np.append(b3, b3[falls])}


def _asymptotic(x: Floats) -> dict[str, Floats]:
    return {"lrc": _log_rates(x, 24)}


def _offset(x: Floats) -> dict[str, Floats]:
    lrc, lead = _pairs(_log_rates(x, 14), np.array([-3, -2, -1.4, -1, -0.6, -0.3, 0, 0.3, 1, 2]))
    return {"lrc": lrc, "c0": x[0] + lead * np.exp(-lrc)}


def _two_rates(x: Floats) -> dict[str, Floats]:
    first, second = _pairs(*[_log_rates(x, 16)] * 2)
    return {"lrc1": first[first > second], "lrc2": second[first > second]}


def _saturation(x: Floats) -> dict[str, Floats]:
    """The pole, at −K, lies on either side of the inputs."""
    gaps = np.exp(-_log_rates(x, 24))
    return {"K": np.append(gaps - x[0], -gaps - x[-1])}


NAMED = {
    "SSlogis": Named(
        ("Asym", "xmid", "scal"), "Asym / (1 + exp((xmid - input) / scal))", _logistic
    ),
    "SSfpl": Named(
        ("A", "B", "xmid", "scal"),
        "A + (B - A) / (1 + exp((xmid - input) / scal))",
        _four_parameters,
    ),
    "SSgompertz": Named(("Asym", "b2", "b3"), "Asym * exp(-b2 * b3^input)", _gompertz),
    "SSasymp": Named(
        ("Asym", "R0", "lrc"), "Asym + (R0 - Asym) * exp(-exp(lrc) * input)", _asymptotic
    ),
    "SSasympOff": Named(("Asym", "lrc", "c0"), "-Asym * expm1(-exp(lrc) * (input - c0))", _offset),
    "SSbiexp": Named(
        ("A1", "lrc1", "A2", "lrc2"),
        "A1 * exp(-exp(lrc1) * input) + A2 * exp(-exp(lrc2) * input)",
        _two_rates,
    ),
    "SSmicmen": Named(("Vm", "K"), "Vm * input / (K + input)", _saturation),
}
