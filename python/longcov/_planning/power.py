"""Power and sample size for any covariance and any linear hypothesis."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._call import settled
from longcov._covariance.structure import Structure
from longcov._data.prepare import prepare
from longcov._data.roles import Diagonal, TimeColumns
from longcov._errors import ConvergenceWarning, ModelError, warn
from longcov._inference.sampling import check_sampling
from longcov._inference.wald import Question
from longcov._likelihood.problem import Options
from longcov._many.bootstrap import MAX_REFITS
from longcov._options import confidence_level, generator, thread_count, whole_number
from longcov._planning.formula import Formula
from longcov._planning.plan import read_plan
from longcov._planning.simulation import p_values
from longcov._planning.wording import describe
from longcov._report import Report, Summarised

_MOST_COPIES = 10**9


@dataclass(frozen=True, eq=False, repr=False)
class Power(Summarised):
    """The outcome of `power`.

    Attributes
    ----------
    n : int
        The copies of the plan: with one typical subject in each arm, the subjects an arm.
    subjects : int
        The subjects to enrol in all.
    power, df, noncentrality : float
        By the formula, at `n`. NaN for cluster effects with drop-out, which have no formula.
    simulated, simulated_se : float
        The share of the simulated trials that reject, and its standard error; NaN without any.
    simulations, failed : int
        The simulated trials, and those whose fit failed, which count as not rejecting.
    """

    __module__ = "longcov"

    n: int
    subjects: int
    power: float
    df: float
    noncentrality: float
    simulated: float
    simulated_se: float
    simulations: int
    failed: int
    _formula: Formula = field(compare=False)

    def curve(self, n: Iterable[int] | None = None) -> pd.Series:
        """Return the formula's power at other sizes.

        Parameters
        ----------
        n : list of int, optional
            By default, about a hundred sizes up to twice this one.

        Returns
        -------
        pandas.Series
            Indexed by n.
        """
        if np.isnan(self.power):
            raise ModelError(_NO_FORMULA)
        n = (
            np.unique(np.linspace(1, max(2 * self.n, 10), 100).round()).astype(int)
            if n is None
            else n
        )
        sizes = pd.Index([whole_number("Each n", each, 1) for each in n], name="n")
        return pd.Series(list(map(self._formula.power, sizes)), sizes, float, "power")

    def summary(self) -> Report:
        """State the result and its assumptions, in words fit for a protocol."""
        return describe(self, self._formula)


_NO_FORMULA = "With cluster effects and drop-out together, there is no formula for the power."


def power(
    formula: str,
    data: Any,
    *,
    subject: Hashable = ...,
    time: TimeColumns = None,
    cov: Structure | str | None = None,
    theta: Mapping[str, float],
    test: Any,
    n: int | None = None,
    power: float | None = None,
    value: Any = 0.0,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    margin: float = 0.0,
    ddf: str = "satterthwaite",
    retention: Any = None,
    group: Hashable | None = None,
    weights: Hashable | None = None,
    random: str | Diagonal | None = None,
    cluster: Hashable | None = None,
    cluster_random: str | Diagonal | None = None,
    simulations: int = 0,
    seed: int | np.random.Generator | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Power:
    """Find the power of a study that is n copies of a plan, or the n that gives some power.

    Parameters
    ----------
    formula : str
        The mean of the analysis, which is by REML.
    data : table
        The plan: typical subjects, often one for each arm, whose response is the expected mean. For
        unequal arms, list an arm's subject more than once, under different IDs.
    subject, time, cov, group, weights, random, cluster, cluster_random
        As for `fit`. A copy of a plan with clusters holds all of them.
    theta : dict or Series
        Every covariance parameter, such as a pilot fit's ``theta``.
    test : str, or as `L` for `Fit.test`
        A term's name, for its type III hypothesis, or any linear hypothesis.
    n : int, optional
        The copies of the plan. Give either this or `power`.
    power : float, optional
        The power wanted. The result has the smallest `n` that reaches it.
    value : float or array, default 0
        What is tested under the null hypothesis, such as a non-inferiority margin.
    alpha : float, default 0.05
        The level of the test.
    alternative : {"two-sided", "greater", "less", "equivalence"}, default "two-sided"
        All but the first need a hypothesis of one row. A term has its coefficient's sign.
        "equivalence" makes two one-sided tests, each at `alpha`, of `value` ± `margin`.
    margin : float, default 0
        On the scale of the coefficients: ``log(1.25)`` for a ratio of 0.8 to 1.25. With another
        alternative than equivalence, it is added to `value`.
    ddf : str, default "satterthwaite"
        As for `Fit.coef_table`. The formula takes Satterthwaite's df for Kenward-Roger.
    retention : list or dict, optional
        The share still observed at each visit, or such a list for each planned subject. Drop-out is
        completely at random.
    simulations : int, default 0
        How many synthetic trials to draw, fit and test, as a check on the formula.
    seed, threads, executor
        As for `bootstrap`.

    Returns
    -------
    Power

    Examples
    --------
    >>> import longcov as lc
    >>> plan = {"arm": [0, 0, 0, 1, 1, 1], "t": [0, 2, 5] * 2, "y": [0, 0, 0, 0, 1, 2.5]}
    >>> lc.power("y ~ arm * t", plan, subject="arm", time="t", cov="cs", test="arm:t",
    ...          theta={"sigma2": 100, "rho": 0.5}, power=0.8).n
    249
    """
    if (n is None) == (power is None):
        raise ModelError("Give either n, to find the power, or power, to find n.")
    alpha, question = confidence_level(alpha, "alpha"), Question.checked(0.95, alternative, margin)
    if question.within and alpha >= 0.5:
        raise ModelError("For equivalence, alpha must be below 0.5.")
    ddf, rng = check_sampling(ddf, "model")[0], generator(seed)
    if whole_number("simulations", simulations, 0) > MAX_REFITS:
        raise ModelError(f"simulations is {simulations:,}, but the limit is {MAX_REFITS:,}.")
    thread_count(threads)
    given = subject, time, group, weights, random, cluster, cluster_random
    formula, cov, roles = settled(formula, [data], cov, *given)
    options = Options.checked(cov, "reml", threads=1)
    roles = replace(roles, covariates=options.structure.columns)
    plan = read_plan(prepare(formula, data, roles), options, theta, retention, test, value)
    plan, question = replace(plan, values=plan.values + question.null), question._replace(null=0.0)
    if dropped := plan.panel.n_dropped:
        warn(f"Left out {dropped:,} of the plan's rows, which have a missing value.")
    if executor is not None and not simulations:
        warn("executor runs simulated trials, and with simulations=0 there are none.")
    if question.side and len(plan.contrasts) > 1:
        kind = "test of equivalence" if question.within else "one-sided test"
        raise ModelError(f"A {kind} needs one row, but this has {len(plan.contrasts)}.")
    own = Formula(plan, ddf, question, alpha)
    has_formula = not plan.has_cluster_effects or (plan.retention == 1).all()
    if not has_formula and (n is None or not simulations):
        raise ModelError(_NO_FORMULA, "Give n, and simulations=1000 or so.")
    n = whole_number("n", n, 1) if power is None else _least(own, confidence_level(power, "power"))
    figures = (own.power(n), own.df(n), own.noncentrality(n)) if has_formula else (np.nan,) * 3
    if figures[1] <= 0.999:
        raise ModelError(f"At n = {n}, the study is too small to estimate its own covariance.")
    share, se, failed = np.nan, np.nan, 0
    if simulations:
        seeds = rng.integers(2**63, size=simulations)
        p = p_values(plan, n, ddf, question, seeds, threads, executor)
        share, failed = float(np.mean(p < alpha)), int(np.isnan(p).sum())
        se = float(np.sqrt(share * (1 - share) / simulations))
        if failed > simulations / 100:
            warn(
                f"{failed} of {simulations} fits failed, and count as not rejecting.",
                ConvergenceWarning,
            )
    return Power(n, n * plan.panel.n_subjects, *figures, share, se, simulations, failed, own)


def _least(formula: Formula, wanted: float) -> int:
    """The smallest n with the power wanted."""
    side, excess = formula.question.side, formula.question.excess(formula.excess)
    if not excess.any() or side * excess[0] < 0:
        is_across = excess.any() and not formula.question.within
        cause = "lie on the other side of" if is_across else "satisfy"
        raise ModelError(
            f"No size reaches that power: the planned means {cause} the null hypothesis."
        )
    low, high = 0, 1
    while formula.power(high) < wanted:
        if high >= _MOST_COPIES:
            raise ModelError(f"No size up to {_MOST_COPIES:,} copies reaches that power.")
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if formula.power(middle) < wanted else (low, middle)
    return high
