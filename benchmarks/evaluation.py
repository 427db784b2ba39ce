"""One evaluation of the likelihood, with β profiled, against celerite2 and against itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import longcov as lc
from harness import Comparison, has, median_times, report, require_same
from peers import celerite, dense
from workloads import (
    FORMULA,
    RACE,
    RHO,
    ROLES,
    SIGMA2,
    TAU2,
    columns,
    irregular,
    race,
    shared_visits,
)

VALUES = {"sigma2": SIGMA2, "rho": RHO, "tau2": TAU2, "psi1": 0.05, "lambda": 0.9}
SAD = lc.SAD(variance=lc.PolynomialVariance(1))


def evaluator(
    table: pd.DataFrame, cov: object, gradient: bool = False, **options: object
) -> Callable[[], float]:
    model = lc.Model(FORMULA, table, **ROLES, cov=cov, **options)
    theta = np.array([VALUES[name.partition("[")[0]] for name in model.parameter_names])
    return partial(model.loglik_and_grad if gradient else model.loglik, theta)


def checked(work: str, name: str, ours: Callable, theirs: Callable) -> Comparison:
    require_same(work, ours(), theirs(), 1e-3)
    return Comparison(work, name, *median_times(ours, theirs))


def million_rows() -> Iterator[Comparison]:
    table, work = irregular(50_000, 20), "`CAR1`, 50,000 × 20 irregular"
    plain = evaluator(table, lc.CAR1())
    if has(celerite):
        yield checked(work, "celerite2 in one call", plain, celerite.in_one_call(table))
        with celerite.on_two_processes(table) as chunked:
            yield checked("The same", "celerite2 in chunks on two processes", plain, chunked)
        ours, theirs = evaluator(table, lc.CAR1(nugget=True)), celerite.in_one_call(table, TAU2)
        yield checked("With a nugget", "celerite2 in one call", ours, theirs)

    halves = np.split(np.column_stack([columns(table), table["t"]]).ravel().view(np.int64), 2)
    with ThreadPoolExecutor(2) as pool:
        times = median_times(plain, lambda: list(pool.map(np.bitwise_or.reduce, halves)))
    yield Comparison("`CAR1`", "one read of the arrays on two threads", *times)
    times = median_times(evaluator(table, SAD), plain)
    yield Comparison("`SAD`, Box-Cox clock, linear variance", "our `CAR1`", *times)
    for name, cov in (("CAR1", lc.CAR1()), ("SAD", SAD)):
        times = median_times(evaluator(table, cov, gradient=True), evaluator(table, cov))
        yield Comparison(f"`{name}`, value and gradient", "our value", *times)
    times = median_times(*(evaluator(table, lc.CAR1(), threads=count) for count in (2, 1)))
    yield Comparison("`CAR1` on two threads", "one thread", *times)


def whitening() -> Iterator[Comparison]:
    table = irregular(5000, 20)
    model = lc.Model(FORMULA, table, **ROLES, cov=lc.CAR1())
    fit, x = model.fit(), columns(table)[:, :-1].copy()
    white = fit.whiten(x)
    require_same(
        "Whitening",
        np.abs(white.T @ white @ fit.cov_params().to_numpy() - np.eye(5)).max(),
        0,
        1e-8,
    )
    times = median_times(partial(fit.whiten, x), partial(model.loglik, fit.theta.to_numpy()))
    yield Comparison("Whitening the design, `CAR1`, 5,000 × 20 irregular", "our value", *times)


def many_subjects() -> Iterator[Comparison]:
    tables = [shared_visits(subjects, 10, 0.1) for subjects in (100_000, 1000)]
    for name, cov in (("AD(1)", lc.AD(1)), ("SAD", SAD)):
        times = median_times(*(evaluator(table, cov) for table in tables), budget=1)
        work = f"`{name}`, 100,000 subjects on 10 visits, 10% missing"
        yield Comparison(work, "our 1,000 subjects", *times)


def the_race() -> Iterator[Comparison]:
    table = race()
    model = lc.Model("minutes ~ section", table, **RACE)
    spread = np.random.default_rng(0).uniform(0.97, 1.03, (10_000, 4))
    thetas = model.fit().theta.to_numpy() * spread
    wide = table.pivot(index="runner", columns="section", values="minutes")
    t = wide.columns.to_numpy(float)
    data = t, np.column_stack([np.ones(len(t)), t]), wide.to_numpy()

    def loop() -> np.ndarray:
        return np.array([dense.shared_sad(theta, *data) for theta in thetas])

    theirs, work = partial(dense.shared_sad, thetas[0], *data), "The race, `SAD`, linear variance"
    yield checked(work, "dense LAPACK", partial(model.loglik, thetas[0]), theirs)
    times = median_times(partial(model.loglik_and_grad, thetas[0]), theirs)
    yield Comparison("The same with its gradient", "the dense value alone", *times)
    require_same("10,000 values", np.abs(model.loglik(thetas) - loop()).max(), 0, 1e-6)
    times = median_times(partial(model.loglik, thetas), loop)
    yield Comparison("10,000 values of θ, the race", "dense NumPy, a factor per θ", *times)


if __name__ == "__main__":
    print(report([*million_rows(), *whitening(), *many_subjects(), *the_race()]))
