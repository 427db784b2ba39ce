"""A fit's estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._estimation.estimate import Estimate
from longcov._inference import fitted_covariance, theta
from longcov._inference.sampling import Samplings
from longcov._inference.wald import coefficient_contrasts, product_index
from longcov._tables import name_index
from longcov._types import Flags, Floats


class Estimates:
    """The part of `Fit` that reports estimates."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._problem = estimate.problem
        self._sampling = Samplings(estimate, warns=True)
        if not estimate.problem.in_memory:
            # The summary must outlive the cluster, so its last evaluations are made now.
            self._sampling()

    @cached_property
    def _coefficients(self) -> tuple[Floats, Flags, pd.Index]:
        """Each coefficient's contrast, whether it is not aliased, and its label."""
        panel, basis = self._problem.panel, self._problem.basis
        labels = name_index(panel.column_names)
        if len(panel.response_names) > 1:
            labels = product_index(["response", None], [panel.response_names, labels])
        return *coefficient_contrasts(basis), labels

    def _by_coefficient(self, values: Floats) -> Any:
        panel = self._problem.panel
        values = np.where(self._problem.basis.kept[:, None], values, np.nan)
        if len(panel.response_names) == 1:
            return pd.Series(values[:, 0], name_index(panel.column_names), copy=False)
        return pd.DataFrame(values, panel.column_names, panel.response_names)

    def _like_params(self, flat: Any) -> Any:
        """Shape a value for each coefficient, one response after another, as `params` is."""
        return self._by_coefficient(np.reshape(flat, self._estimate.beta.shape[::-1]).T)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The mean's coefficients, NaN where aliased; several responses get a column each."""
        return self._by_coefficient(self._estimate.beta)

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `params`, under the fit's own `ddf` and `vcov`."""
        if self._problem.options.ddf or self._problem.options.vcov or self._estimate.flat.size:
            return self._like_params(np.sqrt(self._covariance(None, None).diagonal()))
        inverse, estimate = self._problem.basis.inverse, self._estimate
        variances = ((inverse @ estimate.phi) * inverse).sum(axis=1)
        return self._by_coefficient(
            np.sqrt(variances[:, None] * estimate.response_matrix.diagonal())
        )

    @property
    def theta(self) -> pd.Series:
        """The covariance's parameters, the fixed ones too; NaN where unidentified."""
        return pd.Series(
            theta.reported(self._estimate), name_index(theta.theta_names(self._problem))
        )

    def cov_params(self, ddf: str | None = None, vcov: str | None = None) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Parameters
        ----------
        ddf, vcov : str
            As for `coef_table`. Of the choices of `ddf`, only Kenward-Roger's change the matrix.

        Returns
        -------
        pandas.DataFrame
            With NaN for aliased coefficients.
        """
        labels = self._coefficients[2]
        return pd.DataFrame(self._covariance(ddf, vcov), labels, labels)

    def _covariance(self, ddf: str | None, vcov: str | None) -> Floats:
        contrasts, kept, _ = self._coefficients
        ddf, vcov = self._sampling.choice(ddf, vcov)
        sampling = self._sampling(ddf if ddf.startswith("kenward-roger") else "normal", vcov)
        matrix = contrasts @ sampling.covariance @ contrasts.T
        kept = kept & ~np.isnan(sampling.variances(contrasts))
        return np.where(np.outer(kept, kept), matrix, np.nan)

    def theta_table(self, method: str = "wald", level: float = 0.95) -> pd.DataFrame:
        """Tabulate the covariance's parameters, with intervals that stay in each one's range.

        Parameters
        ----------
        method : {"wald", "profile"}, default "wald"
            Wald intervals are symmetric on a transformed scale, such as the logarithm of a
            variance. Profile intervals invert the likelihood-ratio test: they refit the model
            many times, and also work on a boundary.
        level : float, default 0.95
            The intervals' confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate, se, lower, upper, note``. The note says why a standard error is
            missing: "fixed", "boundary", "unidentified", or a "kink" in the likelihood. A family's
            k is "held" at its estimate from independent rows. Moment estimates have no errors.
        """
        return theta.theta_table(self._estimate, method, level)

    def cov_theta(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates in `theta` that are not fixed.

        Returns
        -------
        pandas.DataFrame
            From the observed information; NaN for a parameter that has no standard error.
        """
        return theta.theta_covariance(self._estimate)

    def covariance(self, times: Any = None, group: Any = None) -> pd.DataFrame:
        """Return a subject's whole covariance matrix at weight 1.

        Parameters
        ----------
        times : list or table, optional
            By default, the visits. Random effects or a variance that depend on more than time need
            a table with their columns.
        group : optional
            The covariance group, if the fit has several.

        Returns
        -------
        pandas.DataFrame
            Labelled by time, and then by response if there are several; NaN where unidentified.
        """
        return fitted_covariance.covariance(self._estimate, times, group)

    def correlation(self, times: Any = None, group: Any = None) -> pd.DataFrame:
        """Return a subject's whole correlation matrix.

        Parameters
        ----------
        times, group
            As for `covariance`.

        Returns
        -------
        pandas.DataFrame
        """
        return fitted_covariance.correlation(self._estimate, times, group)

    def autoregression(self, group: Any = None) -> pd.DataFrame:
        """Return the modified Cholesky form: each visit's regression on those before it.

        Parameters
        ----------
        group : optional
            The covariance group, if the fit has several.

        Returns
        -------
        pandas.DataFrame
            A row per visit, with a column of coefficients per earlier visit and then
            ``innovation_variance``.
        """
        return fitted_covariance.autoregression(self._estimate, group)
