"""Choose the order of an antedependence model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from longcov._covariance.antedependence import AD, orders_by_visit
from longcov._data.basis import orthogonalise
from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._errors import ConvergenceWarning, ModelError, check_choice, first_few, warn
from longcov._estimation.estimate import Estimate
from longcov._likelihood.problem import Options, pose
from longcov._many.refits import Attempt, attempt, why_failed
from longcov._many.runner import cut, run_batches
from longcov._options import confidence_level, whole_number
from longcov._process import progress
from longcov._report import Report, Summarised
from longcov._results.fit import Fit

Orders = tuple[int, ...]

# Beyond this, the fits are slow and the last tests have next to no power.
_DEFAULT_MAX_ORDER = 12


@dataclass(frozen=True, eq=False, repr=False)
class OrderSelection(Summarised):
    """The outcome of `select_order`.

    Attributes
    ----------
    order : int or list of int
        The order chosen, as `AD` takes it.
    fit : Fit
        The fit at that order.
    table : pandas.DataFrame
        A row per order, with ``parameters, llf, aic, bic, converged``, and Gabriel's test of that
        order against the next: ``statistic, df, p``.
    criterion : str
        What chose the order.
    """

    __module__ = "longcov"

    order: int | list[int]
    fit: Fit
    table: pd.DataFrame
    criterion: str

    def summary(self) -> Report:
        """Show the choice and the table."""
        facts = {"Order": str(self.order), "Criterion": self.criterion}
        return Report("Order of antedependence", facts, {"Each order against the next": self.table})


def select_order(
    formula: str,
    data: Any,
    *,
    subject: Hashable,
    time: Hashable,
    criterion: str = "test",
    per_visit: bool = False,
    max_order: int | None = None,
    alpha: float = 0.05,
    method: str = "ml",
    group: Hashable | None = None,
    weights: Hashable | None = None,
    threads: int | None = None,
) -> OrderSelection:
    """Choose the order of `AD`, with any visits missing.

    Parameters
    ----------
    formula, data, subject, time
        As for `fit`. Use a rich mean, such as one per visit: a poor one looks like a high order.
    criterion : {"test", "aic", "bic"}, default "test"
        "test" steps down from the highest order, and stops when Gabriel's likelihood-ratio test
        rejects the order below.
    per_visit : bool, default False
        Whether each visit has its own order.
    max_order : int, optional
        By default, every predecessor, up to 12.
    alpha : float, default 0.05
        The level of the tests.
    method : {"ml", "reml"}, default "ml"
        The likelihood. Gabriel's statistics are those of ML.
    group, weights, threads
        As for `fit`.

    Returns
    -------
    OrderSelection

    References
    ----------
    Gabriel (1962). Ante-dependence analysis of an ordered set of variables.
    """
    check_choice("criterion", criterion, ("test", "aic", "bic"))
    alpha = confidence_level(alpha, "alpha")
    panel = prepare(formula, data, Roles(subject, time, group, weights))
    fits = _Fits(panel, method, threads)
    # This refuses continuous times before any labels are made.
    pose(panel, fits.options((0,)), fits.basis)
    most = _DEFAULT_MAX_ORDER if max_order is None else whole_number("max_order", max_order, 0)
    most = min(most, len(panel.axis.visits) - 1)
    uniform = [orders_by_visit(order, panel.axis.visits) for order in range(most + 1)]
    estimates = fits.at_each(uniform, "Orders")
    table = _table(estimates)
    sound = np.flatnonzero(table["converged"]).tolist()
    if len(sound) < len(table):
        failed = first_few(table.index[~table["converged"]])
        causes = list(filter(None, map(why_failed, estimates)))
        if not sound:
            raise ModelError(f"The fit did not converge at any order: {causes[0]}")
        warn(
            f"The fit did not converge at order {failed}, left out of the choice. {causes[0]}",
            ConvergenceWarning,
        )
    if per_visit:
        orders = _per_visit(fits, uniform[sound[-1]], criterion, alpha)
        return OrderSelection(list(orders), Fit(fits.at(orders)), table, criterion)
    order = sound[_choose([fits.at(uniform[j]) for j in sound], criterion, alpha)]
    return OrderSelection(order, Fit(fits.at(uniform[order])), table, criterion)


class _Fits:
    """The fit at each order asked for, made once."""

    def __init__(self, panel: Panel, method: str, threads: int | None) -> None:
        self.panel, self._method, self._threads = panel, method, threads
        self.basis = orthogonalise(panel.x, panel.y, panel.response_names)
        self._made: dict[Orders, Attempt] = {}

    def options(self, orders: Orders) -> Options:
        is_uniform = orders == tuple(min(v, max(orders)) for v in range(len(orders)))
        structure = AD(max(orders) if is_uniform else orders)
        return Options.checked(structure, self._method, threads=self._threads)

    def at_each(self, several: list[Orders], label: str) -> list[Attempt]:
        """Fit those that are new, one at a time on all the core's threads."""
        new = [orders for orders in several if orders not in self._made]
        found = run_batches(self._attempts, new, cut(len(new), 1), None, 1, label)
        self._made.update(zip(new, found, strict=True))
        return [self._made[orders] for orders in several]

    def _attempts(self, several: list[Orders]) -> list[Attempt]:
        return [attempt(lambda: self.panel, self.options(x), basis=self.basis) for x in several]

    def at(self, orders: Orders) -> Estimate:
        """Return one that was made, and did not fail."""
        return cast(Estimate, self._made[orders])


def _test(lower: Attempt, higher: Attempt) -> tuple[float, float, float]:
    """The likelihood-ratio statistic, its df and its p."""
    if isinstance(lower, str) or isinstance(higher, str):
        return np.nan, np.nan, np.nan
    df = higher.n_parameters - lower.n_parameters
    if not (lower.converged and higher.converged and df > 0):
        return np.nan, np.nan, np.nan
    statistic = max(2 * (higher.llf - lower.llf), 0.0)
    return statistic, df, float(special.chdtrc(df, statistic))


def _table(estimates: list[Attempt]) -> pd.DataFrame:
    tests, refused = [*map(_test, estimates, estimates[1:]), (np.nan,) * 3], (*[np.nan] * 4, False)
    rows = [
        (*(refused if isinstance(x, str) else (x.size, x.llf, x.aic, x.bic, x.converged)), *test)
        for x, test in zip(estimates, tests, strict=True)
    ]
    columns = ["parameters", "llf", "aic", "bic", "converged", "statistic", "df", "p"]
    return pd.DataFrame(rows, pd.RangeIndex(len(rows), name="order"), columns)


def _choose(ladder: list[Estimate], criterion: str, alpha: float) -> int:
    """The place of the best among nested fits, which come smallest first."""
    if criterion != "test":
        return int(np.argmin([round(getattr(each, criterion), 6) for each in ladder]))
    rejected = [j + 1 for j, test in enumerate(map(_test, ladder, ladder[1:])) if test[2] < alpha]
    return max(rejected, default=0)


def _per_visit(fits: _Fits, highest: Orders, criterion: str, alpha: float) -> Orders:
    """Choose each visit's order in turn, from the last, with the others as they stand.

    With a mean per visit and drop-out at worst, the likelihood is a product over the visits, and
    the first sweep gives the best of all combinations.
    """
    orders = highest
    for _ in range(1 if criterion == "test" else 5):
        before = orders
        for v in progress(range(len(orders) - 1, 0, -1), len(orders) - 1, "Visits"):
            options = [(*orders[:v], own, *orders[v + 1 :]) for own in range(highest[v] + 1)]
            tried = zip(options, fits.at_each(options, "Orders"), strict=True)
            options = [each for each, found in tried if not why_failed(found)]
            orders = options[_choose([fits.at(each) for each in options], criterion, alpha)]
        if orders == before:
            break
    return orders
