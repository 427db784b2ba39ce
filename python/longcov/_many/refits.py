"""Fit one prepared model again and again: to other responses, or to other rows of its own.

A refit copies no rows. A resample is a frequency for each independent unit, and a deletion corrects
the fit's own sums. The core runs a whole batch on its threads, each from the first fit's estimate.
One that it cannot take, or that does not end at a plain maximum, is fitted afresh.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from longcov._caching import cached_property
from longcov._data.basis import Basis
from longcov._data.panel import Panel
from longcov._errors import DataError, ModelError, first_few
from longcov._estimation import starts
from longcov._estimation.estimate import Estimate, describe
from longcov._estimation.maximise import maximise
from longcov._estimation.objective import Objective
from longcov._estimation.optimum import Optimum
from longcov._estimation.search import QUASI_NEWTON
from longcov._likelihood.problem import Options, pose
from longcov._many.runner import cut, pieces, run_batches
from longcov._types import Floats, Ints

#: An estimate, or why there is none.
Attempt: TypeAlias = Estimate | str
#: What one bad data set may raise without stopping the others.
FAULTS = (DataError, ModelError, np.linalg.LinAlgError)
# With more coordinates, differences for the information cost more than a fresh fit's closed form.
_MOST_COORDINATES = 120
# Subjects of at most this many rows may be taken as whole matrices, whatever the structure.
_SHORT = 16
# A batch stays near a fifth of a second, and 30 MB.
_COST_PER_BATCH, _NUMBERS_PER_BATCH, _MOST_IN_BATCH = 1e9, 4e6, 500


def attempt(
    make_panel: Callable[[], Panel],
    options: Options,
    optimizer: str = "auto",
    near: Floats | None = None,
    basis: Basis | None = None,
) -> Attempt:
    """Prepare and fit one data set."""
    try:
        return maximise(pose(make_panel(), options, basis), optimizer, near)
    except FAULTS as error:
        return str(error)


class Refit(NamedTuple):
    """A refit in the first fit's terms: its basis of the mean, and its stored values."""

    gamma: Floats
    phi: Floats
    stored: Floats


def why_failed(found: Attempt) -> str:
    """Say why there is no estimate that converged, if there is none."""
    return found if isinstance(found, str) else found.optimization.message * (not found.converged)


def why_unusable(refit: Attempt, first: Estimate) -> str:
    """Say why a refit cannot be set beside the first fit, if it cannot."""
    if isinstance(refit, str) or not refit.converged:
        return why_failed(refit)
    if (lost := first.problem.basis.kept != refit.problem.basis.kept).any():
        names = first_few(np.array(first.problem.panel.column_names)[lost])
        return f"The resample lacks a cell or a level, so it has no coefficient {names}."
    if not refit.determines_mean and first.determines_mean:
        return "The resample does not identify a parameter on which the mean depends."
    return ""


def in_terms_of(first: Estimate, refit: Attempt) -> Refit | str:
    """Translate a refit of one response that was prepared afresh, or say why it is of no use."""
    if (why := why_unusable(refit, first)) or isinstance(refit, str):
        return why
    change = first.problem.basis.triangle @ refit.problem.basis.inverse
    stored = refit.problem.covariance.rebased(refit.stored)
    for at, _, inverse in first.problem.covariance.bases:
        stored[at] = inverse @ stored[at]
    return Refit(change @ refit.gamma[:, 0], change @ refit.phi @ change.T, stored)


class Refitter:
    """Refits the model of a first estimate.

    The core's threads share the refits that it can take. Processes or an `executor` share any
    others, and all of them unless the caller's work on each `is_light`.
    """

    def __init__(
        self,
        first: Estimate,
        threads: int | None,
        executor: Executor | None = None,
        optimizer: str = "auto",
        is_light: bool = True,
        has_gaps: bool = False,
    ) -> None:
        self.first = first
        self.threads = threads
        self.executor = executor
        self.optimizer = optimizer
        problem = first.problem
        # The bound structure keeps what the data settled, such as LEAR's distances.
        self.options = replace(
            problem.options,
            structure=problem.covariance.structure,
            threads=1,
            parts=tuple(each.resumed(problem.model.at.beta) for each in problem.options.parts),
        )
        is_kinked = any(problem.covariance.parameters[j].is_kinked for j in problem.free)
        #: Whether the core can take the refits.
        self.is_native = (
            optimizer == "auto"
            and first.converged
            and len(problem.free) <= _MOST_COORDINATES
            and problem.model.is_linear
            and not (problem.covariance.has_responses or is_kinked)
        )
        self._has_gaps = has_gaps
        self._is_bulk = self.is_native and is_light
        #: Whether they run on the core's threads, and so not in other processes.
        self.on_threads = self._is_bulk and executor is None

    def __reduce__(self) -> tuple[Any, ...]:
        return Refitter, (self.first, 1, None, self.optimizer, True, self._has_gaps)

    def batches(self, count: int) -> Iterator[range]:
        """Cut refits into those that are run at once. The cuts depend on the problem alone."""
        problem, k, most = self.first.problem, len(self.first.point), 16
        if self.is_native:
            filling = 10 * problem.panel.x.size * problem.layouts.width
            cost = problem.likelihood.cost * (30 + 8 * k) + filling
            numbers = problem.n_rows + k * (k + problem.basis.rank**2)
            most = int(min(_COST_PER_BATCH / cost, _NUMBERS_PER_BATCH / numbers, _MOST_IN_BATCH))
        return (cut if self._is_bulk else pieces)(count, max(most, 2))

    def run_all(self, job: Callable[[Any], list[Any]], items: Any, label: str) -> list[Any]:
        """Call `job` on batches of `items`, and return a result for each item."""
        cores = 1 if self.on_threads else self.threads
        return run_batches(job, items, self.batches(len(items)), self.executor, cores, label)

    @property
    def takes_gaps(self) -> bool:
        """Whether the core can take responses that are NaN in some rows, as whole matrices do."""
        problem = self.first.problem
        return (
            self.is_native
            and problem.covariance.is_pairwise
            and problem.panel.sizes.max() <= _SHORT
        )

    @cached_property
    def _objective(self) -> Objective:
        problem = self.first.problem
        options = replace(problem.options, threads=self.threads if self.on_threads else 1)
        problem = problem.refilled(problem.panel, options=options)
        if problem.covariance.form != "dense" and self.takes_gaps:
            # Where subjects share a few short patterns, those cost less than a pass over the rows.
            patterns = sum(len(part.patterns[1]) for part in problem.layouts.parts())
            is_shared = (
                not problem.covariance.is_plain_markov and 8 * patterns <= problem.n_subjects
            )
            if is_shared or self._has_gaps:
                problem = replace(problem, covariance=replace(problem.covariance, form="dense"))
        return Objective(problem, self.first.parameterisation)

    @cached_property
    def _search(self) -> tuple[Any, ...]:
        """Where and how the core searches: see cpp/estimation/refits.hpp."""
        first, own, objective = self.first, self.first.parameterisation, self._objective
        scan = starts.scan(objective)
        usual = starts.default_starts(objective, not first.is_interior)
        # From a boundary or a plateau a search may not move, so it starts where a fresh fit would.
        start = first.point if first.is_interior else usual[0]
        root = first.root if first.is_interior else np.empty((len(start), 0))
        scanned = 2 * (len(scan) > 1 and not first.problem.options.start)
        further = [*usual[: first.is_interior], *starts.beside_effects(objective)]
        first_starts = np.vstack([start, scan])
        further_starts = np.reshape(further, (len(further), len(start)))
        limits = own.edges, own.scale_is_free, own.log_scale
        return first_starts, root, scanned, further_starts, *limits

    @cached_property
    def _basis(self) -> tuple[Any, Floats, Floats, float]:
        """The core's [Q, e], worked out once for all; Q; its projection; and e's variance."""
        problem, none = self._objective.problem, np.empty((0, 0))
        columns = problem.basis.columns(problem.panel.x, problem.panel.y)
        q, e = np.hsplit(np.asfortranarray(columns), [problem.basis.rank])
        projection = np.linalg.solve(q.T @ q, q.T).T
        return problem.layouts.columns(q, e, none, none), q, projection, float(np.mean(e**2))

    def run(
        self,
        responses: Floats | None = None,
        frequencies: Floats | None = None,
        derivatives: bool = False,
    ) -> Refits:
        """Refit to each row of `responses`, or of `frequencies`, or of both.

        Responses, less any offset, are (refits, rows) in the panel's order, or (refits, rows,
        responses); NaN only if it `has_gaps` and `takes_gaps`. Frequencies are (refits, units).
        """
        count = len(responses if responses is not None else frequencies)  # type: ignore[arg-type]
        batch = Refits(self, np.zeros(count, dtype=bool), {}, responses, frequencies)
        if not self.is_native:
            return batch
        problem, (columns, q, projection, variance) = self.first.problem, self._basis
        panel, fitted = problem.panel, problem.basis.least_squares[:, 0]
        scales, residuals = np.full(count, self.first.scale), None
        rows, shift, by_unit = np.full(count, float(problem.n_rows)), np.zeros(count), frequencies
        if responses is not None:
            responses = responses.reshape(count, -1)
            if (gaps := np.isnan(responses) if self._has_gaps else None) is not None:
                responses = np.where(gaps, np.nanmean(responses, axis=1)[:, None], responses)
            fitted = responses @ projection
            residuals = responses - fitted @ q.T
            squares = np.einsum("ij,ij->i", residuals, residuals)
            if self.first.parameterisation.scale_is_free:
                scales *= squares / len(panel.y) / variance
            # A response that the mean explains to rounding error is for a fresh fit to refuse.
            scales[squares < 1e-20 * np.einsum("ij,ij->i", responses, responses)] = np.nan
            if gaps is not None:
                residuals[gaps], rows = np.nan, rows - gaps.sum(axis=1)
                shift = shift if panel.weights is None else gaps @ -np.log(panel.weights)
        if frequencies is not None:
            by_subject = frequencies[:, panel.unit_of_subject]
            rows = by_subject @ panel.sizes
            by_unit = frequencies if "cluster_random" in panel.sites else by_subject
            if panel.weights is not None:
                shift = (by_subject - 1) @ np.add.reduceat(np.log(panel.weights), panel.starts[:-1])
        changes: Any = residuals, by_unit, [], rows, scales
        return self._in_core(batch, columns, changes, derivatives, fitted, shift)

    def without(self, left_out: Sequence[Ints]) -> Refits:
        """Refit without each set of rows. On shared visits that costs nothing for the others."""
        problem, count = self.first.problem, len(left_out)
        batch = Refits(self, np.zeros(count, dtype=bool), {}, left_out=left_out)
        if not self.is_native:
            return batch
        (unit_of_row, sizes), weights = self._units, problem.panel.weights
        units = [np.unique(unit_of_row[rows]) for rows in left_out]
        if any(sizes[own].sum() > len(rows) for own, rows in zip(units, left_out, strict=True)):
            return batch
        rows = problem.n_rows - np.array(list(map(len, left_out)), dtype=float)
        shift = 0.0 if weights is None else -np.array([np.log(weights[x]).sum() for x in left_out])
        changes = (
            None,
            None,
            [each.tolist() for each in units],
            rows,
            np.full(count, self.first.scale),
        )
        fitted = problem.basis.least_squares[:, 0]
        return self._in_core(batch, self._objective.problem.columns, changes, False, fitted, shift)

    @cached_property
    def _units(self) -> tuple[Ints, Ints]:
        """What the core can leave out: each row's subject or cluster, and their sizes."""
        problem = self.first.problem
        role = "cluster_random" if "cluster_random" in problem.covariance.effects else "random"
        unit = problem.layouts.units(role).repeat(problem.panel.sizes)
        return unit, np.bincount(unit)

    def _in_core(
        self,
        batch: Refits,
        columns: Any,
        changes: Any,
        derivatives: bool,
        fitted: Floats,
        shift: Any,
    ) -> Refits:
        """Run a batch. `fitted` are its least-squares γ, and `shift` its change in Σ ln weight."""
        problem, own = self._objective.problem, self.first.parameterisation
        shared = problem.layouts.plans, columns, problem.cluster_effects
        found = self._objective.native.refit(*shared, *changes, *self._search, derivatives)
        found["llf"], found["scale"] = found["figures"][:, 0] + shift / 2, found["figures"][:, 1]
        found["least_squares"] = np.broadcast_to(fitted, found["mean"].shape)
        found |= {"gamma": fitted + found["mean"], "rows": changes[3]}
        # Where a resample has lost a column of the design, its variance is 1 / rounding error.
        spreads = np.diagonal(found["covariance"], axis1=1, axis2=2) / np.diag(self.first.phi)
        is_sound = (spreads < 1e7 * (found["scale"] / self.first.scale)[:, None]).all(axis=1)
        found["resting"] = found["resting"] == 1
        is_sound &= (np.abs(found["point"]) <= own.upper / 2).all(axis=1)
        return replace(batch, is_done=(found["figures"][:, 4] == 1) & is_sound, found=found)


@dataclass(frozen=True, eq=False)
class Refits:
    """A batch of refits. Its arrays have a row for each, which counts where `is_done`."""

    refitter: Refitter
    is_done: Floats
    #: "llf", "rows", "gamma", its "covariance" and that one's "derivatives", among others.
    found: dict[str, Floats]
    responses: Floats | None = None
    frequencies: Floats | None = None
    left_out: Sequence[Ints] | None = None

    @cached_property
    def stored(self) -> Floats:
        return self.refitter.first.parameterisation.values(self.found["point"], self.found["scale"])

    @property
    def stored_root(self) -> Floats:
        own = self.refitter.first.parameterisation
        return own.tangents(self.found["point"], self.found["scale"]) @ self.found["root"]

    def results(self) -> list[Refit | str]:
        """Return each refit of one response in the first fit's terms, or why it failed."""
        return [
            Refit(self.found["gamma"][j], self.found["covariance"][j], self.stored[j])
            if is_done
            else in_terms_of(self.refitter.first, self.estimate(j))
            for j, is_done in enumerate(self.is_done.tolist())
        ]

    def panel(self, j: int, names: Sequence[str] | None = None) -> Panel:
        """Return refit j's own rows, which are a copy."""
        panel = self.refitter.first.problem.observed
        if self.left_out is not None:
            rows = np.delete(np.arange(panel.n_rows), self.left_out[j])
            return panel.take_rows(rows, panel.subject_of_row[rows])
        if self.responses is not None:
            y = self.responses[j].reshape(panel.y.shape)
            panel = replace(
                panel, y=y, response_names=list(names or panel.response_names), source=None
            )
        return panel if self.frequencies is None else panel.resampled(self.frequencies[j])

    def estimate(self, j: int, names: Sequence[str] | None = None) -> Attempt:
        """Return refit j as an estimate in its own right; `names` are its responses'."""
        refitter, first = self.refitter, self.refitter.first
        if not self.is_done[j]:
            is_near = self.responses is None and not first.problem.covariance.bases
            options = refitter.options
            if self.responses is not None:
                options = replace(first.problem.options, threads=1)
            near = first.stored if is_near else None
            return attempt(lambda: self.panel(j, names), options, refitter.optimizer, near)
        found = {k: v[j] for k, v in self.found.items()}
        none = np.zeros(len(first.point), dtype=bool)
        basis = replace(first.problem.basis, least_squares=found["least_squares"][:, None])
        options = replace(first.problem.options, threads=1)
        if self.frequencies is None and self.left_out is None:
            problem = first.problem.refilled(self.panel(j, names), basis, options)
        else:
            problem = replace(
                first.problem, options=options, panel=self.panel(j, names), basis=basis
            )
        root = found["root"][~found["resting"], : np.count_nonzero(~found["resting"])]
        optimum = Optimum(
            *(found["point"], float(found["scale"]), float(found["llf"]), found["gradient"]),
            *(first.parameterisation, found["resting"], none, True),
            *(root, root[:, :0], 0),
        )
        return describe(problem, optimum, [QUASI_NEWTON], *map(int, found["figures"][2:4]))
