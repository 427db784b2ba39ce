"""The bootstrap, by subject or from the fitted model."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._choice.pairing import estimate_of
from longcov._errors import ConvergenceWarning, ModelError, check_choice, warn
from longcov._inference.theta import as_given, reported, theta_names
from longcov._many.refits import FAULTS, Attempt, Refitter, why_unusable
from longcov._many.resampling import bootstrap_frequencies, parametric_responses, unit_strata
from longcov._options import confidence_level, generator, whole_number
from longcov._report import Report
from longcov._results.fit import Fit
from longcov._types import Floats, Ints

MAX_REFITS = 1_000_000


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The outcome of `bootstrap`.

    Attributes
    ----------
    draws : pandas.DataFrame
        A row per refit and a column per figure; all NaN where the refit failed.
    estimates : pandas.Series
        The same figures for the original fit.
    failures : pandas.Series
        Why each failed refit failed, by its row.
    kind : str
        "subject" or "parametric".
    """

    __module__ = "longcov"

    draws: pd.DataFrame
    estimates: pd.Series
    failures: pd.Series
    kind: str

    @property
    def n_failed(self) -> int:
        """The number of refits that failed."""
        return len(self.failures)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate standard errors and percentile intervals.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, se, lower, upper``, and ``failed``: the refits without a value.
        """
        tail, draws = (1 - confidence_level(level)) / 2, self.draws
        limits = {"lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)}
        return pd.DataFrame(
            {"estimate": self.estimates, "se": draws.std(), **limits, "failed": draws.isna().sum()}
        )

    def _report(self) -> Report:
        facts = {
            "Kind": self.kind,
            "Refits": f"{len(self.draws):,}, of which {self.n_failed:,} failed",
        }
        causes = [
            f"{count} failed: {cause}"
            for cause, count in self.failures.value_counts().head().items()
        ]
        return Report("Bootstrap", facts, {"Percentile intervals, 95%": self.summary()}, causes)

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def bootstrap(
    fit: Fit,
    n: int = 1000,
    *,
    kind: str = "subject",
    statistic: Callable[[Fit], Any] | None = None,
    seed: int | np.random.Generator | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Bootstrap:
    """Refit a model to many resamples, on all cores.

    Parameters
    ----------
    fit : Fit
        A fit that converged.
    n : int, default 1000
        The number of resamples.
    kind : {"subject", "parametric"}, default "subject"
        Draw whole subjects with replacement, within each covariance group, or whole clusters if
        the fit has them; or draw new responses from the fitted model.
    statistic : callable, optional
        Takes a `Fit`, and returns the number, dict or Series to keep. By default, `params` and
        `theta` are kept.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result, on any number of cores.
    threads, executor
        As for `fit_many`.

    Returns
    -------
    Bootstrap

    Warns
    -----
    ConvergenceWarning
        If any refit failed.
    UserWarning
        If a group has fewer than 10 subjects or clusters to draw from.
    """
    estimate = estimate_of(fit)
    check_choice("kind of bootstrap", kind, ("subject", "parametric"))
    panel = estimate.problem.all_rows("The bootstrap")
    if whole_number("n", n, 1) > MAX_REFITS:
        raise ModelError(f"n is {n:,}, but the limit is {MAX_REFITS:,}.")
    if not estimate.converged:
        raise ModelError("The bootstrap needs a fit that converged, and this one did not.")
    if kind == "parametric":
        estimate.model.require("distribution", "A parametric bootstrap", "Use kind='subject'.")
    if kind == "subject" and not panel.unit_of_subject.any():
        unit = "subject" if panel.clusters is None else "cluster"
        raise ModelError(f"One {unit} cannot be resampled.", "Use kind='parametric'.")
    if kind == "subject":
        units = "subjects" if panel.clusters is None else "clusters"
        sizes = [np.array([len(each)]) for each in unit_strata(panel)]
        warn_of_small_strata(sizes, units, "Use kind='parametric', or a sandwich with vcov='CR2'.")
    work = _Work(Refitter(estimate, threads, executor, is_light=statistic is None), kind, statistic)
    if statistic is None:
        names = [*panel.coefficient_names, *theta_names(estimate.problem)]
        estimates = pd.Series(work.figures(estimate), names)
    else:
        estimates = pd.Series(statistic(fit), dtype=float)
        work = replace(work, labels=estimates.index)

    seeds = generator(seed).integers(2**63, size=n)
    results = work.refitter.run_all(work.run, seeds, "Bootstrap")
    draws, failures = np.full((n, len(estimates)), np.nan), {}
    for j, result in enumerate(results):
        if isinstance(result, str) or len(result) != len(estimates):
            failures[j] = result if isinstance(result, str) else "The statistic changed its length."
        else:
            draws[j] = result
    if failures:
        warn(
            f"{len(failures)} of {n} refits failed, so the intervals rest on the others. The first "
            f"cause: {next(iter(failures.values()))}",
            ConvergenceWarning,
        )
    table = pd.DataFrame(draws, columns=estimates.index)
    return Bootstrap(table, estimates, pd.Series(failures, dtype=object), kind)


def warn_of_small_strata(groups: list[Ints], units: str, remedy: str) -> None:
    """Warn if some group's strata, of these sizes, are so small that its variance falls by 10%.

    Drawing m units from m shrinks the variance of their mean by (m − 1) / m.
    """
    size = min(sizes.sum() / np.count_nonzero(sizes) for sizes in groups)
    if size < 10:
        warn(
            f"Samples are drawn within strata of only about {size:.2g} {units}, so standard errors "
            f"may be {1 - np.sqrt(1 - 1 / size):.0%} too small, or more. " + remedy
        )


@dataclass(frozen=True, eq=False)
class _Work:
    """The fit that every job starts from; `run` is the job."""

    refitter: Refitter
    kind: str
    statistic: Callable[[Fit], Any] | None
    #: Those of the statistic's values in the fit itself.
    labels: pd.Index | None = None

    def run(self, seeds: Floats) -> list[Floats | str]:
        first = self.refitter.first
        if self.kind == "subject":
            strata = unit_strata(first.problem.panel)
            batch = self.refitter.run(frequencies=bootstrap_frequencies(strata, seeds))
        else:
            batch = self.refitter.run(parametric_responses(first, seeds))
        is_plain = batch.is_done & (self.statistic is None)
        if is_plain.any():
            basis = first.problem.basis
            beta = np.where(basis.kept, batch.found["gamma"] @ basis.inverse.T, np.nan)
            plain = np.hstack([beta, as_given(first.problem, batch.stored)])
        return [
            plain[j] if is_plain[j] else self.figures(batch.estimate(j)) for j in range(len(seeds))
        ]

    def figures(self, refit: Attempt) -> Floats | str:
        """What is kept of a refit, or why it failed."""
        if (why := why_unusable(refit, self.refitter.first)) or isinstance(refit, str):
            return why
        kept = refit.problem.basis.kept
        if self.statistic is None:
            return np.append(np.where(kept, refit.beta.T, np.nan), reported(refit))
        try:
            values = pd.Series(self.statistic(Fit(refit)), dtype=float)
        except FAULTS as error:
            return str(error)
        labels = values.index if self.labels is None else self.labels
        is_reordered = (
            labels.is_unique and values.index.is_unique and set(labels) == set(values.index)
        )
        return (values.reindex(labels) if is_reordered else values).to_numpy()
