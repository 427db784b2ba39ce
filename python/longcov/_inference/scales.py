"""The scale on which estimates are combined and tested, and the one on which they are shown.

An estimate is a *row*: its weights on the coefficients, then a constant, and then any weights on
independent standard errors. A function of an estimate is again a row, by the delta method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from longcov._errors import ModelError, option
from longcov._inference.transforms import Transform
from longcov._links import IDENTITY, LOG, LOGIT, Link
from longcov._options import finite_number
from longcov._types import Floats

SCALES = ("linear", "response")
#: Each effect is a difference of the means on this scale.
EFFECTS = {"difference": IDENTITY, "ratio": LOG, "odds-ratio": LOGIT}


def values_of(rows: Floats, beta: Floats) -> Floats:
    """Evaluate rows at the coefficients."""
    return rows[..., : len(beta)] @ beta + rows[..., len(beta)]


def through(
    rows: Floats, beta: Floats, function: Callable[[Floats], tuple[Floats, Floats]]
) -> Floats:
    """Return the rows of a function of the estimates. It gives its values and its derivatives."""
    before = values_of(rows, beta)
    with np.errstate(all="ignore"):
        after, slope = function(before)
        rows = rows * slope[..., None]
        rows[..., len(beta)] += after - slope * before
    return rows


def to_response(rows: Floats, beta: Floats, link: Link) -> Floats:
    """Return the rows of the means whose links these are."""
    if link is IDENTITY:
        return rows
    return through(rows, beta, lambda eta: (link.inverse(eta), link.slope(eta)))


def to_link(rows: Floats, beta: Floats, link: Link) -> Floats:
    """Invert `to_response`."""
    if link is IDENTITY:
        return rows
    return through(rows, beta, lambda mean: (eta := link.apply(mean), 1 / link.slope(eta)))


@dataclass(frozen=True)
class Scale:
    """With no transform, it is the linear scale. With no effect, the estimates are means."""

    transform: Transform | None = None
    effect: str | None = None

    @property
    def is_ratio(self) -> bool:
        return self.effect not in (None, "difference")

    @property
    def shown(self) -> Link:
        """The link from what is shown to what is tested."""
        if self.transform is None or self.effect == "difference":
            return IDENTITY
        return LOG if self.effect else self.transform.as_link()

    @property
    def is_back_transformed(self) -> bool:
        """Whether an estimate and its standard error are no longer those of the test."""
        return self.shown.name != "identity"

    @property
    def multiple(self) -> float | None:
        """What turns a difference on the linear scale into one that is tested, if a number does."""
        if (transform := self.transform) is None:
            return 1.0
        if self.effect is None:
            return transform.sign
        if self.effect != transform.effect:
            return None
        return 1 / (transform.outer * (1 if self.is_ratio else transform.inner))

    def tested(self, means: Floats, beta: Floats, cancels: bool) -> Floats:
        """Move means from the linear scale, but for a constant if what they share `cancels`."""
        if self.multiple is not None and (cancels or self.effect is None):
            return means if self.multiple == 1 else self.multiple * means
        assert self.transform is not None and self.effect is not None
        means = to_response(self.transform.sign * means, beta, self.transform.as_link())
        found, most = values_of(means, beta), 1 if self.effect == "odds-ratio" else np.inf
        if self.is_ratio and (outside := found[(found <= 0) | (found > most)]).size:
            raise ModelError(
                option("effect", self.effect)
                + f" needs means {'between 0 and 1' if most == 1 else 'above 0'}, but one is "
                f"{outside[0]:.4g}.",
                "Use " + option("effect", "difference") + ".",
            )
        return to_link(means, beta, EFFECTS[self.effect])

    def null(self, margin: float | None, is_equivalence: bool) -> float:
        """Return a margin on the scale of the test."""
        if margin is None:
            return 0.0
        shown = self.shown
        with np.errstate(all="ignore"):
            null = float(shown.apply(np.array(finite_number("margin", margin))))
            centre = shown.inverse(np.zeros(1))[0]
        if not math.isfinite(null):
            what = "a ratio, such as 1.25" if self.is_ratio else "a value that a mean can take"
            raise ModelError("Here " + option("margin") + f" is {what}, and not {margin!r}.")
        if is_equivalence and (shown.name, centre) not in (("identity", 0), ("log", 1)):
            raise ModelError(
                "These means have no centre, such as a ratio's 1, about which to be equivalent.",
                "Test their differences or their ratios.",
            )
        return null

    def show(self, figures: Floats) -> Floats:
        """Back-transform `T_COLUMNS` in place, the standard error by the delta method."""
        if (shown := self.shown) is not IDENTITY:
            with np.errstate(over="ignore"):
                figures[:, 1] *= shown.slope(figures[:, 0])
                figures[:, [0, -2, -1]] = shown.inverse(figures[:, [0, -2, -1]])
        return figures
