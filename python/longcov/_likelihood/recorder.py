"""Record a covariance's formulas over the steps, or the pairs of rows, that an engine reads."""

from __future__ import annotations

from typing import Any

import numpy as np

from longcov._covariance.covariance import Covariance
from longcov._covariance.pairs import Pairs, Steps
from longcov._covariance.tracing import Recording, Traced
from longcov._data.panel import lower_triangles, run_slices
from longcov._data.sites import Sites
from longcov._likelihood.recording import Trace, new_recording, place_matrix, trace
from longcov._types import Ints

# Dense entries are recorded about this many at a time, which bounds the memory.
_ENTRIES_PER_TAPE = 250_000
_MOST_KEPT, _MOST_VISITS_KEPT = 64, 20
#: By structure and number of visits: the program, and the trace of each pair of visits.
_KEPT: dict[Any, tuple[Recording, Trace]] = {}


class Recorder:
    """Records the tapes of one likelihood, which all read one program."""

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance
        self.recording: Recording = new_recording(len(covariance.parameters))
        #: Where the lower triangle of each level's random effects starts among the outputs.
        self.places = {
            role: place_matrix(self.recording, effects.lower(self.recording.theta))
            for role, effects in covariance.effects.items()
        }

    def step_tape(self, group: int, steps: Steps) -> Any:
        def formula(stored: Traced) -> list[Traced]:
            both = (
                self.covariance.variance(stored, group, x) for x in (steps.later, steps.earlier)
            )
            return [*both, self.covariance.step(stored, group, steps).slack]

        return trace(self.recording, formula, len(steps.first)).tape()

    def dense_tapes(self, group: int, sites: Sites, firsts: Ints, sizes: Ints) -> list[Any]:
        """Record the lower triangles of the subjects whose rows start at `firsts`."""
        ends = (sizes * (sizes + 1) // 2).cumsum()
        pieces = (
            [slice(None)]
            if ends[-1] <= _ENTRIES_PER_TAPE
            else run_slices(ends // _ENTRIES_PER_TAPE)
        )
        pairs = (lower_triangles(firsts[at], sizes[at]) for at in pieces)
        if (whole := self._by_visit(sites)) is None:
            return [self._entries(group, sites, *each).tape() for each in pairs]
        visit = sites.visit
        visits = ((visit.take(later), visit.take(earlier)) for later, earlier in pairs)
        return [whole.tape(v * (v + 1) // 2 + u) for v, u in visits]

    def _entries(self, group: int, sites: Sites, later: Ints, earlier: Ints) -> Trace:
        pairs, same = Pairs(sites.take(earlier), sites.take(later)), later == earlier
        entries = self.covariance.entries
        return trace(self.recording, lambda x: [entries(x, group, pairs, same)], len(same))

    def _by_visit(self, sites: Sites) -> Trace | None:
        """Return the lower triangle over all visits, if every subject's matrix is a part of that.

        It follows from the structure and the number of visits, so it is recorded once.
        """
        covariance, structure = self.covariance, self.covariance.structure
        reads_more = structure.columns or structure.variance_function.uses_time or structure.nugget
        is_plain = len(covariance.groups) == 1 and not (covariance.effects or reads_more)
        if structure.reads not in ("visit", "lag") or not is_plain:
            return None
        visits, is_fresh = sites.axis.visit_positions, self.recording.size == self.recording.inputs
        if len(visits) > _MOST_VISITS_KEPT or not is_fresh:
            return None
        key = structure, len(visits), self.recording.inputs
        if (kept := _KEPT.get(key)) is not None:
            self.recording = kept[0].copy()
            return kept[1]
        whole = self._entries(0, Sites(sites.axis, visits), *np.tril_indices(len(visits)))
        if len(_KEPT) < _MOST_KEPT:
            _KEPT[key] = self.recording.copy(), whole
        return whole
