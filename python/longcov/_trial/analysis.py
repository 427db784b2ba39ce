"""An imputed trial: its fits, and the gaps filled under each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from longcov._data.times import format_label
from longcov._estimation.estimate import Estimate
from longcov._trial.events import Events
from longcov._trial.filling import Filler
from longcov._trial.samples import Samples
from longcov._trial.schedule import Schedule
from longcov._types import Floats, Ints

_NUMBERS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Batch:
    """Samples of the subjects, each with the trial as its own fit fills it."""

    #: (samples, subjects), and (samples, subjects, visits).
    frequencies: Floats
    filled: Floats

    def average(self, values: Floats) -> Floats:
        """Each sample's mean of (subjects, …)."""
        return np.tensordot(self.frequencies / self.frequencies.sum(axis=1)[:, None], values, 1)

    def sums(self, q: Floats, values: Floats) -> Floats:
        """Each sample's Q' `values`."""
        return (self.frequencies[:, None] * q.T) @ values


@dataclass(frozen=True, eq=False)
class Study:
    """An imputed trial. Only the fits are kept: the gaps are filled again for each analysis."""

    trial: Schedule
    events: Events
    references: Ints
    inference: str
    estimate: Estimate
    samples: Samples
    filler: Filler
    #: What is added to the filler's values: for the anchored jackknife, the strategy less MAR.
    anchor: Floats

    @property
    def control(self) -> int:
        """The first arm that is its own reference."""
        return int(np.argmax(self.references == np.arange(len(self.references))))

    def terms(self) -> tuple[list[str], Floats]:
        """The names of each arm's mean and of its effect, and their weights on the means."""
        labels, unit = list(map(format_label, self.trial.arms)), np.eye(len(self.references))
        others = [j for j in range(len(labels)) if j != self.control]
        effects = [f"{labels[j]} - {labels[self.control]}" for j in others]
        means = [self.control, *others]
        weights = np.vstack([unit[means], unit[others] - unit[self.control]])
        return [*(labels[j] for j in means), *effects], weights

    def whole(self) -> Floats:
        """The trial filled with conditional means: (1, subjects, visits)."""
        return self.filler(self.estimate.gamma.T, self.estimate.stored[None]) + self.anchor

    def batches(self) -> Iterator[Batch]:
        """Yield the samples, a few at a time."""
        samples, size = self.samples, max(1, _NUMBERS_AT_ONCE // self.trial.y.size)
        for first in range(0, len(samples.keys), size):
            at = slice(first, first + size)
            keys, fits = samples.keys[at], (samples.gamma[at], samples.stored[at])
            if self.inference == "multiple":
                yield Batch(np.ones((len(keys), len(self.trial.y))), self.filler(*fits, keys))
            else:
                yield Batch(samples.resampling.frequencies(keys), self.filler(*fits) + self.anchor)
