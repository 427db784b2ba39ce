"""Sums over subjects who share their visits, from which the likelihood needs no rows.

A plain Markov model needs the moments of each step. Any other needs, for each pattern of visits,
the cross-products of its subjects' stacked columns, which are kept as a triangular factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from longcov._covariance.covariance import Covariance
from longcov._data.basis import upper_factor
from longcov._data.panel import lower_triangles
from longcov._likelihood.core import core
from longcov._likelihood.engines import dense_tape, find_patterns
from longcov._likelihood.part import Part
from longcov._likelihood.problem import Problem
from longcov._likelihood.steps import Steps, step_part
from longcov._types import Floats

#: Sums that would pass this, 160 MB, stay on the workers.
MOST_NUMBERS = 20_000_000
_MOST_CELLS = 50_000


@dataclass(frozen=True, eq=False)
class Cell:
    """The sums of one step or one pattern."""

    #: A step's two times; or a row per visit, with its coordinates and weighted random design.
    key: Floats
    count: float
    #: A step's moments, (3, width, width); or a pattern's factor, (rows, visits × width).
    values: Floats

    def __add__(self, other: Cell) -> Cell:
        if self.values.ndim == 3:
            values = self.values + other.values
        else:
            values = upper_factor(np.vstack([self.values, other.values]))
        return Cell(self.key, self.count + other.count, values)


#: The cells, by group and key; or None if there are too many.
Cells: TypeAlias = dict[tuple[int, bytes], Cell] | None


def condense(problem: Problem | None) -> Cells:
    """Return the cells of one partition."""
    if problem is None:
        return {}
    by_step = _by_step(problem.covariance)
    groups = problem.panel.subjects_by_group()
    return _gathered(
        (group, cell)
        for group, _ in groups
        for cell in (_steps if by_step else _patterns)(problem, group)
    )


def merge(several: list[Cells]) -> Cells:
    """Add up the cells of several partitions."""
    if any(each is None for each in several):
        return None
    return _gathered((group, cell) for each in several for (group, _), cell in (each or {}).items())


def parts_of(cells: dict[tuple[int, bytes], Cell], covariance: Covariance) -> Iterator[Part]:
    """Yield a part of the likelihood for each group."""
    for group in sorted({group for group, _ in cells}):
        own = [cells[key] for key in sorted(cells) if key[0] == group]
        counts = np.array([cell.count for cell in own])
        if _by_step(covariance):
            times, moments = (
                np.array([getattr(c, name) for c in own]) for name in ("key", "values")
            )
            yield step_part(covariance, group, times, counts)(moments)
        else:
            yield _dense_part(covariance, group, own, counts.astype(np.int64))


def _by_step(covariance: Covariance) -> bool:
    return covariance.is_plain_markov and len(covariance.axis.names) == 1


def _gathered(cells: Iterator[tuple[int, Cell | None]]) -> Cells:
    found: dict[tuple[int, bytes], Cell] = {}
    numbers = 0
    for group, cell in cells:
        if cell is None or numbers > MOST_NUMBERS or len(found) > _MOST_CELLS:
            return None
        key = group, cell.key.tobytes()
        numbers -= found[key].values.size if key in found else 0
        found[key] = found[key] + cell if key in found else cell
        numbers += found[key].values.size
    return found


def _steps(problem: Problem, group: int) -> Iterator[Cell | None]:
    steps = Steps.of(problem.panel, group)
    if 3 * len(steps.counts) * problem.rows.width**2 > MOST_NUMBERS:
        yield None
    else:
        yield from map(Cell, steps.times, steps.counts, steps.moments(problem.rows))


def _patterns(problem: Problem, group: int) -> Iterator[Cell]:
    panel, own = problem.panel, problem.panel.group_rows(group)
    pattern_of, columns = find_patterns(panel, group)[0], problem.rows.columns(own)
    keys = panel.time if panel.z is None else np.hstack([panel.time, panel.weighted(panel.z)])
    subjects = panel.group_starts[group] + np.argsort(pattern_of, kind="stable")
    for same in np.split(subjects, np.bincount(pattern_of).cumsum()[:-1]):
        rows = panel.rows_of(same)
        factor = upper_factor(columns[rows - own.start].reshape(len(same), -1))
        yield Cell(keys[rows[: panel.sizes[same[0]]]], len(same), factor)


def _dense_part(covariance: Covariance, group: int, cells: list[Cell], counts: Any) -> Part:
    """Each row of a pattern's factor is given to the engine as if it were a subject."""
    sizes, coordinates = np.array([len(cell.key) for cell in cells]), len(covariance.axis.names)
    time, z = np.hsplit(np.vstack([cell.key for cell in cells]), [coordinates])
    pairs = lower_triangles(sizes.cumsum() - sizes, sizes)
    recording, tape = dense_tape(covariance, group, time, z if z.size else None, pairs)
    pattern_of = np.repeat(np.arange(len(cells)), [len(cell.values) for cell in cells])
    columns = np.vstack(
        [each.values.reshape(len(each.values) * len(each.key), -1) for each in cells]
    )
    starts = np.append(0, sizes[pattern_of].cumsum())
    return Part(recording, core.dense_engine(tape, columns, starts, pattern_of, counts))
