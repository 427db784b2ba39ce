"""Sufficient statistics: sums over alike subjects, from which the likelihood needs no rows.

A plain Markov model needs the moments of each step. Any other needs, for each pattern of alike
subjects, the cross-products of their stacked columns, which are kept as a triangular factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from longcov._core import core
from longcov._covariance.pairs import Steps
from longcov._data.basis import upper_factor
from longcov._data.panel import require_dense_size
from longcov._likelihood.layouts import Part, at_unit_weight
from longcov._likelihood.problem import Problem
from longcov._likelihood.recorder import Recorder
from longcov._types import Floats

#: Sums that would pass this, 160 MB, stay on the workers.
MOST_NUMBERS = 20_000_000
_MOST_SUMS = 50_000


@dataclass(frozen=True, eq=False)
class Sum:
    """The statistics of one step or one pattern."""

    #: Its rows' sites, as a matrix. A subject's first step has one row, and any other two.
    sites: Floats
    count: float
    #: A step's moments, (3, cells); or a pattern's factor, (rows, visits × width).
    values: Floats
    is_step: bool

    def __add__(self, other: Sum) -> Sum:
        both = np.vstack([self.values, other.values])
        values = self.values + other.values if self.is_step else upper_factor(both)
        return Sum(self.sites, self.count + other.count, values, self.is_step)


#: The sums, by group and sites; or None if there are too many.
Statistics: TypeAlias = dict[tuple[int, bytes], Sum] | None


def summarise(problem: Problem | None) -> Statistics:
    """Return the statistics of one partition."""
    if problem is None:
        return {}
    parts = problem.layouts.parts()
    sums = _steps if problem.covariance.is_plain_markov else _patterns
    return _gathered((part.group, each) for part in parts for each in sums(problem, part))


def merge(several: list[Statistics]) -> Statistics:
    """Add up the statistics of several partitions."""
    if any(each is None for each in several):
        return None
    return _gathered((group, own) for each in several for (group, _), own in (each or {}).items())


def _gathered(sums: Iterator[tuple[int, Sum | None]]) -> Statistics:
    found: dict[tuple[int, bytes], Sum] = {}
    numbers = 0
    for group, each in sums:
        if each is None or numbers > MOST_NUMBERS or len(found) > _MOST_SUMS:
            return None
        key = group, each.sites.tobytes()
        numbers -= found[key].values.size if key in found else 0
        found[key] = found[key] + each if key in found else each
        numbers += found[key].values.size
    return found


def _steps(problem: Problem, part: Part) -> Iterator[Sum | None]:
    if (found := part.steps(MOST_NUMBERS // (3 * problem.layouts.width**2))) is None:
        yield None
        return
    steps = found[1]
    both = np.stack([steps.earlier.as_matrix(), steps.later.as_matrix()], axis=1)
    layout = part.by_step(Recorder(problem.covariance), *found)
    counts, moments = layout.step_moments(problem.columns)
    for sites, first, count, own in zip(both, steps.first, counts, moments, strict=True):
        yield Sum(sites[int(first) :], count, own, True)


def _patterns(problem: Problem, part: Part) -> Iterator[Sum]:
    panel, pattern_of, sites = problem.panel, part.patterns[0], part.all_sites.as_matrix()
    subjects = part.subjects[np.argsort(pattern_of, kind="stable")]
    for same in np.split(subjects, np.bincount(pattern_of).cumsum()[:-1]):
        rows = panel.rows_of(same)
        columns = panel.weighted(problem.basis.columns(panel.x[rows], panel.y[rows]), rows)
        factor = upper_factor(columns.reshape(len(same), -1))
        yield Sum(sites[rows[: panel.sizes[same[0]]]], len(same), factor, False)


def engines_of(problem: Problem, recorder: Recorder, statistics: Statistics) -> Iterator[Any]:
    """Yield an engine for each group."""
    assert statistics is not None
    like, width = at_unit_weight(problem.covariance, problem.panel.sites), problem.layouts.width
    for group in sorted({group for group, _ in statistics}):
        own = [statistics[key] for key in sorted(statistics) if key[0] == group]
        sites = like.from_matrix(np.vstack([each.sites for each in own]))
        counts, sizes = np.array([x.count for x in own]), np.array([len(x.sites) for x in own])
        firsts = sizes.cumsum() - sizes
        if own[0].is_step:
            steps = Steps(sites.take(firsts), sites.take(firsts + sizes - 1), sizes == 1)
            moments = np.array([each.values for each in own])
            yield core.step_engine(
                recorder.step_tape(group, steps), sizes > 1, width, counts, moments
            )
            continue
        # Each row of a pattern's factor is given to the engine as if it were a subject.
        pattern_of = np.repeat(np.arange(len(own)), [len(each.values) for each in own])
        starts = np.append(0, sizes[pattern_of].cumsum())
        require_dense_size(sizes, type(problem.covariance.structure).__name__)
        tapes = recorder.dense_tapes(group, sites, firsts, sizes)
        rows = np.vstack([each.values.reshape(-1, width) for each in own])
        none = rows[:, :0]
        columns = core.Columns(none, none, none, rows, none, none[:0], none[:0])
        yield core.dense_layout(tapes, 0, starts, pattern_of, 0 * sizes, counts).fill(columns, 1)
