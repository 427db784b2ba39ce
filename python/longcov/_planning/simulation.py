"""Power by simulation: draw whole trials, fit each, and test it.

Trials differ in who drops out when. So that all are refits of one prepared problem, a pool holds
enough subjects of each kind and length for any of them, and a trial gives frequency 1 to those that
it needs.
"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from longcov._data.panel import Panel, runs
from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate
from longcov._inference.sampling import Samplings
from longcov._inference.satterthwaite import pooled_df, satterthwaite_df, variances
from longcov._inference.wald import MOST_DF, Question, in_basis, joint_test, t_figures
from longcov._many.refits import FAULTS, Attempt, Refits, Refitter, attempt
from longcov._many.resampling import Generators
from longcov._many.runner import pieces, run_batches
from longcov._planning.plan import Plan
from longcov._types import Floats, Ints

MAX_ROWS = 5_000_000
_TRIES = 5


def p_values(
    plan: Plan,
    n: int,
    ddf: str,
    question: Question,
    seeds: Ints,
    threads: int | None,
    executor: Executor | None,
) -> Floats:
    """Return each simulated trial's p-value, or NaN if its fit failed."""
    if n * plan.panel.n_rows > MAX_ROWS:
        raise ModelError(f"A trial of {n:,} copies has more than {MAX_ROWS:,} rows to simulate.")
    trials = _Trials(plan, n, ddf, question)
    if plan.panel.clusters is None and plan.problem.model.is_linear:
        pool, kind, place = trials.pool(seeds)
        drawn = (partial(trials.drawn, pool, np.random.default_rng(seed)) for seed in range(_TRIES))
        for first in (attempt(each, plan.problem.options) for each in drawn):
            if not isinstance(first, str) and first.is_interior:
                break
        if not isinstance(first, str) and first.converged:
            refitter = Refitter(first, threads, executor, is_light=trials.takes_batches)
            job = partial(trials.from_pool, refitter, pool, kind, place)
            return np.array(refitter.run_all(job, seeds, "Trials"))
    batches = pieces(len(seeds), 16)
    return np.array(run_batches(trials.one_by_one, seeds, batches, executor, threads, "Trials"))


@dataclass(frozen=True, eq=False)
class _Trials:
    plan: Plan
    n: int
    ddf: str
    question: Question

    @property
    def takes_batches(self) -> bool:
        return self.ddf in ("satterthwaite", "normal")

    def counts(self, seeds: Ints) -> Ints:
        """For each trial and each row of the plan, the subjects whose last row that is."""
        panel, retention = self.plan.panel, self.plan.retention
        if (retention == 1).all():
            return np.tile(self.n * np.roll(~panel.follows, -1), (len(seeds), 1))
        # Each row is the last of some share of those who have not left before it.
        later = np.roll(retention * panel.follows, -1)
        shares = np.zeros((panel.n_subjects, panel.sizes.max() + 1))
        cells = panel.subject_of_row, runs(0 * panel.sizes, panel.sizes)
        shares[cells] = retention - later
        each = (np.random.default_rng([seed, 1]).multinomial(self.n, shares) for seed in seeds)
        return np.array([counts[cells] for counts in each])

    def pool(self, seeds: Ints) -> tuple[Panel, Ints, Ints]:
        """Return the pool, each subject's last row, and their place among those who share it."""
        panel, batches = self.plan.panel, np.array_split(seeds, 1 + len(seeds) // 1000)
        most = np.max([self.counts(each).max(axis=0) for each in batches], axis=0)
        last = np.arange(panel.n_rows).repeat(most)
        firsts = panel.starts[panel.subject_of_row[last]]
        copy = np.arange(len(last)).repeat(last + 1 - firsts)
        return panel.take_rows(runs(firsts, last + 1 - firsts), copy), last, runs(0 * most, most)

    def errors(self, panel: Panel, rng: Any, count: int = 1) -> Floats:
        mean = panel.with_offset(panel.y).repeat(count, axis=1)
        return self.plan.factor(panel).draw(rng, mean)

    def drawn(self, panel: Panel, rng: np.random.Generator) -> Panel:
        return replace(panel, y=panel.y + self.errors(panel, rng))

    def from_pool(
        self, refitter: Refitter, pool: Panel, last: Ints, place: Ints, seeds: Ints
    ) -> list[float]:
        frequencies = 1.0 * (place < self.counts(seeds)[:, last])
        responses = (pool.y + self.errors(pool, Generators(seeds), len(seeds))).T
        batch = refitter.run(responses, frequencies, derivatives=self.ddf == "satterthwaite")
        found, is_plain = np.full(len(seeds), np.nan), batch.is_done & self.takes_batches
        if is_plain.any():
            found[is_plain] = self._test_batch(batch, is_plain)
        found[~is_plain] = [
            self._test(batch.estimate(j)) for j in np.flatnonzero(~is_plain).tolist()
        ]
        return found.tolist()

    def one_by_one(self, seeds: Ints) -> list[float]:
        panel, found = self.plan.panel, []
        labelled = replace(panel, sites=panel.sites.updated({"retention": self.plan.retention}))
        whole = labelled.resampled(np.full(panel.unit_of_subject.max() + 1, self.n))
        retention, subject = whole.sites["retention"], whole.subject_of_row
        whole = replace(whole, sites=whole.sites.only(panel.sites.columns))
        for rng in map(np.random.default_rng, seeds):
            rows = np.flatnonzero(rng.random(whole.n_subjects)[subject] < retention)
            trial = partial(self.drawn, whole.take_rows(rows, subject[rows]), rng)
            found.append(
                self._test(attempt(trial, self.plan.problem.options)) if len(rows) else np.nan
            )
        return found

    def _contrasts(self, estimate: Estimate) -> Floats | None:
        rows = self.plan.contrasts @ self.plan.problem.basis.triangle
        contrasts, estimable = in_basis(estimate.problem.basis, rows)
        return contrasts if estimable.all() else None

    def _test(self, estimate: Attempt) -> float:
        if isinstance(estimate, str) or not estimate.converged:
            return np.nan
        if (contrasts := self._contrasts(estimate)) is None:
            return np.nan
        try:
            result = joint_test(Samplings(estimate)(self.ddf), contrasts, self.plan.values)
        except FAULTS:
            return np.nan
        if not self.question.side:
            return result.p
        excess = contrasts @ estimate.gamma[:, 0] - self.plan.values
        se, df = np.abs(excess) / np.sqrt(result.statistic), np.array([result.den_df], float)
        return float(t_figures(excess, se, df, self.question)[0, 4])

    def _test_batch(self, batch: Refits, chosen: Floats) -> Floats:
        if (contrasts := self._contrasts(batch.refitter.first)) is None:
            return np.full(chosen.sum(), np.nan)
        found = {name: values[chosen] for name, values in batch.found.items()}
        # Along these vectors, the hypothesis's rows are uncorrelated.
        spread, vectors = np.linalg.eigh(contrasts @ found["covariance"] @ contrasts.T)
        excess = found["gamma"] @ contrasts.T - self.plan.values
        df = np.full(spread.shape, np.inf)
        if self.ddf == "satterthwaite":
            rows = (vectors.transpose(0, 2, 1) @ contrasts)[:, None]
            df = satterthwaite_df(spread, variances(rows, found["derivatives"]))
        if len(contrasts) == 1:
            return t_figures(excess, np.sqrt(spread), df, self.question)[:, 0, 4]
        f = (np.einsum("ki,kij->kj", excess, vectors) ** 2 / spread).mean(axis=1)
        return special.fdtrc(len(contrasts), np.minimum([pooled_df(x) for x in df], MOST_DF), f)
