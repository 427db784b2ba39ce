"""The fits behind the standard errors: without each subject, or to bootstrap samples."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from longcov._caching import cached_property
from longcov._covariance.structure import Structure
from longcov._errors import DataError, first_few, option
from longcov._estimation.estimate import Estimate
from longcov._many.refits import Refit, Refitter
from longcov._many.resampling import bootstrap_frequencies
from longcov._trial.filling import Filler
from longcov._types import Floats, Ints

_NUMBERS_AT_ONCE, _LEAST_ROUND = 500_000, 8


@dataclass(frozen=True, eq=False)
class Resampling:
    """A sample's key is the subject that it leaves out or, if there are `strata`, its seed."""

    subjects: Any
    strata: list[Ints] | None

    def frequencies(self, keys: Ints) -> Floats:
        """Return those of bootstrap samples: (samples, subjects)."""
        assert self.strata is not None
        return bootstrap_frequencies(self.strata, keys)


class Fits(NamedTuple):
    """The samples that were fitted under one structure, with a row for each."""

    structure: Structure
    filler: Filler
    keys: Ints
    gamma: Floats
    stored: Floats


@dataclass(frozen=True, eq=False)
class Samples:
    """Each sample's key and fit."""

    resampling: Resampling
    #: Under the trial's own structure, and then under each that some samples fell back on.
    fits: list[Fits]
    #: Why each bootstrap sample that was replaced failed.
    failures: list[str]

    def __len__(self) -> int:
        return sum(len(each.keys) for each in self.fits)

    def batches(self, numbers: int) -> Iterator[tuple[Filler, Ints, Floats, Floats]]:
        """Yield a few at a time, if the work on each takes so many `numbers`."""
        size = max(1, _NUMBERS_AT_ONCE // numbers)
        for _, filler, keys, gamma, stored in self.fits:
            for at in (slice(first, first + size) for first in range(0, len(keys), size)):
                yield filler, keys[at], gamma[at], stored[at]


@dataclass(frozen=True, eq=False)
class Refitting:
    """Fits samples under one structure. `in_fit` has the trial's subject for each of the fit's."""

    refitter: Refitter
    resampling: Resampling
    in_fit: Ints

    def run(self, keys: Ints) -> list[Refit | str]:
        if self.resampling.strata is None:
            return self.refitter.without([self._rows[key] for key in keys]).results()
        frequencies = self.resampling.frequencies(keys)[:, self.in_fit]
        return self.refitter.run(frequencies=frequencies).results()

    @cached_property
    def _rows(self) -> list[Ints]:
        """The fit's rows of each of the trial's subjects, who may have none."""
        starts = self.refitter.first.problem.panel.starts
        rows = [np.arange(0)] * len(self.resampling.subjects)
        for subject, first, end in zip(self.in_fit, starts, starts[1:], strict=False):
            rows[subject] = np.arange(first, end)
        return rows


class Sampler:
    """Fits each sample under the first structure that converges for it."""

    def __init__(
        self,
        models: Iterator[tuple[Estimate, Filler]],
        resampling: Resampling,
        threads: int | None,
        executor: Executor | None,
    ) -> None:
        """`models` fits the whole trial under each structure in turn, and only on demand."""
        self._models, self._resampling = models, resampling
        self._threads, self._executor = threads, executor
        self._tried: list[tuple[Refitting, Filler, list[tuple[int, Refit]]]] = []
        self._failures: list[tuple[int, str]] = []

    def jackknife(self) -> Samples:
        """Fit the trial without each subject in turn."""
        subjects = self._resampling.subjects
        self._fit(np.arange(len(subjects)), 0, "Jackknife")
        if self._failures:
            keys, causes = zip(*self._failures, strict=True)
            raise DataError(
                f"The jackknife failed without subject {first_few(subjects[list(keys)])}. "
                + causes[0],
                "Merge a level that one subject holds with another, or choose a simpler structure.",
            )
        return self._samples()

    def bootstrap(self, n: int, allowed: int | None, rng: np.random.Generator) -> Samples:
        """Fit n samples, and draw another for each that fails, up to a number `allowed`."""
        allowed = math.ceil(n / 100) if allowed is None else allowed
        while lacking := n - self._count():
            self._fit(rng.integers(2**63, size=lacking), allowed, "Samples")
            if (failed := len(self._failures)) > allowed:
                raise DataError(
                    f"{failed} of the first {failed + self._count()} bootstrap samples failed, and "
                    f"{allowed} may. {self._failures[0][1]}",
                    "Choose a simpler model, or raise " + option("max_failures") + ".",
                )
        return self._samples()

    def _fit(self, keys: Ints, allowed: int, label: str) -> None:
        """Fit samples, in rounds that end soon after more than `allowed` have failed."""
        while len(keys) and (failed := len(self._failures)) <= allowed:
            expected = (allowed + 1 - failed) * (self._count() + failed + 1) // (failed + 1)
            pending, keys = np.split(keys, [max(_LEAST_ROUND, 4 * expected)])
            causes: dict[int, str] = {}
            for work, _, done in self._structures():
                found = work.refitter.run_all(work.run, pending, label)
                pairs = list(zip(pending.tolist(), found, strict=True))
                done += [(key, each) for key, each in pairs if not isinstance(each, str)]
                causes = {key: causes.get(key, x) for key, x in pairs if isinstance(x, str)}
                if not len(pending := np.array(list(causes))):
                    break
            self._failures += causes.items()

    def _structures(self) -> Iterator[tuple[Refitting, Filler, list[tuple[int, Refit]]]]:
        yield from self._tried
        for estimate, filler in self._models:
            panel, visits = estimate.problem.panel, filler.y.shape[1]
            in_fit = panel.table_rows[panel.starts[:-1]] // visits
            work = Refitting(
                Refitter(estimate, self._threads, self._executor), self._resampling, in_fit
            )
            self._tried.append((work, filler, []))
            yield self._tried[-1]

    def _count(self) -> int:
        return sum(len(done) for _, _, done in self._tried)

    def _samples(self) -> Samples:
        fits = []
        for j, (work, filler, done) in enumerate(self._tried):
            columns = (
                [key for key, _ in done],
                [x.gamma for _, x in done],
                [x.stored for _, x in done],
            )
            if done or not j:
                fits.append(
                    Fits(
                        work.refitter.first.problem.options.structure,
                        filler,
                        *map(np.array, columns),
                    )
                )
        return Samples(self._resampling, fits, [cause for _, cause in self._failures])
