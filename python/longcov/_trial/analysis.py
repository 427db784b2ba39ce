"""An imputed trial: its fits, and the gaps filled under each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from longcov._data.times import format_label
from longcov._estimation.estimate import Estimate
from longcov._inference.comparisons import Comparisons
from longcov._trial.events import Events
from longcov._trial.filling import Filler
from longcov._trial.samples import Samples
from longcov._trial.schedule import Schedule
from longcov._types import Floats, Ints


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

    def filled_sums(self, designs: list[tuple[Floats, list[int]]]) -> list[Floats]:
        """Each sample's Q'y, for each design Q at its visits."""
        return [self.sums(q, self.filled[..., visits]) for q, visits in designs]


@dataclass(frozen=True, eq=False)
class Deletions:
    """A `Batch` of samples that each lack one subject, whose share is taken from the totals."""

    left_out: Ints
    #: What no fit changes: the observed responses, and what is added to the gaps.
    known: Floats
    #: Sums Q' times what each fit puts in the gaps.
    gaps: Callable[[Floats], Floats]

    def average(self, values: Floats) -> Floats:
        return (values.sum(axis=0) - values[self.left_out]) / (len(values) - 1)

    def sums(self, q: Floats, values: Floats) -> Floats:
        return q.T @ values - q[self.left_out, :, None] * values[self.left_out, None]

    def filled_sums(self, designs: list[tuple[Floats, list[int]]]) -> list[Floats]:
        columns = np.hstack([q for q, _ in designs])
        total = self.sums(columns, self.known) + self.gaps(columns)
        parts = np.split(total, np.cumsum([q.shape[1] for q, _ in designs]), axis=1)
        return [own[..., visits] for own, (_, visits) in zip(parts, designs, strict=False)]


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

    @property
    def in_order(self) -> list[int]:
        """The arms, the control first."""
        return sorted(range(len(self.references)), key=lambda arm: arm != self.control)

    def effects(self) -> Comparisons:
        """Each other arm against the control."""
        (control, *others), labels = self.in_order, list(map(format_label, self.trial.arms))
        return Comparisons.of_pairs(labels, [control] * len(others), others)

    def terms(self, are_ratios: bool = False) -> list[str]:
        """The names of each arm's mean, and then of each effect."""
        effects, means = self.effects(), map(format_label, self.trial.arms[self.in_order])
        return [*means, *(effects.ratio_names if are_ratios else effects.names)]

    def whole(self) -> Floats:
        """The trial filled with conditional means: (1, subjects, visits)."""
        return self.filler(self.estimate.gamma.T, self.estimate.stored[None]) + self.anchor

    def imputations(self) -> Iterator[Floats]:
        """Yield the draws of multiple imputation, a few at a time: (draws, subjects, visits)."""
        for filler, keys, gamma, stored in self.samples.batches(self.trial.y.size):
            yield filler(gamma, stored, keys)

    def resamples(self, width: int) -> Iterator[Batch | Deletions]:
        """Yield the samples a few at a time, for designs of `width` columns in all."""
        y, resampling = self.trial.y, self.samples.resampling
        if resampling.strata is not None:
            for filler, keys, gamma, stored in self.samples.batches(y.size):
                yield Batch(resampling.frequencies(keys), filler(gamma, stored) + self.anchor)
            return
        known, matrices = np.nan_to_num(y) + self.anchor, self.filler.matrices.pattern_of.max() + 1
        numbers = width * (width + y.shape[1]) + matrices * y.shape[1] ** 2
        for filler, keys, gamma, stored in self.samples.batches(numbers):
            gaps = partial(filler.sums, gamma=gamma, stored=stored, left_out=keys)
            yield Deletions(keys, known, gaps)
