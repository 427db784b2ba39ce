"""Blocks and entries of V, and their derivatives, as a factor's products with the identity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from longcov._core import core
from longcov._covariance.covariance import Covariance
from longcov._data.panel import require_dense_size
from longcov._data.sites import Sites
from longcov._errors import ModelError
from longcov._likelihood.factor import NOT_DEFINITE, Factor
from longcov._likelihood.layouts import Layouts
from longcov._types import Floats, Ints

_STEP = 1e-5
_ENTRIES_PER_BATCH = 400_000


class Blocks:
    """The distinct matrices, (patterns, p, p), of the subjects whose rows are `rows`: (n, p).

    If `subject` tells apart the subjects within each block, (p,), the blocks are whole clusters.
    """

    def __init__(
        self, covariance: Covariance, sites: Sites, rows: Ints, subject: Ints | None = None
    ) -> None:
        count, p = rows.shape
        require_dense_size(np.array([p]), "This")
        sites = covariance.view(sites, "group", "weights", *covariance.effects)
        #: Which matrix each block has.
        self.pattern_of, examples = core.find_patterns(
            sites.take(rows.ravel()).as_matrix(), p * np.arange(count + 1)
        )
        block = np.arange(len(examples)).repeat(p)
        own = block if subject is None else block * p + np.tile(subject, len(examples))
        if covariance.is_pairwise:  # Its entries then need no recursion.
            covariance = replace(covariance, form="dense")
        self._layouts, self._places = Layouts.sorting(
            covariance, sites.take(rows[examples].ravel()), own, block
        )
        self._identity = np.tile(np.eye(p), (len(examples), 1))
        self._shape = len(examples), p, p

    def __call__(self, stored: Floats) -> Floats:
        """Return them at stored values, or at each row of them."""
        factor = Factor(self._layouts, stored, self._places)
        products = factor.multiply(self._identity, np.atleast_2d(stored))
        products = products.reshape(*stored.shape[:-1], *self._shape)
        return (products + products.swapaxes(-1, -2)) / 2

    def whiteners(self, stored: Floats) -> Floats:
        """Return the inverse of each one's Cholesky factor."""
        try:
            return np.linalg.inv(np.linalg.cholesky(self(stored)))
        except np.linalg.LinAlgError as error:
            raise ModelError(NOT_DEFINITE) from error

    def slopes(self, stored: Floats, parameters: Ints) -> Floats:
        """Return their derivatives in each of some parameters, each in a unit of its own."""
        every = self._layouts.covariance.parameters
        steps = _STEP * np.diag([x.reach(value) for x, value in zip(every, stored, strict=True)])
        factor = Factor(self._layouts, stored, self._places)
        found = [first for first, _ in factor.derivatives(self._identity, steps[parameters])]
        return np.reshape(found, (len(parameters), *self._shape))


class Entries:
    """The covariance between rows `a` and `b`. Each pair lies in one of the subjects `starts`."""

    def __init__(
        self, covariance: Covariance, sites: Sites, starts: Ints, a: Ints, b: Ints
    ) -> None:
        self._size, self._pieces = len(a), list[tuple[Ints, Blocks, Any]]()
        if covariance.is_pairwise:
            for at in np.array_split(np.arange(len(a)), 1 + len(a) // _ENTRIES_PER_BATCH):
                pairs = Blocks(covariance, sites, np.column_stack([a[at], b[at]]))
                self._pieces.append((at, pairs, (pairs.pattern_of, 0, 1 * (a[at] != b[at]))))
            return
        subject = np.searchsorted(starts, a, side="right") - 1
        sizes, a, b = np.diff(starts)[subject], a - starts[subject], b - starts[subject]
        for size in np.unique(sizes):
            at = np.flatnonzero(sizes == size)
            distinct, which = np.unique(subject[at], return_inverse=True)
            whole = Blocks(covariance, sites, starts[distinct, None] + np.arange(size))
            self._pieces.append((at, whole, (whole.pattern_of[which], a[at], b[at])))

    def __call__(self, stored: Floats) -> Floats:
        entries = np.empty(self._size)
        for at, blocks, places in self._pieces:
            entries[at] = blocks(stored)[places]
        return entries


def equal_sizes(starts: Ints, width: int, square: bool = False) -> Iterator[Ints]:
    """Yield the rows, (subjects, p), of subjects of one size, a modest batch at a time.

    Each row will bring `width` numbers, and p more if the work is `square`.
    """
    sizes = np.diff(starts)
    for size in np.unique(sizes):
        firsts = starts[:-1][sizes == size]
        batch = max(1, _ENTRIES_PER_BATCH // (size * (width + size * square + 1)))
        for first in range(0, len(firsts), batch):
            yield firsts[first : first + batch, None] + np.arange(size)
