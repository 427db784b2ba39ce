"""The front door: fit one model to one table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from longcov._call import likelihood_of, settled, with_curve, with_family
from longcov._covariance.structure import Structure
from longcov._data.formula.curves.reading import with_parameters
from longcov._data.roles import Diagonal, TimeColumns
from longcov._estimation.fallback import first_that_converges, listed_options
from longcov._estimation.search import check_optimizer
from longcov._model import posed
from longcov._results.fit import Fit
from longcov._results.notes import warn_of_trouble


def fit(
    formula: str,
    data: Any,
    *,
    subject: Hashable = ...,
    time: TimeColumns = None,
    cov: Structure | str | Sequence[Structure | str] | None = None,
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
    family: str | None = None,
    link: str | None = None,
    parameters: Mapping[str, str] | None = None,
) -> Fit:
    """Fit a model whose errors are correlated within a subject.

    A subject's covariance is Z G Z' + W^−½ (Σ + τ² I) W^−½. Rows with a missing value in any
    column used are left out.

    Parameters
    ----------
    formula : str
        The mean, such as ``"y ~ arm * visit"``; ``"a + b ~ ..."`` has two responses. A term of
        mmrm's or lme4's, such as ``us(visit | id)`` or ``(1 + t | id)``, stands for the arguments
        that it names. A formula may hold Python code, so never take one that you do not trust.
    data : table
        A pandas, Polars, Arrow or Dask table with a row per measurement. It is not changed.
    subject : str
        The column that identifies subjects; or None, if the table is a single series.
    time : str or list of str
        The column of times, dates or visit labels; or several coordinates, for a distance model.
        It may be left out if the structure does not depend on time.
    cov : structure or str, or a list of them
        Σ and τ², such as ``AD(1)`` or ``CAR1(nugget=True)``, or a name such as SAS's ``"un"``.
        Of a list, the first that converges is used, and the summary says why the others were not.
        With random effects, or one row for each subject, the default is ``Independent()``.
    method : {"reml", "ml", "gee"}, default "reml"
        The likelihood to maximise, which with a family is a pseudo-likelihood; or the moment
        estimates of generalised estimating equations, as SAS's GENMOD has them.
    group : str, optional
        A column whose every level has its own Σ and τ².
    weights : str, optional
        A column of precisions W, each of which divides its row's residual variance. They are not
        sampling weights, which would give wrong errors, and with `random` wrong estimates too.
    random : str or Diagonal, optional
        Correlated random effects per subject, such as ``"1"`` or ``"1 + years"``.
    cluster : str, optional
        A column of centres or other clusters, within which subjects lie. Sandwiches and the
        bootstrap then take clusters as the independent units.
    cluster_random : str or Diagonal, optional
        Random effects per cluster.
    fixed, start : dict, optional
        Covariance parameters to hold, or to start from. A name without its labels, such as
        ``"rho"``, stands for all of ``rho[...]``. `start` also takes a curve's parameters, whose
        bare name is their intercept's.
    optimizer : str, default "auto"
        "auto", "scoring" (Fisher's, for structures by visit), or SciPy's "nelder-mead",
        "l-bfgs-b", "bfgs", "slsqp" or "powell". Newton's method finishes each.
    threads : int, optional
        By default, every core. Results have the same bits for any number.
    ddf, vcov : str, optional
        The fit's own degrees of freedom and standard errors, as for `Fit.coef_table`. Every table,
        test and interval then uses them unless told otherwise. With a family other than normal,
        or by moments, they default to "normal" and "CR0"; with random effects, to "model".
    family : {"normal", "binomial", "poisson", "negative-binomial", "gamma"}, optional
        How the variance follows the mean. A binomial response is 0 or 1, a share with its trials
        as `weights`, or ``cbind(events, others)``. ``sigma2`` is the dispersion.
    link : {"logit", "probit", "cloglog", "log", "identity"}, optional
        By default the logit for the binomial, the identity for the normal, and else the log.
    parameters : dict, optional
        Makes the right side of the formula a curve: arithmetic of columns and these parameters.
        Each has its own linear formula, as in ``{"top": "variety", "rate": "1"}``. A self-starting
        curve, such as ``SSlogis(day, Asym, xmid, scal)``, needs only those that are not ``"1"``.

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
        If no maximum was found, as where an arm has no events at a visit.

    Examples
    --------
    >>> import longcov as lc
    >>> race = lc.datasets.load("race_synthetic")
    >>> cov = lc.SAD(variance=lc.PolynomialVariance(1))
    >>> result = lc.fit("minutes ~ section", race, subject="runner", time="section", cov=cov)
    >>> print(f"{result.theta['rho']:.3f}")
    0.948
    """
    roles = subject, time, group, weights, random, cluster, cluster_random
    formula, cov, named = settled(with_parameters(formula, parameters), [data], cov, *roles)
    plan = listed_options(cov, likelihood_of(method, optimizer), fixed, start, threads)
    plan = [with_curve(each, formula) for each in plan]
    plan = [with_family(each, named, method, family, link, ddf, vcov) for each in plan]
    optimizer = check_optimizer(optimizer)
    estimate = first_that_converges(plan, partial(posed, formula, data, named), optimizer)
    warn_of_trouble(estimate)
    return Fit(estimate)
