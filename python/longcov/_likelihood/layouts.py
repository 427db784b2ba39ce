"""Choose the cheapest engine for each group of subjects, and lay their rows out for it.

| Engine | Serves | An evaluation costs |
|---|---|---|
| Steps | A plain Markov model whose steps recur | The distinct steps |
| Stream | Any other Markov step | The rows |
| Filter | A small state | The rows, and the visits missed between them |
| Dense | Any model | A Cholesky factor for each distinct subject |
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from longcov._caching import cached_property
from longcov._core import core
from longcov._covariance.covariance import Covariance
from longcov._covariance.pairs import Steps
from longcov._covariance.tracing import Traced
from longcov._data.panel import (
    MAX_DENSE_ROWS,
    Panel,
    require_dense_size,
    run_slices,
    run_starts,
)
from longcov._data.sites import Sites
from longcov._likelihood.chain import Chain, state_order
from longcov._likelihood.recorder import Recorder
from longcov._likelihood.recording import to_program, trace
from longcov._types import Flags, Floats, Ints

# Rows are laid out about this many at a time, which bounds the memory.
_ROWS_PER_PART = 60_000
# A step costs about as much as this many streamed rows.
_ROWS_PER_STEP = 6
_PROBE_ROWS = 1024
_NONE = np.empty(0)


@dataclass(frozen=True, eq=False)
class Layouts:
    """Subjects' rows in order of time, laid out once for the likelihood and for factors of V."""

    covariance: Covariance
    sites: Sites
    #: Subject k has the rows ``starts[k]:starts[k + 1]``. A group's subjects should be together.
    starts: Ints
    #: Each subject's cluster; by default, one of its own.
    clusters: Ints | None = None
    #: The columns of the likelihood's cross-products; 0 if only factors are wanted.
    width: int = 0
    threads: int = 1

    @classmethod
    def of(cls, covariance: Covariance, panel: Panel, width: int = 0, threads: int = 1) -> Layouts:
        return cls(covariance, panel.sites, panel.starts, panel.cluster_of_subject, width, threads)

    @classmethod
    def sorting(
        cls, covariance: Covariance, sites: Sites, subject: Ints, cluster: Ints
    ) -> tuple[Layouts, Ints]:
        """Lay out rows that are in any order; also return where each of the layouts' rows was."""
        order = np.lexsort((*sites.positions.T[::-1], subject, sites.group))
        starts = run_starts(subject[order])
        clusters = np.unique(cluster[order[starts[:-1]]], return_inverse=True)[1]
        return cls(covariance, sites.take(order).updated({}), starts, clusters), order

    def borrow(self, other: Layouts) -> None:
        """Take over the same rows' plans and tapes, unless those read a column that differs."""
        if "_recorded" not in vars(other):
            return
        read = list[Any](self.covariance.structure.columns)
        if "random" in self.sites and not all(plan.lacks_effects for plan in other.plans):
            read += ["random", "weights"]
        if all(self.sites.get(key) is other.sites.get(key) for key in read):
            vars(self)["_recorded"] = other._recorded

    def units(self, role: str) -> Ints:
        """Each subject's unit at one level of random effects."""
        if role == "random" or self.clusters is None:
            return np.arange(len(self.starts) - 1)
        return self.clusters

    def parts(self) -> Iterator[Part]:
        """Yield each run of subjects who are in one group."""
        sites = at_unit_weight(self.covariance, self.sites)
        if "group" not in self.sites:
            yield Part(self, sites, 0, np.arange(len(self.starts) - 1))
            return
        groups = self.sites["group"][self.starts[:-1]]
        for at in run_slices(groups):
            yield Part(self, sites, int(groups[at.start]), np.arange(at.start, at.stop))

    @cached_property
    def _recorded(self) -> tuple[Recorder, list[Any]]:
        # Nobody sees the recorder until it is complete, since another thread may be here too.
        recorder = Recorder(self.covariance)
        return recorder, [plan for part in self.parts() for plan in part.plans(recorder)]

    @property
    def recorder(self) -> Recorder:
        return self._recorded[0]

    @property
    def plans(self) -> list[Any]:
        """The core's layouts, which cover every subject."""
        return self._recorded[1]

    @cached_property
    def program(self) -> Any:
        """From the stored values to the inputs of all the plans' tapes."""
        return to_program(self.recorder.recording)

    def _designs(self) -> tuple[Floats, Floats, Floats]:
        """Z, U and the weights, each with no columns if there are none."""
        none, sites, effects = np.empty((len(self.sites), 0)), self.sites, self.covariance.effects
        z, u = (
            effects[role].design(sites) if role in effects else none
            for role in ("random", "cluster_random")
        )
        return z, u, sites["weights"][:, None] if "weights" in sites else none

    def columns(self, x: Floats, y: Floats, inverse: Floats, fitted: Floats) -> Any:
        """Return the core's view of x `inverse`, and of what that leaves of y, to fill plans."""
        z, u, weights = self._designs()
        return core.Columns(z, u, x, y, weights, inverse, fitted)

    @cached_property
    def native(self) -> Any:
        """What the core needs to factor V."""
        (z, u, weights), place = self._designs(), self.recorder.places.get
        return core.Arrangement(
            *(self.program, self.plans, self.starts, z, place("random", 0)),
            *(u, place("cluster_random", 0), self.units("cluster_random"), weights, self.threads),
        )


def at_unit_weight(covariance: Covariance, sites: Sites) -> Sites:
    """Return what a subject's matrix depends on, once its rows have been given weight 1."""
    own = covariance.view(sites, "random")
    if "weights" not in sites or "random" not in sites:
        return own
    return own.updated({"random": sites["random"] * np.sqrt(sites["weights"][:, None])})


@dataclass(frozen=True, eq=False)
class Part:
    """Consecutive subjects of one group, and each engine's layout for them."""

    layouts: Layouts
    all_sites: Sites
    group: int
    subjects: Ints

    def plans(self, recorder: Recorder) -> list[Any]:
        """Lay the subjects out for the cheapest engine."""
        if self.prefers_dense():
            return [self.dense(recorder)]
        if steps := self._few_steps():
            return [self.by_step(recorder, *steps)]
        pieces = min(1 + self.rows // _ROWS_PER_PART, 1 + len(self.subjects) // 64)
        if pieces == 1:
            return [self.bundled(recorder)]
        each = np.array_split(self.subjects, pieces)
        return [replace(self, subjects=x).bundled(recorder) for x in each]

    @cached_property
    def starts(self) -> Ints:
        return self.layouts.starts[self.subjects[0] : self.subjects[-1] + 2]

    @cached_property
    def rows(self) -> int:
        return int(self.starts[-1] - self.starts[0])

    @cached_property
    def sites(self) -> Sites:
        is_all = self.rows == len(self.all_sites)
        return self.all_sites if is_all else self.all_sites.take(slice(*self.starts[[0, -1]]))

    @property
    def is_first(self) -> Flags:
        flags = np.zeros(self.rows, dtype=bool)
        flags[self.starts[:-1] - self.starts[0]] = True
        return flags

    @cached_property
    def form(self) -> str:
        """The covariance's; but an excess cannot say that two rows at one time are one point."""
        covariance = self.layouts.covariance
        if covariance.form != "excess" or covariance.has_replicates:
            return covariance.form
        is_tied = ~np.diff(self.sites.positions, axis=0).any(axis=1) & ~self.is_first[1:]
        return "state" if is_tied.any() else "excess"

    @cached_property
    def clusters(self) -> Ints:
        """Each subject's cluster, where that matters to the likelihood; else 0."""
        if not self.layouts.width or "cluster_random" not in self.layouts.covariance.effects:
            return np.zeros(len(self.subjects), dtype=int)
        return self.layouts.units("cluster_random")[self.subjects]

    @cached_property
    def patterns(self) -> tuple[Ints, Ints]:
        """Each subject's pattern, which it shares with those alike; and each pattern's first."""
        sites = self.sites
        if np.count_nonzero(self.clusters):
            sites = sites.updated({"cluster": np.repeat(self.clusters, np.diff(self.starts))})
        return core.find_patterns(sites.as_matrix(), self.starts)

    def steps(self, most: int) -> tuple[Ints, Steps] | None:
        """Return each row's step and the distinct steps, unless there are more than so many."""
        step_of, examples = core.find_steps(self.sites.as_matrix(), self.starts, most)
        return (step_of, Steps.at(self.sites, self.is_first, examples)) if len(examples) else None

    def prefers_dense(self) -> bool:
        covariance = self.layouts.covariance
        if self.form != "state" or not covariance.is_pairwise:
            return self.form == "dense"
        sizes = np.diff(self.starts)
        if sizes.max() > MAX_DENSE_ROWS or not self._times_recur():
            return False
        # Multiplications, roughly. The filter's come four at a time.
        orders = covariance.structure.orders(len(self.sites.axis.visit_positions))
        d, w = max(orders or [2]), self.layouts.width
        p = sizes[self.patterns[1]].astype(float)
        squares = np.minimum(p**2 * w**2 / 4, np.bincount(self.patterns[0]) * p * w * (p + w))
        dense = (p**3 + 20 * p**2 + squares + 500).sum()
        return bool(dense < self.rows * (d**2 * (2 * d + w) + w**2 + 100) / 2)

    def _few_steps(self) -> tuple[Ints, Steps] | None:
        """Return the steps, if their sums are cheaper than the rows and not much larger."""
        if not self.layouts.covariance.is_plain_markov or not self._times_recur():
            return None
        width = max(self.layouts.width, 1)
        room = max(self.rows * width, 10**7) // (3 * width**2)
        return self.steps(min(self.rows // _ROWS_PER_STEP, room))

    def _times_recur(self) -> bool:
        if self.rows <= _PROBE_ROWS:
            return True
        probe = self.sites.take(slice(max(_PROBE_ROWS, 4 * (self.starts[1] - self.starts[0]))))
        distinct = core.find_patterns(probe.as_matrix(), np.arange(len(probe) + 1))[1]
        return len(distinct) <= 0.8 * len(probe)

    def by_step(self, recorder: Recorder, step_of: Ints, steps: Steps) -> Any:
        tape = recorder.step_tape(self.group, steps)
        return core.step_layout(tape, ~steps.first, self.subjects[0], self.starts, step_of)

    def dense(self, recorder: Recorder) -> Any:
        pattern_of, examples = self.patterns
        firsts = self.starts[examples]
        firsts, sizes = firsts - self.starts[0], self.starts[examples + 1] - firsts
        if self.layouts.width:
            require_dense_size(sizes, type(self.layouts.covariance.structure).__name__)
        tapes = recorder.dense_tapes(self.group, self.sites, firsts, sizes)
        clusters = self.clusters[examples]
        return core.dense_layout(tapes, self.subjects[0], self.starts, pattern_of, clusters, _NONE)

    def bundled(self, recorder: Recorder) -> Any:
        group, first = self.group, self.starts[0]
        covariance = recorder.covariance
        # Woodbury's identity adds the random effects, unless it would meet a variance of 0.
        update = None if covariance.is_singular else covariance.effects.get("random")
        sites = covariance.view(self.sites) if update else self.sites
        chain = Chain(covariance, sites, self.starts - first)
        members, lengths, links = core.bundle(chain.starts, self.clusters)
        outputs: list[Traced] = []

        def formula(stored: Traced) -> list[Traced]:
            if self.form == "state":
                outputs.extend(chain.model(stored, group, links))
                return outputs
            steps = chain.steps(links)
            slack, excess = covariance.step(stored, group, steps)
            variance = covariance.variance(stored, group, steps.later)
            return [variance, slack] if excess is None else [variance, slack, excess]

        tape = trace(recorder.recording, formula, len(links)).tape()
        firsts, rows = chain.starts[members] + first, _NONE
        if chain.at is not None:
            firsts, rows = chain.starts[members], chain.at + np.where(chain.at < 0, -first, first)
        return core.bundled_layout(
            tape,
            state_order(len(outputs)) if outputs else 0,
            covariance.groups[group].nugget,
            len(update.names) if update else 0,
            recorder.places.get("random", 0),
            lengths,
            self.subjects[members],
            firsts,
            self.clusters[members[:: core.LANES]],
            rows,
        )
