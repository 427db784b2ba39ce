"""The result of `gibbs`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from longcov._bayes.blocks import MAX_NUMBERS
from longcov._bayes.diagnostics import diagnose, dic, log_densities, waic
from longcov._bayes.layout import correlation_rows, covariance_rows
from longcov._bayes.problem import GibbsProblem, describe, disagreement, notes
from longcov._caching import cached_property
from longcov._errors import ModelError, check_choice, import_extra
from longcov._options import confidence_level
from longcov._report import Report
from longcov._types import Floats

_STATISTICS = ("mean", "sd", "lower", "upper")


class Posterior:
    """Draws from a posterior, as `gibbs` returns them. Print it, or start with `summary`.

    Its parameters are the mean's coefficients, under their own names; ``phi[u,v]``, the
    coefficient of the earlier visit u in the regression of visit v; and
    ``innovation_variance[v]``, the variance that this regression leaves.
    """

    __module__ = "longcov"

    def __init__(self, problem: GibbsProblem, draws: Floats, warmup: int, threads: int) -> None:
        self._problem, self._warmup, self._threads = problem, warmup, threads
        #: (parameters, draws) as the core has them, chain after chain.
        self._inner = draws.reshape(len(draws), -1)
        self._shape = draws.shape[1:]
        panel, layout, declared = problem.panel, problem.layout, problem.declared
        kept = np.array(panel.column_names, dtype=str)[problem.basis.kept].tolist()
        self._names = [kept, layout.phi_names, layout.variance_names]
        phi_names = [layout.phi_name(*pair) for pair in sorted({*declared.pairs, *layout.pairs})]
        self._all_names = [*panel.column_names, *phi_names, *declared.variance_names]
        ess, r_hat = np.hstack([diagnose(part.reshape(-1, *self._shape)) for part in self._parts])
        self._diagnostics = self._table({"ess": ess, "r_hat": r_hat})

    @property
    def _parts(self) -> list[Floats]:
        """The draws of β, φ and the innovation variances, in the user's terms."""
        along_axes, phi, innovations = self._problem.split(self._inner)
        return [self._problem.beta(along_axes), phi, innovations]

    def _table(self, columns: Any) -> pd.DataFrame:
        """Label a row for each parameter that is drawn, and add the others as NaN."""
        drawn = [name for names in self._names for name in names]
        return pd.DataFrame(columns, index=drawn).reindex(self._all_names)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws after warm-up: a column per parameter, and rows by ``chain`` and ``draw``."""
        rows = pd.MultiIndex.from_product(map(range, self._shape), names=["chain", "draw"])
        return self._table(np.vstack(self._parts)).T.set_axis(rows)

    @property
    def converged(self) -> bool:
        """Whether the chains agree: no R-hat is above 1.05."""
        return not disagreement(self._diagnostics["r_hat"])

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._problem.panel.n_rows

    @property
    def n_subjects(self) -> int:
        """The number of subjects with a row used."""
        return self._problem.panel.n_subjects

    @cached_property
    def dic(self) -> float:
        """The deviance information criterion of the observed rows; smaller is better."""
        return dic(self._problem, self._inner, self._threads)

    @cached_property
    def waic(self) -> float:
        """Watanabe's criterion for predicting a new subject, on DIC's scale; smaller is better."""
        return waic(self._problem, self._inner, self._threads)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each parameter's posterior.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean, sd, lower, upper, ess, r_hat``: the last two are the bulk effective
            sample size and the rank-normalised split R-hat. Aliased coefficients, and the
            parameters of a visit that nobody attended, are NaN.
        """
        level, draws = confidence_level(level), np.vstack(self._parts)
        table = self._table({name: _statistic(name, level, draws) for name in _STATISTICS})
        return pd.concat([table, self._diagnostics], axis=1)

    def covariance(self, statistic: str = "mean", level: float = 0.95) -> pd.DataFrame:
        """Summarise the posterior of a subject's covariance matrix, entry by entry.

        Parameters
        ----------
        statistic : {"mean", "sd", "lower", "upper"}, default "mean"
            As the columns of `summary`.
        level : float, default 0.95
            The probability between "lower" and "upper".

        Returns
        -------
        pandas.DataFrame
            Labelled by visit.
        """
        return self._matrix(covariance_rows, statistic, level)

    def correlation(self, statistic: str = "mean", level: float = 0.95) -> pd.DataFrame:
        """Summarise the posterior of a subject's correlation matrix, entry by entry.

        Parameters
        ----------
        statistic, level
            As for `covariance`.

        Returns
        -------
        pandas.DataFrame
        """
        return self._matrix(correlation_rows, statistic, level)

    def _matrix(
        self, rows: Callable[..., Iterator[Floats]], statistic: str, level: float
    ) -> pd.DataFrame:
        check_choice("statistic", statistic, _STATISTICS)
        level, layout, axis = (
            confidence_level(level),
            self._problem.layout,
            self._problem.panel.axis,
        )
        matrix = np.full((len(layout.labels), len(layout.labels)), np.nan)
        draws = self._problem.split(self._inner)[1:]
        for v, row in zip(layout.visits, rows(layout, *draws), strict=True):
            earlier = layout.visits[: len(row)]
            matrix[v, earlier] = matrix[earlier, v] = _statistic(statistic, level, row)
        labels = axis.index_of(axis.visit_positions)
        return pd.DataFrame(matrix, labels, labels)

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """Hand the draws to ArviZ, for its plots and diagnostics. Needs the ``arviz`` extra.

        Parameters
        ----------
        log_likelihood : bool, default False
            Whether to add each subject's log-density at each draw, which ``arviz.loo`` and
            ``arviz.compare`` need.

        Returns
        -------
        arviz.InferenceData
            With the variables ``beta``, ``phi`` and ``innovation_variance``, less what is NaN
            in `summary`. From ArviZ 1.0 on, it is an ``xarray.DataTree``.
        """
        arviz = import_extra("arviz", "arviz")
        beta, *others = self._names
        labels = [beta, *([name.partition("[")[2][:-1] for name in names] for names in others)]
        variables = {"beta": "coefficient", "phi": "visits", "innovation_variance": "visit"}
        groups: dict[str, dict[str, Floats]] = {"posterior": {}}
        coords, dims = {}, {}
        for (name, dim), own, part in zip(variables.items(), labels, self._parts, strict=True):
            if own:
                groups["posterior"][name] = part.T.reshape(*self._shape, -1).copy()
                coords[dim], dims[name] = own, [dim]
        if log_likelihood:
            groups["log_likelihood"] = {"y": self._log_densities().reshape(*self._shape, -1)}
            coords["subject"], dims["y"] = self._problem.panel.subjects.tolist(), ["subject"]
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def _log_densities(self) -> Floats:
        if (size := self._inner.shape[1] * self.n_subjects) > MAX_NUMBERS:
            raise ModelError(
                f"A log-density per draw and subject makes {size:,} numbers; the limit is "
                f"{MAX_NUMBERS:,}. Use the waic attribute, or fewer draws."
            )
        return np.hstack(list(log_densities(self._problem, self._inner, self._threads)))

    def _report(self) -> Report:
        chains, draws = self._shape
        facts = describe(self._problem)
        facts["Draws"] = f"{chains} × {draws:,}, after {self._warmup:,} of warm-up in each chain"
        table = self.summary().round({"ess": 0, "r_hat": 3})
        found = [disagreement(self._diagnostics["r_hat"]), *notes(self._problem)]
        return Report(
            "Bayesian antedependence, by Gibbs sampling",
            facts,
            {"Posterior (95% limits)": table},
            [note for note in found if note],
        )

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def _statistic(name: str, level: float, draws: Floats) -> Floats:
    """One of `_STATISTICS`, over the last axis."""
    if name == "mean":
        return draws.mean(axis=-1)
    if name == "sd":
        return draws.std(axis=-1, ddof=1)
    return np.quantile(draws, (1 - level if name == "lower" else 1 + level) / 2, axis=-1)
