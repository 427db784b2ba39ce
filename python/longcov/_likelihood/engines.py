"""Choose the cheapest engine for each group of subjects, and lay their rows out for it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from longcov._covariance.covariance import Covariance
from longcov._covariance.points import Pairs, Points
from longcov._covariance.tracing import Recording, Traced, Vector
from longcov._data.panel import Panel
from longcov._errors import DataError
from longcov._likelihood.core import core
from longcov._likelihood.part import Part, Plan, record
from longcov._likelihood.rows import Rows
from longcov._likelihood.steps import step_plan
from longcov._types import Floats, Ints

#: The most rows in one subject, and the most entries in all distinct matrices, of a dense model.
MAX_DENSE_ROWS = 3000
MAX_DENSE_ENTRIES = 50_000_000
# Rows are laid out this many at a time, which bounds the memory that it takes.
_ROWS_PER_PART = 600_000


def plan_parts(panel: Panel, covariance: Covariance, width: int, threads: int) -> Iterator[Plan]:
    """Yield plans that cover every subject; `width` is that of `Rows`."""
    for group, subjects in panel.subjects_by_group():
        if not covariance.is_markov:
            yield _dense_plan(panel, covariance, group)
        elif by_step := step_plan(panel, covariance, group, width):
            yield by_step
        else:
            pieces = min(1 + panel.sizes[subjects].sum() // _ROWS_PER_PART, 1 + len(subjects) // 64)
            for some in np.array_split(subjects, pieces):
                yield _stream_plan(panel, covariance, group, some, threads)


def _stream_plan(
    panel: Panel, covariance: Covariance, group: int, subjects: Ints, threads: int
) -> Plan:
    lengths, layout = _bundle(panel, subjects)
    z = np.empty((panel.n_rows, 0)) if panel.z is None else panel.z

    def formula(stored: Vector) -> list[Traced]:
        variance, (slack, excess) = covariance.links(stored, group, panel, layout.ravel())
        return [variance, slack] if excess is None else [variance, slack, excess]

    recording, tape = record(formula, len(covariance.parameters), layout.size)
    slots = covariance.groups[group].nugget, z.shape[1], covariance.random.start

    def part(rows: Rows) -> Part:
        values = rows.source.pack(layout, z, threads)
        return Part(recording, core.stream_engine(tape, values, lengths, *slots))

    return part


def _bundle(panel: Panel, subjects: Ints) -> tuple[Ints, Ints]:
    """Put subjects of similar length side by side.

    Returns each bundle's lengths, (bundles, lanes), and the panel's row for each of the bundles'
    rows and lanes. Padding repeats a real row.
    """
    subjects = subjects[np.argsort(-panel.sizes[subjects], kind="stable")]
    padding = -len(subjects) % core.LANES
    lengths = np.append(panel.sizes[subjects], np.zeros(padding, int)).reshape(-1, core.LANES)
    firsts = panel.starts[np.append(subjects, subjects[-1:].repeat(padding))].reshape(lengths.shape)
    longest = lengths[:, 0]
    offset = np.arange(longest.sum()) - np.repeat(longest.cumsum() - longest, longest)
    layout = np.repeat((lengths - 1).clip(0), longest, axis=0)
    np.minimum(layout, offset[:, None], out=layout)
    layout += np.repeat(firsts, longest, axis=0)
    return lengths, layout


def find_patterns(panel: Panel, group: int) -> tuple[Ints, Ints]:
    """Number a group's subjects so that those with the same times and random design match.

    Returns each subject's number, and the first subject with each.
    """
    rows, first = panel.group_rows(group), panel.group_starts[group]
    keys = panel.time[rows]
    if panel.z is not None:
        keys = np.hstack([keys, panel.weighted(panel.z[rows], rows)])
    starts = panel.starts[first : panel.group_starts[group + 1] + 1] - rows.start
    pattern_of = core.find_patterns(keys, starts)
    return pattern_of, first + np.unique(pattern_of, return_index=True)[1]


def require_dense_size(sizes: Ints, purpose: str) -> None:
    """Refuse dense matrices of these orders if they are beyond the limits."""
    entries = int((sizes * (sizes + 1) // 2).sum())
    if sizes.max() > MAX_DENSE_ROWS or entries > MAX_DENSE_ENTRIES:
        raise DataError(
            f"{purpose} needs a dense matrix per subject: here up to {sizes.max():,} rows, and "
            f"{entries:,} entries in all. The limits are {MAX_DENSE_ROWS:,} and "
            f"{MAX_DENSE_ENTRIES:,}. CAR1(), SAD() and LEAR() fit series of any length."
        )


def _dense_plan(panel: Panel, covariance: Covariance, group: int) -> Plan:
    pattern_of, examples = find_patterns(panel, group)
    require_dense_size(panel.sizes[examples], type(covariance.structure).__name__)
    z = None if panel.z is None else panel.weighted(panel.z)
    recording, tape = dense_tape(covariance, group, panel.time, z, panel.pairs_of(examples))
    own = panel.group_rows(group)
    starts = panel.starts[panel.group_starts[group] : panel.group_starts[group + 1] + 1] - own.start
    layout = starts, pattern_of, np.bincount(pattern_of)
    return lambda rows: Part(recording, core.dense_engine(tape, rows.columns(own), *layout))


def dense_tape(
    covariance: Covariance, group: int, time: Floats, z: Floats | None, pairs: tuple[Ints, Ints]
) -> tuple[Recording, Any]:
    """Record the covariance of the rows `pairs`, the later and the earlier; `z` is weighted."""
    (later, earlier), points = pairs, Points(covariance.axis, time)

    def formula(stored: Vector) -> list[Traced]:
        both = Pairs(points.take(earlier), points.take(later))
        sides = None if z is None else (z[later], z[earlier])
        return [covariance.entries(stored, group, both, later == earlier, sides)]

    return record(formula, len(covariance.parameters), len(later))
