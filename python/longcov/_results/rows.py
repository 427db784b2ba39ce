"""A fit's results by row and by subject."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from longcov._errors import ModelError, warn
from longcov._inference import rows
from longcov._inference.prediction import predict
from longcov._likelihood.factor import Factor
from longcov._links import IDENTITY
from longcov._many.influence import influence
from longcov._mean.families import observed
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
            standardised error of predicting its row from the subject's earlier rows.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the table's index and order; several responses get a column each.
        """
        if kind == "raw" and self._problem.model.link != IDENTITY:
            return self._by_row(observed(self._problem.observed)[:, None] - self._estimate.mean)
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
