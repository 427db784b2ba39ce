"""The one description of a row: all that a covariance may know of it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from longcov._caching import cached_property
from longcov._data.readers import FITTED
from longcov._data.times import TimeAxis
from longcov._errors import DataError, first_few
from longcov._types import Flags, Floats, Ints


class Sites:
    """Some rows' times, and their values in each column that the covariance reads.

    A column's key is its role ("group", "weights", "random" or "cluster_random"), or the reader
    that a structure declared, such as ``Numbers("dose")``. `labels` has the levels of a column of
    labels, and the names of a matrix's columns. Taking rows copies a column only once it is read.
    """

    def __init__(
        self,
        axis: TimeAxis,
        positions: Floats,
        columns: Mapping[Hashable, Any] | None = None,
        labels: Mapping[Hashable, Any] | None = None,
        rows: Ints | None = None,
    ) -> None:
        self.axis, self.labels = axis, labels or {}
        self._all: dict[Hashable, Any] = {"time": positions, **(columns or {})}
        self._rows, self._taken = rows, self._all if rows is None else {}

    def __len__(self) -> int:
        return len(self._all["time"] if self._rows is None else self._rows)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._all

    def __getitem__(self, key: Hashable) -> Any:
        if key not in self._taken:
            whole = self._all[key]
            is_plain = whole.flags.c_contiguous  # `take` is quicker, but would copy any other.
            self._taken[key] = whole.take(self._rows, axis=0) if is_plain else whole[self._rows]
        return self._taken[key]

    def get(self, key: Hashable, default: Any = None) -> Any:
        return self[key] if key in self._all else default

    @property
    def columns(self) -> dict[Hashable, Any]:
        return {key: self[key] for key in self._all if key != "time"}

    @property
    def positions(self) -> Floats:
        """(rows, coordinates), as `axis` counts them."""
        return self["time"]

    @cached_property
    def time(self) -> Floats:
        """The time, or the first of several coordinates."""
        return np.ascontiguousarray(self.positions[:, 0])

    @cached_property
    def visit(self) -> Ints:
        """The visit, counted from 0."""
        visit = self.axis.visit_of(self.positions)
        if np.count_nonzero(visit < 0):
            new = self.axis.labels_of(np.unique(self.positions[visit < 0], axis=0))
            raise DataError(
                f"This covariance is defined only at its visits, {first_few(self.axis.visits, 12)}"
                f", and not at {first_few(new)}.",
                "A structure in continuous time, such as SAD() or CAR1(), reaches new times.",
            )
        return visit

    @property
    def group(self) -> Ints:
        """The covariance group, counted from 0."""
        return self["group"] if "group" in self else np.zeros(len(self), dtype=np.intp)

    @property
    def mean(self) -> Floats | None:
        """The rows' mean, if their covariance reads it."""
        return self.get(FITTED)

    def at_mean(self, mean: Floats) -> Sites:
        """Return them with this mean, (rows,), if their covariance reads it."""
        return self.updated({FITTED: mean.copy()}) if FITTED in self else self

    def take(self, rows: Ints | Flags | slice) -> Sites:
        if self._rows is None and isinstance(rows, slice):
            return self._with({key: each[rows] for key, each in self._all.items()})
        if not isinstance(rows, slice) and rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)
        taken: Any = rows if self._rows is None else self._rows[rows]
        return Sites(self.axis, self._all["time"], self._all, self.labels, taken)

    def only(self, keys: Iterable[Hashable]) -> Sites:
        """Keep the time, and those of `keys` that are there."""
        kept = {key: self._all[key] for key in keys if key in self}
        return Sites(self.axis, self._all["time"], kept, self.labels, self._rows)

    def updated(self, columns: Mapping[Hashable, Any]) -> Sites:
        """Add or replace columns."""
        return self._with({"time": self.positions, **self.columns, **columns})

    def followed_by(self, other: Sites) -> Sites:
        return self._with({key: np.concatenate([self[key], other[key]]) for key in self._all})

    def as_matrix(self) -> Floats:
        """Put every column side by side, so that rows can be compared."""
        return np.column_stack([self[key] for key in self._all]) if self.columns else self.positions

    def from_matrix(self, matrix: Floats) -> Sites:
        """Invert `as_matrix`, for other rows."""
        columns, first = {}, 0
        for key, like in self._all.items():
            own = matrix[:, first : (first := first + (like.shape[1] if like.ndim == 2 else 1))]
            columns[key] = own.reshape(len(matrix), *like.shape[1:]).astype(like.dtype)
        return self._with(columns)

    def _with(self, columns: Mapping[Hashable, Any]) -> Sites:
        return Sites(self.axis, columns["time"], columns, self.labels)
