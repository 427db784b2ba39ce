"""Fit one prepared model again and again: to other responses, or to its subjects resampled.

A refit copies no rows. A resample or a jackknife is a frequency for each independent unit, and the
core runs a whole batch on its threads, each from the first fit's estimate. One that does not end at
a plainly interior maximum is fitted afresh, as `longcov.fit` would fit it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from longcov._data.panel import Panel
from longcov._errors import DataError, ModelError, first_few
from longcov._estimation import starts
from longcov._estimation.estimate import Estimate, describe
from longcov._estimation.maximise import maximise
from longcov._estimation.models import model_of
from longcov._estimation.objective import Objective
from longcov._estimation.optimum import Optimum, near_an_edge
from longcov._estimation.search import QUASI_NEWTON
from longcov._likelihood.problem import Options, pose
from longcov._many.runner import cut, pieces, run_jobs
from longcov._types import Floats

#: An estimate, or why there is none.
Attempt: TypeAlias = Estimate | str
#: What one bad data set may raise without stopping the others.
FAULTS = (DataError, ModelError, np.linalg.LinAlgError)
# With more coordinates, differences for the information cost more than a fresh fit's closed form.
_MOST_COORDINATES = 120
# A batch stays near a fifth of a second, and 30 MB.
_COST_PER_BATCH, _NUMBERS_PER_BATCH, _MOST_IN_BATCH = 1e9, 4e6, 500


def attempt(
    make_panel: Callable[[], Panel],
    options: Options,
    optimizer: str = "auto",
    near: Floats | None = None,
) -> Attempt:
    """Prepare and fit one data set."""
    try:
        return maximise(pose(make_panel(), options), optimizer, near)
    except FAULTS as error:
        return str(error)


class Refit(NamedTuple):
    """A refit in the first fit's terms: its basis of the mean, and its stored values."""

    gamma: Floats
    phi: Floats
    stored: Floats


def why_unusable(refit: Attempt, first: Estimate) -> str:
    """Say why a refit cannot be set beside the first fit, if it cannot."""
    if isinstance(refit, str):
        return refit
    if not refit.converged:
        return refit.optimization.message
    if (lost := first.problem.basis.kept != refit.problem.basis.kept).any():
        names = first_few(np.array(first.problem.panel.column_names)[lost])
        return f"The resample lacks a cell or a level, so it has no coefficient {names}."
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
    """Refits the model of a first estimate; each one afresh, unless it may be `in_core`."""

    def __init__(
        self, first: Estimate, threads: int | None, optimizer: str = "auto", in_core: bool = True
    ) -> None:
        self.first, self.threads, self.optimizer = first, threads, optimizer
        problem = first.problem
        # The bound structure keeps what the data settled, such as LEAR's distances.
        self.options = replace(problem.options, structure=problem.covariance.structure, threads=1)
        is_kinked = any(problem.covariance.parameters[j].is_kinked for j in problem.free)
        #: Whether the core can take the refits.
        self.is_native = (
            in_core
            and optimizer == "auto"
            and first.converged
            and len(problem.free) <= _MOST_COORDINATES
            and model_of(problem).is_linear
            and not (problem.covariance.has_responses or is_kinked)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Refitter, (self.first, self.threads, self.optimizer, self.is_native)

    @property
    def batch_size(self) -> int:
        """How many refits to run at once. It depends on the problem alone."""
        problem, k = self.first.problem, len(self.first.point)
        if not self.is_native:
            return 16
        cost = (
            problem.likelihood.cost * (30 + 8 * k)
            + 10 * problem.panel.x.size * problem.layouts.width
        )
        numbers = problem.n_rows + k * (k + problem.basis.rank**2)
        return int(
            np.clip(min(_COST_PER_BATCH / cost, _NUMBERS_PER_BATCH / numbers), 2, _MOST_IN_BATCH)
        )

    def run_all(
        self, job: Callable[[Any], list[Any]], items: Any, executor: Executor | None, label: str
    ) -> list[Any]:
        """Call `job` on batches of `items`, and return a result for each item.

        The core's threads share the refits that it can take. Any others go to processes.
        """
        batches = (cut if self.is_native else pieces)(len(items), self.batch_size)
        jobs = [partial(job, items[at.start : at.stop]) for at in batches]
        return run_jobs(jobs, len(items), executor, 1 if self.is_native else self.threads, label)

    @cached_property
    def _prepared(self) -> tuple[Objective, dict[str, Any]]:
        first, problem = self.first, self.first.problem
        problem = replace(problem, options=replace(problem.options, threads=self.threads))
        panel, basis = problem.panel, problem.basis
        objective, own = Objective(problem), first.parameterisation
        q, e = np.hsplit(np.asfortranarray(basis.columns(panel.x, panel.y)), [basis.rank])
        scan, nothing = starts.scan(objective), np.empty((0, 0))
        # From a boundary or a plateau a search may not move, so it starts where a fresh fit would.
        start = first.point if first.is_interior else starts.default_starts(objective, True)[0]
        return objective, {
            "shared": (
                problem.layouts.plans,
                problem.layouts.columns(q, e, nothing, nothing),
                problem.cluster_effects,
            ),
            "search": (
                np.vstack([start, scan]),
                first.root if first.is_interior else np.empty((len(start), 0)),
                2 * (len(scan) > 1 and not problem.options.start),
                own.scale_is_free,
                own.log_scale,
            ),
            "q": q,
            "projection": np.linalg.solve(q.T @ q, q.T).T,
            "variance": np.mean(e**2),
        }

    def run(
        self,
        responses: Floats | None = None,
        frequencies: Floats | None = None,
        derivatives: bool = False,
    ) -> Refits:
        """Refit to each row of `responses`, or of `frequencies`, or of both.

        Responses, less any offset, are (refits, rows) in the panel's order, or (refits, rows,
        responses). Frequencies are (refits, independent units).
        """
        count = len(responses if responses is not None else frequencies)  # type: ignore[arg-type]
        batch = Refits(self, responses, frequencies, np.zeros(count, dtype=bool), {})
        if not self.is_native:
            return batch
        (objective, prepared), problem = self._prepared, self.first.problem
        panel, own = problem.panel, self.first.parameterisation
        fitted = np.tile(problem.basis.least_squares[:, 0], (count, 1))
        scales, residuals = np.full(count, self.first.scale), None
        if responses is not None:
            responses = responses.reshape(count, -1)
            fitted = responses @ prepared["projection"]
            residuals = responses - fitted @ prepared["q"].T
            squares = np.einsum("ij,ij->i", residuals, residuals)
            if own.scale_is_free:
                scales *= squares / len(panel.y) / prepared["variance"]
            # A response that the mean explains to rounding error is for a fresh fit to refuse.
            scales[squares < 1e-20 * np.einsum("ij,ij->i", responses, responses)] = np.nan
        rows, shift, by_unit = np.full(count, float(problem.n_rows)), 0.0, frequencies
        if frequencies is not None:
            by_subject = frequencies[:, panel.unit_of_subject]
            rows = by_subject @ panel.sizes
            by_unit = frequencies if "cluster_random" in panel.sites else by_subject
            if panel.weights is not None:
                shift = (by_subject - 1) @ np.add.reduceat(np.log(panel.weights), panel.starts[:-1])
        found = objective.native.refit(
            *prepared["shared"],
            residuals,
            by_unit,
            [],
            rows,
            scales,
            *prepared["search"],
            derivatives,
        )
        found["llf"], found["scale"] = found["figures"][:, 0] + shift / 2, found["figures"][:, 1]
        found |= {"least_squares": fitted, "gamma": fitted + found["mean"], "rows": rows}
        # Where a resample has lost a column of the design, its variance is 1 / rounding error.
        spreads = np.diagonal(found["covariance"], axis1=1, axis2=2) / np.diag(self.first.phi)
        is_sound = (spreads < 1e7 * (found["scale"] / self.first.scale)[:, None]).all(axis=1)
        is_sound &= ~near_an_edge(own, found["point"], found["diagonal"]).any(axis=1)
        is_sound &= (np.abs(found["point"]) <= own.upper / 2).all(axis=1)
        return replace(batch, is_done=(found["figures"][:, 4] == 1) & is_sound, found=found)


@dataclass(frozen=True, eq=False)
class Refits:
    """A batch of refits. Its arrays have a row for each, which counts where `is_done`."""

    refitter: Refitter
    responses: Floats | None
    frequencies: Floats | None
    is_done: Floats
    #: "llf", "rows", "gamma", its "covariance" and that one's "derivatives", among others.
    found: dict[str, Floats]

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
        panel = self.refitter.first.problem.panel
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
        found, none = (
            {k: v[j] for k, v in self.found.items()},
            np.zeros(len(first.point), dtype=bool),
        )
        basis = replace(first.problem.basis, least_squares=found["least_squares"][:, None])
        options = replace(first.problem.options, threads=1)
        problem = replace(first.problem, options=options, panel=self.panel(j, names), basis=basis)
        optimum = Optimum(
            *(found["point"], float(found["scale"]), float(found["llf"]), found["gradient"]),
            *(first.parameterisation, none, none, True),
            *(found["diagonal"], found["root"], found["root"][:, :0], 0),
        )
        return describe(problem, optimum, [QUASI_NEWTON], *map(int, found["figures"][2:4]))
