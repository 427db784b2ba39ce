"""Resamples, as a frequency for each independent unit; and many seeded draws at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from longcov._data.panel import Panel
from longcov._estimation.estimate import Estimate
from longcov._types import Floats, Ints


def unit_strata(panel: Panel, stratum_of_subject: Ints | None = None) -> list[Ints]:
    """Return the units of each stratum, by default of each covariance group.

    A cluster that spans several strata leaves just one.
    """
    unit, stratum = panel.unit_of_subject, stratum_of_subject
    stratum = panel.sites.group[panel.starts[:-1]] if stratum is None else stratum
    of_unit = np.zeros(unit.max() + 1, dtype=int)
    of_unit[unit] = stratum
    of_unit *= (of_unit[unit] == stratum).all()
    return [np.flatnonzero(of_unit == each) for each in np.unique(of_unit)]


def bootstrap_frequencies(strata: list[Ints], seeds: Sequence[Any] | Ints) -> Floats:
    """Draw units with replacement within each stratum, once for each seed or generator."""
    frequencies = np.empty((len(seeds), sum(map(len, strata))))
    for row, rng in zip(frequencies, map(np.random.default_rng, seeds), strict=True):
        for units in strata:
            row[units] = np.bincount(rng.integers(0, len(units), len(units)), None, len(units))
    return frequencies


class Generators:
    """Stands for one generator. Each of these fills one place on the last axis of its draws."""

    def __init__(self, seeds: Sequence[int] | Ints) -> None:
        self._each = [np.random.default_rng(seed) for seed in seeds]

    def standard_normal(self, shape: tuple[int, ...]) -> Floats:
        return np.stack([rng.standard_normal(shape[:-1]) for rng in self._each], axis=-1)


def parametric_responses(estimate: Estimate, seeds: Sequence[int] | Ints) -> Floats:
    """Draw what `Estimate.draw` would for each seed, less any offset: (seeds, rows, responses)."""
    problem, panel = estimate.problem, estimate.problem.observed
    if problem.covariance.has_responses:
        drawn = np.array([estimate.draw(np.random.default_rng(seed)) for seed in seeds])
    else:
        mean, rngs = np.repeat(estimate.fitted, len(seeds), axis=1), Generators(seeds)
        together: Any = rngs
        drawn = (mean + estimate.factor.draw(together, mean)).T
    return drawn.reshape(len(seeds), *panel.y.shape) - panel.with_offset(0 * panel.y)
