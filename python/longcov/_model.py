"""A model prepared once, to evaluate its likelihood or to fit it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from longcov._cluster.passes import pose_on_cluster
from longcov._cluster.tasks import is_dask_frame
from longcov._covariance.structure import Structure
from longcov._data.arrays import prepare_arrays
from longcov._data.prepare import TimeColumns, prepare
from longcov._errors import ModelError
from longcov._estimation.maximise import check_optimizer, maximise
from longcov._likelihood.arguments import read_beta, read_theta
from longcov._likelihood.problem import Options, pose
from longcov._results.fit import Fit
from longcov._results.notes import warn_of_trouble
from longcov._types import Floats


class Model:
    """A model and its data, checked and laid out once.

    Parameters
    ----------
    formula, data, subject, time, cov, method, group, weights, random
        As for `longcov.fit`.
    fixed, start, optimizer, threads
        As for `longcov.fit`.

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
        subject: Hashable,
        time: TimeColumns,
        cov: Structure | str,
        method: str = "reml",
        group: Hashable | None = None,
        weights: Hashable | None = None,
        random: str | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        optimizer: str = "auto",
        threads: int | None = None,
    ) -> None:
        options = Options.checked(cov, method, fixed, start, threads)
        self._optimizer = check_optimizer(optimizer)
        roles: dict[str, Any] = {"subject": subject, "time": time, "random": random}
        roles |= {"group": group, "weights": weights}
        if is_dask_frame(data):
            self._problem = pose_on_cluster(formula, data, roles, options)
        else:
            self._problem = pose(prepare(formula, data, **roles), options)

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
        subject, time, group, weights : array, (rows,)
            As the columns that `fit` takes; `time` may have a column per coordinate.
        random : array, (rows, effects), optional
            The random effects' design.
        cov, method, fixed, start, optimizer, threads
            As for `fit`.

        Returns
        -------
        Model
        """
        model, options = cls.__new__(cls), Options.checked(cov, method, fixed, start, threads)
        roles = {"subject": subject, "time": time, "group": group, "weights": weights}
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
        problem = self._problem
        stored, single = read_theta(problem, theta)
        if beta is None:
            llf = problem.likelihood.evaluate(stored).llf
        else:
            gamma, single_beta = read_beta(problem, beta)
            if not (single or single_beta or len(stored) == len(gamma)):
                raise ModelError(f"theta has {len(stored)} rows, but beta has {len(gamma)}.")
            rows, single = len(gamma if single else stored), single and single_beta
            both = (np.broadcast_to(each, (rows, *each.shape[1:])) for each in (stored, gamma))
            llf = problem.likelihood.density(*both)
        return float(llf[0]) if single else llf

    def loglik_and_grad(self, theta: Any) -> tuple[Any, Floats]:
        """Evaluate the log-likelihood, with the mean profiled out, and its gradient.

        Parameters
        ----------
        theta : dict, array or table
            As for `loglik`.

        Returns
        -------
        value : float or numpy.ndarray
            As from `loglik`.
        gradient : numpy.ndarray
            In the order of `parameter_names`, with a row per value if there are several; NaN
            outside the parameter space.
        """
        problem = self._problem
        stored, single = read_theta(problem, theta)
        llf, gradient, _ = problem.likelihood.evaluate(stored, gradient=True)
        with np.errstate(all="ignore"):
            gradient = (gradient / problem.covariance.report(stored)[1])[:, problem.free]
        return (float(llf[0]), gradient[0]) if single else (llf, gradient)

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
        return f"<Model of {self._problem}: {self._problem.n_rows:,} rows>"


def fit(
    formula: str,
    data: Any,
    *,
    subject: Hashable,
    time: TimeColumns,
    cov: Structure | str,
    method: str = "reml",
    group: Hashable | None = None,
    weights: Hashable | None = None,
    random: str | None = None,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    optimizer: str = "auto",
    threads: int | None = None,
) -> Fit:
    """Fit a linear model whose errors are correlated within a subject.

    A subject's covariance is Z G Z' + W^−½ (Σ + τ² I) W^−½. Rows with a missing value in any
    column used are left out.

    Parameters
    ----------
    formula : str
        The mean, such as ``"y ~ arm * visit"``; ``"a + b ~ ..."`` has two responses. A formula is
        Python code, so never take one from a source that you do not trust.
    data : table
        A pandas, Polars, Arrow or Dask table with a row per measurement. It is not changed.
    subject : str
        The column that identifies subjects.
    time : str or list of str
        The column of times, dates or visit labels; or several coordinates, for a distance model.
    cov : structure or str
        Σ and τ², such as ``AD(1)`` or ``CAR1(nugget=True)``, or a name such as SAS's ``"un"``.
    method : {"reml", "ml"}, default "reml"
        The likelihood to maximise.
    group : str, optional
        A column whose every level has its own Σ and τ².
    weights : str, optional
        A column of positive weights W, each of which divides its row's residual variance.
    random : str, optional
        Correlated random effects per subject, such as ``"1"`` or ``"1 + years"``.
    fixed, start : dict, optional
        Covariance parameters to hold, or to start from. A name without its labels, such as
        ``"rho"``, stands for all of ``rho[...]``.
    optimizer : str, default "auto"
        "auto", "scoring" (Fisher's, for structures by visit), or SciPy's "nelder-mead",
        "l-bfgs-b", "bfgs", "slsqp" or "powell". Newton's method finishes each.
    threads : int, optional
        By default, every core. Results have the same bits for any number.

    Returns
    -------
    Fit

    Raises
    ------
    DataError, ModelError
        If the table or the model cannot be used, with the cause and the remedy.

    Warns
    -----
    ConvergenceWarning
        If no maximum was found.

    Examples
    --------
    >>> import longcov as lc
    >>> race = lc.datasets.load("race_synthetic")
    >>> cov = lc.SAD(variance=lc.PolynomialVariance(1))
    >>> result = lc.fit("minutes ~ section", race, subject="runner", time="section", cov=cov)
    >>> print(f"{result.theta['rho']:.3f}")
    0.948
    """
    return Model(
        formula,
        data,
        subject=subject,
        time=time,
        cov=cov,
        method=method,
        group=group,
        weights=weights,
        random=random,
        fixed=fixed,
        start=start,
        optimizer=optimizer,
        threads=threads,
    ).fit()
