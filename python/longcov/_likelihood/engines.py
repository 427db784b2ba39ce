"""Choose the cheapest engine for each group of subjects, and lay their rows out for it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from longcov._covariance.covariance import Covariance
from longcov._covariance.points import Pairs, Points
from longcov._covariance.tracing import Traced, Vector
from longcov._data.basis import row_blocks
from longcov._data.panel import Panel
from longcov._errors import DataError
from longcov._likelihood.core import core
from longcov._likelihood.part import Part, record
from longcov._likelihood.rows import Rows
from longcov._likelihood.steps import sum_steps
from longcov._types import Ints

#: The most rows in one subject, and the most entries in all distinct matrices, of a dense model.
MAX_DENSE_ROWS = 3000
MAX_DENSE_ENTRIES = 50_000_000


def build_parts(rows: Rows, covariance: Covariance) -> Iterator[Part]:
    """Yield a part for each group that has subjects."""
    for group, subjects in rows.panel.subjects_by_group():
        if not covariance.is_markov:
            yield _dense_part(rows, covariance, group, subjects)
        elif (steps := sum_steps(rows, covariance, group)) is not None:
            yield steps.part(covariance, group)
        else:
            yield _stream_part(rows, covariance, group, subjects)


def _stream_part(rows: Rows, covariance: Covariance, group: int, subjects: Ints) -> Part:
    panel = rows.panel
    lengths, layout = _bundle(panel, subjects)
    effects = len(panel.random_names)
    values = np.empty((len(layout), effects + rows.width, core.LANES))
    for block in row_blocks(len(layout), core.LANES):
        at = layout[block].ravel()
        lanes = values[block].transpose(0, 2, 1)
        lanes[..., effects:] = rows.columns(at).reshape(-1, core.LANES, rows.width)
        if panel.z is not None:
            lanes[..., :effects] = panel.weighted(panel.z[at], at).reshape(-1, core.LANES, effects)

    def formula(stored: Vector) -> list[Traced]:
        variance, (slack, excess) = covariance.links(stored, group, panel, layout.ravel())
        return [variance, slack] if excess is None else [variance, slack, excess]

    recording, tape = record(formula, len(covariance.parameters), layout.size)
    nugget, first_random = covariance.groups[group].nugget, covariance.random.start
    return Part(recording, core.stream_engine(tape, values, lengths, nugget, effects, first_random))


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


def _dense_part(rows: Rows, covariance: Covariance, group: int, subjects: Ints) -> Part:
    panel = rows.panel
    pattern_of, examples = find_patterns(panel, group)
    require_dense_size(panel.sizes[examples], type(covariance.structure).__name__)
    later, earlier = panel.pairs_of(examples)

    def formula(stored: Vector) -> list[Traced]:
        points = Points(panel.axis, panel.time)
        pairs = Pairs(points.take(earlier), points.take(later))
        z = None if panel.z is None else panel.weighted(panel.z)
        sides = None if z is None else (z[later], z[earlier])
        return [covariance.entries(stored, group, pairs, later == earlier, sides)]

    recording, tape = record(formula, len(covariance.parameters), len(later))
    own = panel.group_rows(group)
    starts = np.append(panel.starts[subjects], own.stop) - own.start
    return Part(recording, core.dense_engine(tape, rows.columns(own), starts, pattern_of))
