"""A model prepared once, to evaluate its likelihood or to fit it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from longcov._caching import cached_property
from longcov._call import settled
from longcov._covariance.structure import Structure
from longcov._dask.passes import pose_on_cluster
from longcov._dask.remote import is_dask_frame
from longcov._data.arrays import prepare_arrays
from longcov._data.prepare import prepare
from longcov._data.roles import Diagonal, Roles, TimeColumns
from longcov._errors import ModelError
from longcov._estimation.maximise import maximise
from longcov._estimation.search import check_optimizer
from longcov._inference.sampling import with_sampling
from longcov._inference.units import model_logliks
from longcov._likelihood.density import Density
from longcov._likelihood.problem import Options, Problem, pose
from longcov._mean.fitted_variance import require_linear
from longcov._results.fit import Fit
from longcov._results.notes import warn_of_trouble
from longcov._types import Floats
from longcov._unconstrained import Unconstrained


def posed(formula: str, data: Any, roles: Roles, options: Options) -> Problem:
    """Read a table, in memory or on Dask, with whatever columns the structure needs."""
    if (columns := options.structure.columns) != roles.covariates:
        roles = replace(roles, covariates=columns)
    if is_dask_frame(data):
        return pose_on_cluster(formula, data, roles, options)
    return pose(prepare(formula, data, roles, threads=options.cores), options)


class Model:
    """A model and its data, checked and laid out once.

    Parameters
    ----------
    formula, data, subject, time, cov, method, group, weights, random, cluster, cluster_random
        As for `longcov.fit`, with a single structure, a normal response and a linear formula.
    fixed, start, optimizer, threads, ddf, vcov
        Likewise.

    Examples
    --------
    >>> import longcov as lc
    >>> table = lc.datasets.load("orthodont")
    >>> model = lc.Model("distance ~ age", table, subject="Subject", time="age", cov=lc.CAR1())
    >>> model.parameter_names
    ['sigma2', 'rho']
    >>> model.loglik([[6.0, 0.8], [6.0, 0.9]]).shape
    (2,)
    """

    __module__ = "longcov"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: Hashable = ...,
        time: TimeColumns = None,
        cov: Structure | str | None = None,
        method: str = "reml",
        group: Hashable | None = None,
        weights: Hashable | None = None,
        random: str | Diagonal | None = None,
        cluster: Hashable | None = None,
        cluster_random: str | Diagonal | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        optimizer: str = "auto",
        threads: int | None = None,
        ddf: str | None = None,
        vcov: str | None = None,
    ) -> None:
        roles = subject, time, group, weights, random, cluster, cluster_random
        formula, cov, named = settled(formula, [data], cov, *roles)
        options = with_sampling(Options.checked(cov, method, fixed, start, threads), ddf, vcov)
        self._optimizer = check_optimizer(optimizer)
        self._problem = posed(formula, data, named, options)

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        X: Any,
        *,
        subject: Any,
        time: Any,
        cov: Structure | str,
        method: str = "reml",
        group: Any = None,
        weights: Any = None,
        random: Any = None,
        cluster: Any = None,
        cluster_random: Any = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        optimizer: str = "auto",
        threads: int | None = None,
    ) -> Model:
        """Make a model without a formula.

        Parameters
        ----------
        y : array, (rows,) or (rows, responses)
            The response.
        X : array, (rows, columns)
            The mean's design. No intercept is added.
        subject, time, group, weights, cluster : array, (rows,)
            As the columns that `fit` takes; `time` may have a column per coordinate.
        random, cluster_random : array, (rows, effects), optional
            The designs of the subjects' and the clusters' random effects.
        cov, method, fixed, start, optimizer, threads
            As for `fit`.

        Returns
        -------
        Model
        """
        model, options = cls.__new__(cls), Options.checked(cov, method, fixed, start, threads)
        roles = {"subject": subject, "time": time, "group": group, "weights": weights}
        roles |= {"cluster": cluster, "cluster_random": cluster_random}
        if options.structure.columns:
            raise ModelError(
                f"{options.structure!r} reads a table's columns, and arrays have none.",
                "Use Model with a formula.",
            )
        model._optimizer = check_optimizer(optimizer)
        model._problem = pose(prepare_arrays(y, X, random=random, **roles), options)
        return model

    @property
    def parameter_names(self) -> list[str]:
        """The covariance's parameters that are not fixed, in the order that `loglik` takes."""
        return self._problem.free_names

    @property
    def index(self) -> pd.Index:
        """The labels of the table's rows that the model uses, in the table's order."""
        return self._problem.all_rows("The index").index

    def loglik(self, theta: Any, beta: Any = None, mean: Any = None) -> Any:
        """Evaluate the log-likelihood at one set of covariance parameters, or at many.

        Parameters
        ----------
        theta : dict, array or table
            A value for each of `parameter_names`, by name or in that order; or m rows of them.
        beta : dict or array, optional
            The mean's coefficients, or m rows of them. By default they are profiled out; the
            scale never is. Giving them needs ``method="ml"``.
        mean : array, Series or DataFrame, optional
            Any mean, in place of the formula's right side and its offset: a value for each row in
            `index`, or m rows of those. Several responses have a column each. A Series or a
            DataFrame is matched by its labels. This needs ``method="ml"``.

        Returns
        -------
        float or numpy.ndarray
            One value, or m of them; −inf outside the parameter space, or where the mean is not
            finite.
        """
        # The core reads a plain vector or dict itself, and so no more Python runs.
        own, value = self._density, None
        if beta is None:
            value = own.profiled.value(theta) if mean is None else own.at_mean.value(theta, mean)
        elif mean is None and own.at_beta:
            value = own.at_beta.value(theta, beta)
        return own.evaluate(theta, beta, mean, False)[0] if value is None else value

    def loglik_and_grad(self, theta: Any, beta: Any = None, mean: Any = None) -> tuple[Any, Floats]:
        """Evaluate the log-likelihood and its gradient.

        Parameters
        ----------
        theta, beta, mean : dict, array or table
            As for `loglik`.

        Returns
        -------
        value : float or numpy.ndarray
            As from `loglik`.
        gradient : numpy.ndarray
            In the order of `parameter_names`; and then of `beta`, or of the mean's rows in
            `index`, if either is given, one response after another. It has a row per value if
            there are several, and is NaN where the value is −inf.
        """
        own, both = self._density, None
        if beta is None and mean is None:
            both = own.profiled.value_and_gradient(theta)
        elif beta is None:
            both = own.at_mean.value_and_gradient(theta, mean)
        elif mean is None and own.at_beta:
            both = own.at_beta.value_and_gradient(theta, beta)
        return both or own.evaluate(theta, beta, mean, True)

    def loglik_by_subject(self, theta: Any, beta: Any = None, mean: Any = None) -> pd.Series:
        """Evaluate each subject's share of the log-likelihood, as for leave-one-out criteria.

        This needs ``method="ml"``.

        Parameters
        ----------
        theta, beta, mean : dict, array or table
            As for `loglik`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            By subject; or by cluster, if clusters have random effects. It sums to `loglik`. For m
            values it is a table with a row for each, which is −inf outside the parameter space.
        """
        return model_logliks(self._density, theta, beta, mean)

    def unconstrained(self) -> Unconstrained:
        """Return the likelihood as a function of any real vector, for samplers and optimisers.

        Returns
        -------
        Unconstrained
        """
        self._require_likelihood()
        return Unconstrained(self._problem)

    @cached_property
    def _density(self) -> Density:
        self._require_likelihood()
        return Density(self._problem)

    def _require_likelihood(self) -> None:
        require_linear(self._problem.options.structure, "A likelihood at other parameters")

    def fit(self, optimizer: str | None = None, start: Mapping[str, float] | None = None) -> Fit:
        """Maximise the likelihood.

        Parameters
        ----------
        optimizer, start : optional
            As for `longcov.fit`; by default, the model's own.

        Returns
        -------
        Fit
        """
        near = None if start is None else self._problem.stored_values(start, "start")
        estimate = maximise(self._problem, optimizer or self._optimizer, near)
        warn_of_trouble(estimate)
        return Fit(estimate)

    def __repr__(self) -> str:
        dropped = self._problem.counts.n_dropped
        lost = f"; {dropped:,} dropped for missing values" * bool(dropped)
        text = f"<Model of {self._problem}: {self._problem.n_rows:,} rows{lost}>"
        return f"{text}\n{self._problem.unattended_note()}".strip()


def density_of(model: Model, mean: Any) -> Density:
    """Return a model's evaluators for a sampler's library, having refused now what they would."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected a longcov.Model, not a {type(model).__name__}.")
    return model._density if mean is None else model._density.with_mean()
