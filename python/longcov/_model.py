"""A model prepared once, to evaluate its likelihood or to fit it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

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
from longcov._inference.rows import unit_logliks
from longcov._inference.sampling import with_sampling
from longcov._likelihood.arguments import read_beta, read_theta, reported_objective, stored_theta
from longcov._likelihood.problem import Options, Problem, pose
from longcov._mean.fitted_variance import require_linear
from longcov._results.fit import Fit
from longcov._results.notes import warn_of_trouble
from longcov._types import Floats
from longcov._unconstrained import Unconstrained


def posed(formula: str, data: Any, roles: Roles, options: Options) -> Problem:
    """Read a table, in memory or on Dask, with whatever columns the structure needs."""
    roles = replace(roles, covariates=options.structure.columns)
    if is_dask_frame(data):
        return pose_on_cluster(formula, data, roles, options)
    return pose(prepare(formula, data, roles), options)


class Model:
    """A model and its data, checked and laid out once.

    Parameters
    ----------
    formula, data, subject, time, cov, method, group, weights, random, cluster, cluster_random
        As for `longcov.fit`, with a single structure.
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

    def loglik(self, theta: Any, beta: Any = None) -> Any:
        """Evaluate the log-likelihood at one set of covariance parameters, or at many.

        Parameters
        ----------
        theta : dict, array or table
            A value for each of `parameter_names`, by name or in that order; or m rows of them.
        beta : dict or array, optional
            The mean's coefficients, or m rows of them. By default they are profiled out; the
            scale never is. Giving them needs ``method="ml"``.

        Returns
        -------
        float or numpy.ndarray
            One value, or m of them; −inf outside the parameter space.
        """
        # The core reads a plain vector or dict itself, and so no more Python runs.
        if beta is None and (value := self._native.value(theta)) is not None:
            return value
        return self._evaluate(theta, beta, gradient=False)[0]

    def loglik_and_grad(self, theta: Any, beta: Any = None) -> tuple[Any, Floats]:
        """Evaluate the log-likelihood and its gradient.

        Parameters
        ----------
        theta, beta : dict, array or table
            As for `loglik`.

        Returns
        -------
        value : float or numpy.ndarray
            As from `loglik`.
        gradient : numpy.ndarray
            In the order of `parameter_names`, and then of `beta` if that is given, one response
            after another. It has a row per value if there are several, and is NaN outside the
            parameter space.
        """
        if beta is None and (both := self._native.value_and_gradient(theta)) is not None:
            return both
        return self._evaluate(theta, beta, gradient=True)

    def _evaluate(self, theta: Any, beta: Any, gradient: bool) -> tuple[Any, Any]:
        problem, gamma = self._problem, None
        points, single = read_theta(problem, theta)
        if beta is not None:
            gamma, single_beta = read_beta(problem, beta)
            if not (single or single_beta or len(points) == len(gamma)):
                raise ModelError(f"theta has {len(points)} rows, but beta has {len(gamma)}.")
            rows, single = len(gamma if single else points), single and single_beta
            points, gamma = (np.broadcast_to(x, (rows, *x.shape[1:])) for x in (points, gamma))
        wanted = ("gradient", "coefficient_gradient") * gradient
        found = problem.likelihood.evaluate(self._native, points, wanted, coefficients=gamma)
        slopes = found.get("gradient", points)
        if "coefficient_gradient" in found:
            in_beta = found["coefficient_gradient"].transpose(0, 2, 1) @ problem.basis.triangle
            slopes = np.hstack([slopes, in_beta.reshape(len(points), -1)])
        return (float(found["llf"][0]), slopes[0]) if single else (found["llf"], slopes)

    def loglik_by_subject(self, theta: Any, beta: Any = None) -> pd.Series:
        """Evaluate each subject's share of the log-likelihood, as for leave-one-out criteria.

        Parameters
        ----------
        theta : dict or array
            One set of covariance parameters.
        beta : dict or array, optional
            The mean's coefficients; by default, their best values. This needs ``method="ml"``.

        Returns
        -------
        pandas.Series
            By subject; or by cluster, if clusters have random effects. It sums to `loglik`.
        """
        problem = self._problem
        points, single = read_theta(problem, theta)
        gamma = None if beta is None else read_beta(problem, beta)[0]
        if not single or (gamma is not None and len(gamma) > 1):
            raise ModelError("loglik_by_subject takes one theta and one beta.")
        if not np.isfinite(self.loglik(theta)):
            raise ModelError("theta is outside the parameter space.")
        return unit_logliks(problem, stored_theta(problem, points)[0], gamma)

    def unconstrained(self) -> Unconstrained:
        """Return the likelihood as a function of any real vector, for samplers and optimisers.

        Returns
        -------
        Unconstrained
        """
        self._require_likelihood()
        return Unconstrained(self._problem)

    @cached_property
    def _native(self) -> Any:
        self._require_likelihood()
        return reported_objective(self._problem)

    def _require_likelihood(self) -> None:
        require_linear(self._problem.options.structure, "A likelihood at other parameters")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_native"}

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
