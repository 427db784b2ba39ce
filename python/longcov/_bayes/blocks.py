"""The data as the core takes them: a block [X y] per subject, or fewer with the same likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from longcov._core import core
from longcov._data.basis import row_blocks, triangular_factor
from longcov._errors import DataError
from longcov._types import Flags, Floats, Ints

#: For the blocks, and for the draws: 2 GB of each.
MAX_NUMBERS = 250_000_000
# What is left of a column below this share of its size is rounding error.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks sorted by pattern of attendance, from the latest last visit to the earliest."""

    #: (blocks, visits, columns of [X y]), zero at the visits not attended.
    values: Floats
    #: (patterns, visits).
    seen: Flags
    #: Pattern k has the blocks ``starts[k]:starts[k + 1]``, which stand for ``counts[k]`` subjects.
    starts: Ints
    counts: Ints

    def study(self, orders: Ints) -> core.Study:
        return core.Study(orders, self.values, self.seen, self.starts, self.counts)

    def of_patterns(self, chosen: Flags, visits: slice) -> Floats:
        """The blocks of the chosen patterns, at some visits."""
        return self.values[np.repeat(chosen, np.diff(self.starts)), visits]


@dataclass(frozen=True, eq=False)
class Subjects:
    """Each subject's rows, in the mean's basis."""

    #: (rows, columns of [X y]); subject k has rows ``starts[k]:starts[k + 1]``.
    columns: Floats
    starts: Ints
    #: Each row's visit, among the `visits` that are modelled.
    visit: Ints
    visits: int

    def __len__(self) -> int:
        return len(self.starts) - 1

    def take(self, subjects: slice) -> Subjects:
        starts = self.starts[subjects.start : subjects.stop + 1]
        rows = slice(starts[0], starts[-1])
        return Subjects(self.columns[rows], starts - starts[0], self.visit[rows], self.visits)

    def each(self) -> tuple[Blocks, Ints]:
        """Return a block for each subject, and whose each is."""
        members = self._patterns()
        return self._blocks(members, [self._rows(own) for own in members]), np.concatenate(members)

    def compressed(self) -> Blocks:
        """Return blocks whose number does not grow with the subjects of a pattern."""
        members = self._patterns()
        return self._blocks(members, [_compress(self._rows(own)) for own in members])

    def _patterns(self) -> list[Ints]:
        """The subjects of each pattern, in the order of `Blocks`."""
        pattern_of = core.find_patterns(self.visit[:, None], self.starts)[0]
        order = np.lexsort((pattern_of, -self.visit[self.starts[1:] - 1]))
        return np.split(order, np.flatnonzero(np.diff(pattern_of[order])) + 1)

    def _rows(self, subjects: Ints) -> Floats:
        """(subjects, visits attended, columns), for subjects of one pattern."""
        size = self.starts[subjects[0] + 1] - self.starts[subjects[0]]
        return self.columns[self.starts[subjects, None] + np.arange(size)]

    def _blocks(self, members: list[Ints], pieces: list[Floats]) -> Blocks:
        starts = np.cumsum([0, *map(len, pieces)])
        shape = (int(starts[-1]), self.visits, self.columns.shape[1])
        if shape[0] * shape[1] * shape[2] > MAX_NUMBERS:
            raise DataError(
                f"The sampler would hold {shape[0]:,} subjects × {shape[1]} visits × {shape[2]} "
                f"columns; the limit is {MAX_NUMBERS:,} numbers. Use fewer visits, a simpler "
                "mean, or lc.fit."
            )
        values, seen = np.zeros(shape), np.zeros((len(members), self.visits), dtype=bool)
        for k, (own, piece) in enumerate(zip(members, pieces, strict=True)):
            attended = self.visit[self.starts[own[0]] : self.starts[own[0] + 1]]
            seen[k, attended] = True
            values[starts[k] : starts[k + 1], attended] = piece
        return Blocks(values, seen, starts, np.array([len(own) for own in members]))


def _compress(blocks: Floats) -> Floats:
    """Rotate the blocks of one pattern so that all but a few are zero, and return those few."""
    count, visits, width = blocks.shape
    if count <= visits + 1:
        return blocks
    flat = blocks.reshape(count, -1)
    # One block carries the mean, and with it every column that depends on the visit alone.
    mean = flat.mean(axis=0)
    varying = np.flatnonzero((flat != flat[0]).any(axis=0))
    spread = _spanning_rows(flat[:, varying] - mean[varying])[: count - 1]
    rotated = np.zeros((1 + len(spread), visits * width))
    rotated[0], rotated[1:, varying] = np.sqrt(count) * mean, spread
    return rotated.reshape(-1, visits, width)


def _spanning_rows(matrix: Floats) -> Floats:
    """As many rows as the matrix's rank, with the same cross-products."""
    if not matrix.size:
        return matrix[:0]
    if len(matrix) > matrix.shape[1]:
        matrix = triangular_factor(matrix[rows] for rows in row_blocks(len(matrix)))
    sizes = np.linalg.norm(matrix, axis=0).clip(np.finfo(float).tiny)
    factor, order = qr(matrix / sizes, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(factor)) > _NEGLIGIBLE)
    return factor[:rank, np.argsort(order)] * sizes
