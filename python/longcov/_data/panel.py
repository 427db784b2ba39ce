"""The panel: a table's usable rows as arrays, sorted by group, cluster, subject and time."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._data.formula.design import Design
from longcov._data.formula.responses import Responses
from longcov._data.readers import Reading
from longcov._data.roles import Roles
from longcov._data.sites import Sites
from longcov._data.times import TimeAxis
from longcov._data.variable import Variable
from longcov._errors import DataError, UnsuitedError, first_few
from longcov._types import Flags, Floats, Ints

_NOT_YET: Any = None


@dataclass(frozen=True, eq=False)
class Panel:
    """Everything that an analysis needs from the table. Row-wise arrays share one order."""

    roles: Roles
    #: (rows, responses) and (rows, columns); `x` may be collinear.
    y: Floats
    x: Floats
    response_names: list[str]
    column_names: list[str]
    sites: Sites
    #: The labels of the caller's usable rows, and which of all the caller's rows those are.
    index: pd.Index
    used: Flags
    #: The part of the mean that has no coefficient. It has been taken out of `y`.
    offset: Floats | None = None

    # The recipes by which new rows are read. A panel made from arrays has no formula.
    formula: str | None = None
    responses: Responses | None = None
    design: Design | None = None
    readings: dict[Hashable, Reading] = field(default_factory=dict)
    #: The columns of the mean's formula: each an array, or a `Variable` of labels.
    covariates: dict[str, Any] = field(default_factory=dict)
    #: The caller's columns that were read, whole and not copied; None once the rows are others.
    source: dict[Any, Variable] | None = None
    #: Their rows' labels, and the formula that read them, which stands in for arrays too.
    source_index: pd.Index | None = None
    source_formula: str = ""

    # `arranged` fills in the rest.
    #: `order`, or None if the caller's rows were in order already.
    permutation: Ints | None = None
    #: Subject k has rows ``starts[k]:starts[k + 1]``. Labels may recur in other clusters.
    starts: Ints = _NOT_YET
    subjects: pd.Index = _NOT_YET
    #: Group g has subjects ``group_starts[g]:group_starts[g + 1]``.
    group_starts: Ints = _NOT_YET
    clusters: pd.Index | None = None
    cluster_of_subject: Ints | None = None
    #: What tells rows of one subject and time apart, if a column of the caller's table does.
    why_repeats: str = ""

    def __sizeof__(self) -> int:
        # Dask moves what looks small to whichever worker is idle.
        held = (*vars(self).values(), *self.covariates.values(), *self.sites.columns.values())
        return sum(getattr(each, "nbytes", 0) for each in (*held, self.time))

    @property
    def axis(self) -> TimeAxis:
        return self.sites.axis

    @property
    def time(self) -> Floats:
        """(rows, coordinates), as `axis` counts them."""
        return self.sites.positions

    @property
    def visit(self) -> Ints:
        return self.sites.visit

    @property
    def weights(self) -> Floats | None:
        return self.sites.get("weights")

    @property
    def groups(self) -> pd.Index | None:
        return self.sites.labels.get("group")

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @property
    def n_subjects(self) -> int:
        return len(self.starts) - 1

    @property
    def n_clusters(self) -> int:
        return 0 if self.clusters is None else len(self.clusters)

    @property
    def n_dropped(self) -> int:
        return len(self.used) - len(self.index)

    @property
    def order(self) -> Ints:
        """Each row's place among the caller's usable rows, whose labels are `index`."""
        return np.arange(self.n_rows) if self.permutation is None else self.permutation

    @property
    def table_rows(self) -> Ints:
        """Each row's place among all the caller's rows."""
        return np.flatnonzero(self.used)[self.order]

    @property
    def log_weights(self) -> float:
        """The sum of the weights' logarithms."""
        return 0.0 if self.weights is None else float(np.log(self.weights).sum())

    def covariate_means(self) -> dict[str, float]:
        """The mean of each column of the formula that is not a factor."""
        factors = self.design.covariates.levels if self.design else {}
        return {k: float(np.mean(v)) for k, v in self.covariates.items() if k not in factors}

    @property
    def coefficient_names(self) -> list[str]:
        """A name for each coefficient, one response after another."""
        if len(self.response_names) == 1:
            return self.column_names
        return [f"{y}:{x}" for y in self.response_names for x in self.column_names]

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows of each subject."""
        return self.starts[1:] - self.starts[:-1]

    @property
    def subject_of_row(self) -> Ints:
        return np.repeat(np.arange(self.n_subjects), self.sizes)

    @property
    def subject_labels(self) -> pd.Index:
        """The subjects, with their clusters if their own labels do not tell them apart."""
        if self.clusters is None or self.subjects.is_unique:
            return self.subjects.rename(self.roles.subject)
        both = [self.clusters[self.cluster_of_subject], self.subjects]
        return pd.MultiIndex.from_arrays(both, names=self.roles.identifiers)

    @property
    def unit_of_subject(self) -> Ints:
        """The independent units are the clusters, if there are any, and else the subjects."""
        own = self.cluster_of_subject
        return np.arange(self.n_subjects) if own is None else own

    def find(self, ids: Sequence[pd.Index]) -> tuple[Ints, Ints]:
        """Return the subject and the cluster that each row of identifiers names, or −1."""
        labels = self.subjects.astype(object)
        if self.clusters is None:
            return labels.get_indexer(ids[0]), np.full(len(ids[0]), -1)
        cluster = self.clusters.astype(object).get_indexer(ids[0])
        pairs = pd.MultiIndex.from_arrays([self.cluster_of_subject, labels])
        return pairs.get_indexer(pd.MultiIndex.from_arrays([cluster, ids[1]])), cluster

    def rows_by_unit(self) -> tuple[Ints | slice, Ints]:
        """Return an order in which each independent unit's rows are together, and their starts."""
        if self.clusters is None:
            return slice(None), self.starts
        unit = np.repeat(self.unit_of_subject, self.sizes)
        return np.argsort(unit, kind="stable"), np.append(0, np.bincount(unit).cumsum())

    @cached_property
    def follows(self) -> Flags:
        """Whether each row has an earlier row of the same subject just before it."""
        follows = np.ones(self.n_rows, dtype=bool)
        follows[self.starts[:-1]] = False
        return follows

    @cached_property
    def repeats(self) -> Ints:
        """The rows whose subject and time equal those of the row before."""
        same = self.follows[1:]
        for coordinate in self.time.T:
            same = same & (coordinate[1:] == coordinate[:-1])
        return same.nonzero()[0] + 1

    def first_repeats(self) -> str:
        """List the first subjects and times that have several rows."""
        rows = self.repeats[:6]
        subjects = self.subjects[np.searchsorted(self.starts, rows, side="right") - 1]
        times = self.axis.labels_of(self.time[rows])
        return first_few(dict.fromkeys(map("{} at {}".format, subjects, times)))

    def refuse_repeats(self, remedy: str = "") -> None:
        """Refuse two rows for one subject and time."""
        if not len(self.repeats):
            return
        raise DataError(
            f"Duplicate rows for one {self.roles.subject!r} and {self.axis.names[0]!r}: "
            f"{self.first_repeats()} ({len(self.repeats)} in all).",
            self.why_repeats
            + f"If IDs are reused across arms or sites, make them unique. {remedy}".strip(),
        )

    def require_one_response(self, purpose: str) -> None:
        """Refuse several responses."""
        if self.y.shape[1] > 1:
            raise DataError(f"{purpose} takes one response, not {first_few(self.response_names)}.")

    def in_callers_order(
        self, values: Floats, names: Sequence[str] | None = None
    ) -> pd.Series | pd.DataFrame:
        """Label (rows, responses) values for the caller: a Series if there is one response."""
        names = names or self.response_names
        restored = np.empty_like(values)
        restored[self.order] = values
        if len(names) == 1:
            return pd.Series(restored[:, 0], index=self.index, name=names[0])
        return pd.DataFrame(restored, index=self.index, columns=list(names))

    def with_offset(self, values: Floats) -> Floats:
        """Put the offset back into (rows, responses) values."""
        return values if self.offset is None else values + self.offset[:, None]

    def weighted(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Multiply the values at `rows` by their root weights, which gives every row weight 1."""
        return values if self.weights is None else values * np.sqrt(self.weights[rows, None])

    def subjects_by_group(self) -> Iterator[tuple[int, Ints]]:
        """Yield each group that has subjects, with them."""
        for group, (first, end) in enumerate(itertools.pairwise(self.group_starts)):
            if end > first:
                yield group, np.arange(first, end)

    def group_rows(self, group: int) -> slice:
        return slice(*self.starts[self.group_starts[group : group + 2]])

    def rows_of(self, subjects: Ints) -> Ints:
        """Return the rows of the given subjects, one subject after another."""
        return runs(self.starts[subjects], self.sizes[subjects])

    def extreme_distances(self) -> tuple[Floats, Ints]:
        """Return the least and greatest positive distance within a subject, and a row of each.

        Both are empty if no subject has two times.
        """
        if self.time.shape[1] == 1:
            later = np.append(np.flatnonzero(self.follows), self.starts[1:] - 1)
            earlier = np.append(np.flatnonzero(self.follows) - 1, self.starts[:-1])
        else:
            require_dense_size(self.sizes, "A structure in several coordinates", shared=True)
            later, earlier = lower_triangles(self.starts[:-1], self.sizes)
        distance = distances(self.time[earlier], self.time[later])
        apart = np.flatnonzero(distance > 0)
        if len(apart):
            apart = apart[[distance[apart].argmin(), distance[apart].argmax()]]
        return distance[apart], later[apart]

    def take_rows(self, rows: Ints, subject: Ints, unit: Ints | None = None) -> Panel:
        """Return the panel of some rows, in order. A change of `subject` starts a new one.

        `unit` numbers the rows' clusters afresh, so that one drawn twice counts as two.
        """
        firsts = np.flatnonzero(np.diff(subject, prepend=-1))
        owners = np.searchsorted(self.starts, rows[firsts], side="right") - 1
        clusters, cluster_of = self.clusters, self.cluster_of_subject
        if clusters is not None and cluster_of is not None:
            own = cluster_of[owners] if unit is None else unit[firsts]
            _, examples, numbers = np.unique(own, return_index=True, return_inverse=True)
            clusters, cluster_of = clusters[cluster_of[owners[examples]]], numbers
        sites = self.sites.take(rows)
        groups = np.searchsorted(self.group_starts, owners, side="right") - 1
        return replace(
            self,
            y=self.y[rows],
            x=self.x[rows],
            sites=sites.updated({}),
            index=self.index[self.order[rows]],
            used=np.ones(len(rows), dtype=bool),
            offset=None if self.offset is None else self.offset[rows],
            covariates={name: values[rows] for name, values in self.covariates.items()},
            source=None,
            permutation=None,
            starts=np.append(firsts, len(rows)),
            subjects=self.subjects[owners],
            group_starts=np.searchsorted(groups, np.arange(len(self.group_starts))),
            clusters=clusters,
            cluster_of_subject=cluster_of,
        )

    def take_subjects(self, subjects: Ints) -> Panel:
        """Return the panel of the given subjects, in increasing order; repeats count as new."""
        copies = np.repeat(np.arange(len(subjects)), self.sizes[subjects])
        return self.take_rows(self.rows_of(subjects), copies)

    def resampled(self, frequencies: Ints) -> Panel:
        """Return the panel in which each independent unit occurs so many times."""
        counts = np.asarray(frequencies, dtype=int)[self.unit_of_subject]
        subjects = np.repeat(np.arange(self.n_subjects), counts)
        unit = self.unit_of_subject[subjects] * counts.max() + runs(0 * counts, counts)
        order = np.lexsort((unit, np.searchsorted(self.group_starts, subjects, side="right")))
        sizes = self.sizes[subjects[order]]
        copies = np.repeat(np.arange(len(order)), sizes)
        return self.take_rows(self.rows_of(subjects[order]), copies, np.repeat(unit[order], sizes))


#: The most rows in one subject, and the most entries in all distinct matrices, of a dense model.
MAX_DENSE_ROWS = 3000
MAX_DENSE_ENTRIES = 50_000_000


def require_dense_size(sizes: Ints, purpose: str, shared: bool = False) -> None:
    """Refuse dense matrices of these orders past the limits; if `shared`, some may be the same."""
    entries = int((sizes * (sizes + 1) // 2).sum())
    if sizes.max() > MAX_DENSE_ROWS or entries > MAX_DENSE_ENTRIES * (4 if shared else 1):
        raise UnsuitedError(
            f"{purpose} needs a dense matrix per subject: here up to {sizes.max():,} rows, and "
            f"{entries:,} entries in all. The limits are {MAX_DENSE_ROWS:,} and "
            f"{MAX_DENSE_ENTRIES:,}.",
            "CAR1(), SAD() and LEAR() fit series of any length.",
        )


def distances(earlier: Floats, later: Floats) -> Floats:
    """The Euclidean distance between rows of positions; on a line, `later` is never earlier."""
    gaps = later - earlier
    return gaps[:, 0] if gaps.shape[1] == 1 else np.linalg.norm(gaps, axis=1)


def lower_triangles(firsts: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """Return the later and the earlier row of each pair within runs of rows, row by row."""
    rows, own_first = runs(firsts, sizes), firsts.repeat(sizes)
    counts = rows - own_first + 1
    return rows.repeat(counts), runs(own_first, counts)


def run_starts(*columns: Any) -> Ints:
    """Return where each run of equal rows starts, and where the last one ends."""
    is_edge = np.zeros(len(columns[0]) + 1, dtype=bool)
    is_edge[0] = is_edge[-1] = True
    for each in columns:
        is_edge[1:-1] |= each[1:] != each[:-1]
    return is_edge.nonzero()[0]


def run_slices(numbers: Ints) -> Iterator[slice]:
    """Cut wherever the number changes."""
    return itertools.starmap(slice, itertools.pairwise(run_starts(numbers).tolist()))


def runs(firsts: Ints, sizes: Ints) -> Ints:
    """Return `sizes` consecutive numbers from each of `firsts`."""
    return np.arange(sizes.sum()) + (firsts - (sizes.cumsum() - sizes)).repeat(sizes)
