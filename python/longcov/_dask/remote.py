"""A problem whose rows are on workers, and the little of Dask that it needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from longcov._caching import cached_property
from longcov._dask.sufficient import Statistics, engines_of
from longcov._data.basis import data_factor, triangular_factor
from longcov._data.panel import Panel
from longcov._errors import ModelError, import_extra
from longcov._likelihood.likelihood import Likelihood
from longcov._likelihood.problem import Problem
from longcov._likelihood.recorder import Recorder
from longcov._types import Floats

_FAN_IN = 8


def is_dask_frame(data: Any) -> bool:
    """Whether `data` is a Dask data frame; this imports nothing."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "npartitions")


def dask() -> Any:
    """Return the module."""
    return import_extra("dask", "dask")


def later(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a call for a worker to make."""
    return dask().delayed(function)(*arguments)


def whole(value: Any) -> Any:
    """Wrap a value that many calls share, so that it is sent once and not taken apart."""
    return dask().delayed(value, traverse=False)


def reduced(combine: Callable[[list[Any]], Any], items: Sequence[Any]) -> Any:
    """Combine results a few at a time, in a fixed order, so that the same bits come back."""
    while len(items) > 1:
        firsts = range(0, len(items), _FAN_IN)
        items = [later(combine, list(items[first : first + _FAN_IN])) for first in firsts]
    return items[0]


@dataclass(frozen=True, eq=False)
class Totals:
    """What a fit needs to know of all the rows, apart from the likelihood."""

    n_rows: int
    n_subjects: int
    n_clusters: int
    n_dropped: int
    log_weights: float
    #: Of each numeric covariate.
    sums: dict[str, float]
    #: The R of [X, Y], unless there are no rows.
    factor: Floats | None

    @classmethod
    def of(cls, panel: Panel | None, rows: int) -> Totals:
        if panel is None:
            return cls(0, 0, 0, rows, 0.0, {}, None)
        sums = {name: panel.n_rows * mean for name, mean in panel.covariate_means().items()}
        counts = panel.n_rows, panel.n_subjects, panel.n_clusters, panel.n_dropped
        return cls(*counts, panel.log_weights, sums, data_factor(panel.x, panel.y))

    @classmethod
    def merged(cls, several: list[Totals]) -> Totals:
        factors = [each.factor for each in several if each.factor is not None]
        names = {name for each in several for name in each.sums}
        return cls(
            sum(each.n_rows for each in several),
            sum(each.n_subjects for each in several),
            sum(each.n_clusters for each in several),
            sum(each.n_dropped for each in several),
            sum(each.log_weights for each in several),
            {name: sum(each.sums.get(name, 0) for each in several) for name in names},
            triangular_factor(factors) if factors else None,
        )


@dataclass(frozen=True, eq=False)
class Workers:
    """A likelihood's remote sums: it asks each partition's problem, or None, for its share."""

    partitions: Sequence[Any] | None

    def sums(self, inputs: Floats) -> tuple[Floats, Floats]:
        logdet, gram = self._total(partial(_sums, inputs))
        return logdet, gram

    def gradient(self, inputs: Floats, weight: float, a: Floats) -> Floats:
        return self._total(partial(_gradient, inputs, weight, a))[0]

    def _total(self, share: Callable[[Problem | None], list[Floats]]) -> list[Floats]:
        if self.partitions is None or not all(map(_is_held, self.partitions)):
            # Not a ModelError, which a search would take for a point outside the parameter space.
            raise RuntimeError(
                "This needs the likelihood again, but the cluster that held the rows is gone. "
                "Fit the model again, and ask while its client is open."
            )
        call = whole(share)
        shares = [later(_apply, call, each) for each in self.partitions]
        return reduced(_added, shares).compute()

    def __getstate__(self) -> dict[str, Any]:
        return {"partitions": None}


def _is_held(partition: Any) -> bool:
    futures = (each for each in partition.dask.values() if hasattr(each, "client"))
    return all(each.client is not None and each.client.status == "running" for each in futures)


def _apply(share: Callable[[Problem], list[Floats]], problem: Problem | None) -> list[Floats]:
    with np.errstate(all="ignore"):
        return [] if problem is None else share(problem)


def _sums(inputs: Floats, problem: Problem) -> list[Floats]:
    found = problem.likelihood.at(inputs[:, : len(problem.held)], "logdet", "gram")
    return [found["logdet"], found["gram"]]


def _gradient(inputs: Floats, weight: float, a: Floats, problem: Problem) -> list[Floats]:
    gradient, size = np.zeros_like(inputs), len(problem.held)
    inside, native = np.isfinite(inputs[:, :size]).all(axis=1), problem.likelihood.native
    own = native.gradient_of_sums(inputs[inside, :size], weight, a[inside], problem.threads)
    gradient[inside, :size] = own
    return [gradient]


def _added(shares: list[list[Floats]]) -> list[Floats]:
    with np.errstate(all="ignore"):
        return [np.sum(each, axis=0) for each in zip(*filter(None, shares), strict=True)]


@dataclass(frozen=True, eq=False)
class RemoteProblem(Problem):
    """Its panel has recipes and no rows: the likelihood comes from `statistics` or `workers`."""

    totals: Totals
    statistics: Statistics
    workers: Workers | None
    unattended: str
    #: Some subjects' covariates, which show how the formula's columns are related.
    subsample: Panel

    @property
    def counts(self) -> Totals:
        return self.totals

    @property
    def in_memory(self) -> bool:
        return False

    def unattended_note(self) -> str:
        return self.unattended

    def covariate_mean(self, name: str) -> float:
        return self.totals.sums[name] / self.n_rows

    @cached_property
    def likelihood(self) -> Likelihood:
        recorder = Recorder(self.covariance)
        engines = [] if self.workers else list(engines_of(self, recorder, self.statistics))
        return self._assemble(recorder, engines, self.workers)

    def all_rows(self, purpose: str) -> Panel:
        raise ModelError(
            f"{purpose} needs every row in memory, but this fit's rows are in a Dask table. "
            "Fit data.compute() instead, if it fits in memory."
        )
