"""A fit's results by row and by subject."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from longcov._errors import ModelError, warn
from longcov._inference import rows
from longcov._inference.prediction import predict
from longcov._inference.units import new_logliks
from longcov._likelihood.factor import Factor
from longcov._many.influence import influence
from longcov._options import generator
from longcov._results.estimates import Estimates
from longcov._types import Floats


class RowResults(Estimates):
    """The part of `Fit` that has a value for each row used, in the caller's order."""

    def _by_row(self, values: Floats) -> Any:
        return self._problem.panel.in_callers_order(values)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The population's mean at each row used. `predict` adds a subject's own part.

        It is on the response's scale. With a link and random effects, it is the mean of a subject
        whose effects are 0.
        """
        return self._by_row(self._estimate.mean)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response less `fittedvalues`."""
        return self.residuals("raw")

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's predicted random effects."""
        return rows.random_effects(self._estimate, "random")

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix G of the random effects."""
        return rows.effects_covariance(self._estimate, "random")

    @property
    def cluster_effects(self) -> pd.DataFrame:
        """Each cluster's predicted random effects."""
        return rows.random_effects(self._estimate, "cluster_random")

    def residuals(self, kind: str = "raw") -> pd.Series | pd.DataFrame:
        """Return a residual for each row used.

        Parameters
        ----------
        kind : {"raw", "pearson", "whitened"}, default "raw"
            Pearson residuals have variance 1. Whitened ones are uncorrelated too: each is the
            standardised error of predicting its row from the subject's earlier rows. With a
            link and random effects, those two kinds are the last linear model's.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the table's index and order; several responses get a column each.
        """
        return self._by_row(rows.residuals(self._estimate, kind))

    def solve(self, b: Any) -> Any:
        """Multiply by the inverse of the fitted covariance, V⁻¹ b; in O(p) where the fit is.

        V is the covariance of all the rows used, with the weights and the random effects of
        subjects and clusters. With several responses it is their covariance over time.

        Parameters
        ----------
        b : array, Series or DataFrame
            One or more columns, with the rows of `resid`.

        Returns
        -------
        array, Series or DataFrame
            As `b` is.
        """
        return rows.applied(self._estimate, Factor.solve, b)

    def whiten(self, b: Any) -> Any:
        """Take the fitted covariance out of columns: W b, where W′W = V⁻¹.

        Each row becomes the standardised error of predicting it from its subject's earlier rows,
        and from its cluster's earlier subjects. Least squares on whitened columns is generalised
        least squares.

        Parameters
        ----------
        b : array, Series or DataFrame
            As for `solve`.

        Returns
        -------
        array, Series or DataFrame
            As `b` is.
        """
        return rows.applied(self._estimate, Factor.whiten, b)

    def predict(
        self,
        new: Any = None,
        history: Any = None,
        interval: str | None = None,
        *,
        level: float = 0.95,
        ddf: str | None = None,
        vcov: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the response at new rows.

        Parameters
        ----------
        new : table, optional
            The rows to predict. It needs no response, and no weights if they are 1. Without it,
            the result is `fittedvalues`.
        history : table, optional
            Observed rows, such as the fitted table. A subject with rows there is predicted given
            them and its cluster's; any other gets the mean of its cluster, or of the population.
        interval : {None, "confidence", "prediction"}, default None
            For the expected value, or for a new measurement. With a history, the expected value is
            the subject's own: the row without its fresh error. Both take the covariance as known,
            apart from their degrees of freedom.
        level, ddf, vcov
            As for `coef_table`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of `new`; NaN where a value is missing or the mean is not estimable.
            With an interval, the columns are ``estimate, se, df, lower, upper``.
        """
        if interval is None and (ddf or vcov or level != 0.95):
            warn("level, ddf and vcov are for an interval, and none was asked for.")
        if new is None:
            if history is not None or interval is not None:
                raise ModelError("A history or an interval needs the rows to predict, as new.")
            return self.fittedvalues
        sampling = None if interval is None else self._sampling(ddf, vcov)
        return predict(self._estimate, new, history, interval, level, sampling)

    def loglik(self, new: Any) -> pd.Series:
        """Evaluate the log-density of new subjects, as for cross-validation by subject.

        It is the normal density at the fit's β and θ, also if those are REML's. Nothing is learnt
        from `new`: its knots, levels, visits and origins are the fit's.

        Parameters
        ----------
        new : table
            With every column that the model reads. A subject may have a single row. Rows with a
            missing value are left out, as in a fit.

        Returns
        -------
        pandas.Series
            By subject; or by cluster, if clusters have random effects. Each is taken as new, even
            if the fit has one of the same label.
        """
        return new_logliks(self._estimate, new)

    def scan(
        self,
        candidates: Any,
        terms: Any = "1",
        *,
        subjects: Any = None,
        by: str = "subject",
        joint: bool = False,
        level: float = 0.95,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """Test each of many candidates, by adding it to the mean with the covariance held.

        Parameters
        ----------
        candidates : table or array
            A column of numbers for each candidate, and a row for each subject. A table has the
            subjects as its index, or in the subject's column. An array may be of any numeric type,
            memory-mapped or Dask's, and is read a block of columns at a time. A value that is NaN
            or masked is filled with its candidate's mean over the subjects or rows used.
        terms : str, table or array, default "1"
            What each candidate multiplies: ``"1 + t"`` gives it a level and a slope, and
            ``"0 + t"`` a slope alone. A formula may name the columns that the fit read. A table or
            an array has the rows of `resid`.
        subjects : list, optional
            The subject of each of the array's rows. Those that the fit lacks are passed over.
        by : {"subject", "row"}, default "subject"
            With "row", the candidates have the rows of `resid`, and may change over time.
        joint : bool, default False
            Whether to test all of a candidate's terms at once.
        level : float, default 0.95
            The confidence level.
        threads : int, optional
            By default, the fit's own.

        Returns
        -------
        pandas.DataFrame
            The columns of `coef_table`, by candidate and term; or if `joint`, those of `anova`, by
            candidate. The errors are the model's, and the df are infinite. A last column,
            ``missing``, counts the values filled. A candidate is NaN if it is constant, or if any
            of its columns is aliased.

        Examples
        --------
        >>> import numpy as np, longcov as lc
        >>> table = lc.datasets.load("orthodont")
        >>> fit = lc.fit("distance ~ age", table, subject="Subject", time="age", cov=lc.CAR1())
        >>> genes = np.random.default_rng(0).binomial(2, 0.3, (27, 1000))
        >>> fit.scan(genes, "1 + age", subjects=table["Subject"].unique()).shape
        (2000, 8)
        """
        from longcov._inference.scan import scan  # Most programs need no sparse matrices.

        return scan(self._estimate, candidates, terms, subjects, by, bool(joint), level, threads)

    def influence(
        self,
        by: str = "subject",
        refit: bool = False,
        *,
        threads: int | None = None,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Measure how far deleting each subject, cluster or row would move the fit.

        Parameters
        ----------
        by : {"subject", "cluster", "row"}, default "subject"
            The unit to delete.
        refit : bool, default False
            Whether to estimate the covariance again each time. Otherwise it is held.
        threads, executor
            As for `longcov.fit_many`, for the refits.

        Returns
        -------
        pandas.DataFrame
            A row for each unit; rows have the table's index and order. ``cook`` and ``mdffits``
            are the squared move of `params`, per coefficient, in the precision with and without
            the unit. ``covratio`` is the determinant of their covariance, without over with.
            ``press`` is the unit's squared distance from the mean fitted without it. A refit adds
            ``cook_theta``, the squared move of `theta` in its precision, and
            ``likelihood_distance``, twice the fall in the log-likelihood of all the rows.
        """
        return influence(self._estimate, by, bool(refit), threads, executor)

    def simulate(self, seed: int | np.random.Generator | None = None) -> pd.Series | pd.DataFrame:
        """Draw a new response from the fitted model at each row used.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draw.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the table's index and order.
        """
        self._problem.model.require("distribution", "A simulated response")
        return self._by_row(self._estimate.draw(generator(seed)))
