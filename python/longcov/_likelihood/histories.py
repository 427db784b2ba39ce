"""Rows added to subjects' histories, or taken from them.

Under most structures a new row joins the old ones unobserved, and one sweep of their factor
predicts it. Under a regression on earlier rows it also changes the model of the next few, so the
core is given a window of those rows for each edit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from longcov._caching import cached_property
from longcov._covariance.covariance import Covariance
from longcov._data.panel import Panel, require_dense_size, runs
from longcov._data.sites import Sites
from longcov._likelihood.blocks import Blocks
from longcov._likelihood.factor import Factor
from longcov._likelihood.layouts import Layouts
from longcov._types import Flags, Floats, Ints

_NUMBERS_PER_BATCH = 10_000_000
# A dense matrix takes about as many new rows at a time as it has old ones, within these limits.
_NEW_ROWS = (16, 250)
# Differences of variances below this share of them are rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Histories:
    """Subjects' rows in order of time, some perhaps not `observed`, and each subject's cluster."""

    covariance: Covariance
    sites: Sites
    starts: Ints
    clusters: Ints
    values: Floats
    observed: Flags

    @classmethod
    def of(
        cls, covariance: Covariance, stored: Floats, past: Panel | None, values: Floats, new: Sites
    ) -> Histories:
        """Take the observed rows, if there are any, from which to predict `new` ones."""
        if past is None:
            starts = np.zeros(1, dtype=int)
            return cls(covariance, new.take(slice(0)), starts, starts[:0], values, starts[:0] > 0)
        structure = covariance.structure
        if not structure.nugget:
            if structure.reads != "nothing":
                past.refuse_repeats()
            # If Σ itself has fresh error, a new row at an old one's time is another measurement.
            if len(past.repeats) or _fresh_errors(covariance, stored, new)[0].all():
                covariance = replace(covariance, has_replicates=True)
        variances = structure.own_variance(stored[covariance.groups[0].correlation], past.sites)
        if "random" in new and not np.all(variances):
            covariance = covariance.with_effects_in_state()
        seen = np.ones(past.n_rows, dtype=bool)
        return cls(covariance, past.sites, past.starts, past.unit_of_subject, values, seen)

    @cached_property
    def _owner(self) -> Ints:
        return np.arange(len(self.clusters)).repeat(np.diff(self.starts))

    def joined(self, sites: Sites, sizes: Ints, clusters: Ints) -> Histories:
        """Add subjects with these rows, none observed, to their clusters or, at −1, to new ones."""
        fresh = self.clusters.max(initial=-1) + 1 + np.arange(len(sizes))
        return Histories(
            self.covariance,
            self.sites.followed_by(sites),
            np.append(self.starts, self.starts[-1] + sizes.cumsum()),
            np.append(self.clusters, np.where(clusters < 0, fresh, clusters)),
            np.vstack([self.values, np.zeros((len(sites), self.values.shape[1]))]),
            np.append(self.observed, np.zeros(len(sites), dtype=bool)),
        )

    def predict(self, new: Sites, subject: Ints, of_mean: bool, stored: Floats) -> Floats:
        """Return each new row's prediction of the values, and then the variance that is left.

        That is the variance of the row; or of its mean, which is the row without its fresh error.
        A row that would make its subject's covariance indefinite gets NaN.
        """
        found, covariance = self._condition(stored, new, subject), self.covariance
        if len(rows := np.flatnonzero(found[:, -1] < 0)):
            own = Blocks(covariance, new, rows[:, None])
            variances = own(stored)[own.pattern_of, 0, 0]
            found[rows[found[rows, -1] < -100 * _ROUNDING * variances]] = np.nan
        if of_mean:
            fresh, nugget = _fresh_errors(covariance, stored, new)
            if fresh.any() if covariance.structure.nugget else not fresh.all():
                unknown = self._condition(covariance.without_effects(stored), new, subject)[:, -1]
                if covariance.structure.nugget:  # Σ is then shared by the rows at one time.
                    fresh = fresh * (unknown > (fresh + nugget) * (1 - _ROUNDING))
                else:
                    fresh = np.where(fresh > 0, fresh, unknown)
            found[:, -1] -= fresh + nugget
        found[:, -1] = found[:, -1].clip(0)
        return found

    def _condition(self, stored: Floats, new: Sites, subject: Ints) -> Floats:
        """Predict each row as if it were its subject's only new one."""
        found, turn = np.empty((len(new), self.values.shape[1] + 1)), np.zeros(len(new), dtype=int)
        if not self.covariance.is_pairwise:
            place = self._place(new, subject)
            at = place.clip(max=len(self.sites) - 1)
            is_tied = (self._owner[at] == subject) & (self.sites.time[at] == new.time)
            # A row at an observed time changes nothing, and joins the others in the sweep.
            edits = np.flatnonzero(~(is_tied & self.observed[at]))
            edits = edits[np.argsort(subject[edits], kind="stable")]
            turn[edits] = -1
            if len(edits):
                found[edits] = self._inserted(stored, new.take(edits), subject[edits], place[edits])
        elif self.covariance.form == "dense":
            require_dense_size(sizes := np.diff(self.starts), "A history", shared=True)
            counts = np.bincount(subject)
            turn[np.argsort(subject, kind="stable")] = runs(0 * counts, counts)
            turn //= np.clip(sizes.max(), *_NEW_ROWS)
        for at in (np.flatnonzero(turn == each) for each in range(turn.max(initial=-1) + 1)):
            found[at] = self._swept(stored, new.take(at), subject[at])
        return found

    def _swept(self, stored: Floats, new: Sites, subject: Ints) -> Floats:
        unit = self.clusters if "cluster_random" in new else np.arange(len(self.clusters))
        old = np.flatnonzero(self.observed & np.isin(unit, unit[subject])[self._owner])
        owner = np.append(self._owner[old], subject)
        layouts, places = Layouts.sorting(
            self.covariance, self.sites.take(old).followed_by(new), owner, unit[owner]
        )
        values = np.vstack([self.values[old], np.zeros((len(new), self.values.shape[1]))])
        errors, left = Factor(layouts, stored, places).sweep(
            values, np.arange(len(owner)) < len(old)
        )
        return np.column_stack([-errors, left])[len(old) :]

    def _place(self, new: Sites, subject: Ints) -> Ints:
        """The first of its subject's rows that is not earlier than each new row."""
        times, owners = np.append(new.time, self.sites.time), np.append(subject, self._owner)
        order, place = np.lexsort((times, owners)), np.empty(len(times), dtype=int)
        place[order] = np.cumsum(order >= len(new))
        return place[: len(new)]

    def _inserted(self, stored: Floats, new: Sites, subject: Ints, place: Ints) -> Floats:
        """Observe a 0 at each new row, and let a column that marks it take that back."""
        marks = np.zeros((len(new), self.values.shape[1] + 1))
        marks[:, -1] = 1
        marked = replace(self, values=np.column_stack([self.values, np.zeros(len(self.sites))]))
        layouts = Layouts(self.covariance, self.sites, self.starts, self.clusters)
        changes = marked._edits(Factor(layouts, stored), subject, place, new, marks)
        found = np.vstack([each[:, -1] for each in changes])
        return np.column_stack([-found[:, :-1], np.ones(len(found))]) / found[:, -1:]

    def _edits(
        self, factor: Factor, subject: Ints, place: Ints, new: Sites | None, given: Floats
    ) -> Iterator[Floats]:
        """Yield changes in values' V⁻¹ values: with a `new` row at each place, or one row less."""
        sites, values, observed = self.sites, np.vstack([self.values, given]), self.observed
        if new is not None:
            sites, observed = sites.followed_by(new), np.append(observed, np.ones(len(new), bool))
        memory, first = self.covariance.structure.memory, self.starts[subject]
        low, high = self._around(place, place + (new is None), memory)
        low, high = np.maximum(low, first), np.minimum(high, self.starts[subject + 1])
        # If nothing was observed, later rows may be left as they are.
        high = np.where(self.observed[first], high, place)
        sizes = high - low + (-1 if new is None else 1)
        each = values.shape[1] ** 2 + 2 * (2 * memory + 1) * (memory + 6) ** 2
        for at in np.array_split(
            np.arange(len(place)), 1 + len(place) * each // _NUMBERS_PER_BATCH
        ):
            # A subject's only row stays in its window, which cannot be empty, but does not count.
            own, is_empty = sizes[at].clip(1), sizes[at] == 0
            rows, edit = runs(low[at], own), at.repeat(own)
            if new is None:
                rows += (rows >= place[edit]) & (sizes[edit] > 0)
            else:
                is_new = rows == place[edit]
                rows = np.where(is_new, len(self.sites) + edit, rows - (rows > place[edit]))
            windows = Layouts(self.covariance, sites.take(rows), np.append(0, own.cumsum()))
            ends = place[at] - first[at], high[at] - first[at], place[at] - low[at] + is_empty
            yield factor.layouts.native.changes(
                *(factor.stored, self.values, self.observed, np.column_stack([subject[at], *ends])),
                *(windows.native, values[rows], observed[rows]),
            )

    def _around(self, before: Ints, after: Ints, count: int) -> tuple[Ints, Ints]:
        """Go back from some rows, and on from others, by so many distinct times."""
        is_new = (np.diff(self.sites.time, prepend=np.nan) != 0) | (
            np.diff(self._owner, prepend=0) > 0
        )
        firsts = np.flatnonzero(np.append(is_new, True))
        return (
            firsts[(np.searchsorted(firsts, before) - count).clip(0)],
            firsts[(np.searchsorted(firsts, after) + count).clip(max=len(firsts) - 1)],
        )


def _fresh_errors(covariance: Covariance, stored: Floats, rows: Sites) -> tuple[Floats, Floats]:
    """What each row would not share with its twin an instant later: of Σ, and its nugget."""
    structure, errors = covariance.structure, covariance.without_effects(stored)
    twins = np.arange(len(rows)).repeat(2).reshape(-1, 2)

    def own_and_shared(are_apart: bool) -> Floats:
        blocks = Blocks(replace(covariance, has_replicates=are_apart), rows, twins)
        return blocks(errors)[blocks.pattern_of, 0].T

    may_jump = structure.form in ("step", "excess") and structure.reads in ("nothing", "distance")
    may_jump |= getattr(structure, "bands", None) == 1  # SAS's way to write independent errors.
    if not (may_jump or structure.nugget):
        return np.zeros(len(rows)), np.zeros(len(rows))
    total, point = own_and_shared(False)
    shared = own_and_shared(True)[1] if may_jump else point
    jumps = (shared >= 0) & (point - shared > 1e-12 * point)
    return np.where(jumps, point - shared, 0), total - point


def row_shares(factor: Factor, values: Floats) -> Iterator[Floats]:
    """Yield what values' V⁻¹ values loses without each row, if rows change the others' model."""
    layouts, rows = factor.layouts, np.arange(len(values))
    fitted = Histories(
        *(layouts.covariance, layouts.sites, layouts.starts, layouts.units("cluster_random")),
        *(values, np.ones(len(rows), dtype=bool)),
    )
    return (-each for each in fitted._edits(factor, fitted._owner, rows, None, values[:0]))
