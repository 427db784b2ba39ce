"""The negative binomial family, whose variance has a parameter of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from longcov._mean.families import Family, Poisson, prior_weights
from longcov._mean.model import MeanModel
from longcov._types import Floats

_MOST_ROUNDS = 50


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts of variance μ + k μ². Unless it is `held`, k is estimated once, at the start."""

    k: float = 0.0
    held: bool = False

    name = "negative-binomial"
    constants = ("k",)

    @property
    def fixed(self) -> dict[str, float]:
        return {"k": self.k} if self.held else {}

    def variance(self, mean: Floats) -> Floats:
        return mean + self.k * mean**2

    def quasi(self, y: Floats, mean: Floats) -> Floats:
        if not self.k:
            return super().quasi(y, mean)
        return super().quasi(y, mean) + mean - (y + 1 / self.k) * np.log1p(self.k * mean)

    def fitted(self, model: MeanModel, y: Floats, tolerance: float = 1e-6) -> MeanModel:
        """Maximise the likelihood of independent rows, in the mean and in k by turns."""
        own = self
        for _ in range(_MOST_ROUNDS):
            model = Family.fitted(own, model, y, tolerance)
            if self.held or model.failure:
                break
            mean, before = self.link.inverse(model.predictor), own.k
            own = replace(own, k=_best_k(y, mean, prior_weights(model.rows)))
            model = replace(model, parts=(*model.parts[:-1], own))
            if abs(own.k - before) <= 1e-8 * before:
                break
        return model


def _best_k(y: Floats, mean: Floats, weights: Any) -> float:
    """Maximise the negative binomial likelihood in k; it is 0 if Poisson's variance is enough."""
    from scipy import optimize  # Slow to import, and most fits never need it.

    values, which = np.unique(y, return_inverse=True)

    def slope(log_k: float) -> float:
        size = np.exp(-log_k)
        gammas = (special.digamma(values + size) - special.digamma(size))[which]
        return float(
            np.sum(weights * (np.log1p(mean / size) - gammas + (y - mean) / (size + mean)))
        )

    # Below this, k adds under a ten-thousandth to the variance, and its slope has few digits.
    least = np.log(1e-4 / mean.max())
    if np.sum(weights * ((y - mean) ** 2 - y)) <= 0 or slope(least) <= 0:
        return 0.0
    return float(np.exp(optimize.brentq(slope, least, max(least, 0) + 30, xtol=1e-12)))
