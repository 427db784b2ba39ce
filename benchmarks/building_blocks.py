"""What a sampler calls at each step, and a scan of many candidates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

import longcov as lc
from harness import Comparison, has, median_times, report, require_same
from peers import dense, in_jax, nlme
from workloads import RACE, RHO, ROLES, SIGMA2, irregular, race, with_slopes

CANDIDATES = 20_000


def the_race() -> Iterator[Comparison]:
    table = race()
    model = lc.Model("minutes ~ section", table, **RACE, method="ml")
    fit, free = model.fit(), model.unconstrained()
    theta, beta, mean = (x.to_numpy(copy=True) for x in (fit.theta, fit.params, fit.fittedvalues))
    wide = table.pivot(index="runner", columns="section", values="minutes")
    t, y = wide.columns.to_numpy(float), wide.to_numpy()
    theirs = partial(
        dense.shared_sad_density, theta, t, y, np.tile(beta[0] + beta[1] * t, (len(y), 1))
    )
    for ours in (model.loglik(theta, mean=mean), model.loglik(theta, beta)):
        require_same("The race's density", ours, theirs(), 1e-6)
    for work, ours in {
        "The race at any mean": partial(model.loglik, theta, mean=mean),
        "The same with both gradients": partial(model.loglik_and_grad, theta, mean=mean),
        "The race at given coefficients": partial(model.loglik, theta, beta),
        **{
            f"`free.{name}`": partial(getattr(free, name), free.start)
            for name in (
                "theta",
                "values",
                "theta_and_grad",
                "log_jacobian",
                "log_jacobian_and_grad",
            )
        },
    }.items():
        # A hundred calls at a time, since reading the clock takes a tenth of a microsecond.
        times = median_times(*(partial(repeat, each) for each in (ours, theirs)), budget=1)
        yield Comparison(work, "the dense value alone", *np.divide(times, 100))
    profiled = partial(dense.shared_sad, theta, t, np.column_stack([np.ones(len(t)), t]), y)
    both = (partial(repeat, each) for each in (partial(model.loglik, theta, beta), profiled))
    times = np.divide(median_times(*both, budget=1), 100)
    yield Comparison("The race at given coefficients", "dense LAPACK with β profiled", *times)


def repeat(function: partial) -> None:
    for _ in range(100):
        function()


def under_jax() -> Iterator[Comparison]:
    import jax

    jax.config.update("jax_enable_x64", True)
    table = irregular(1000, 20)
    model = lc.Model("y ~ 0", table, **ROLES, cov=lc.CAR1(), method="ml")
    at = jax.device_put((np.array([SIGMA2, RHO]), 1 + 0.1 * table["t"].to_numpy()))

    def gradient(function: object) -> partial:
        compiled = jax.jit(jax.value_and_grad(function, (0, 1)))
        return lambda: jax.block_until_ready(compiled(*at))

    ours = gradient(partial(lc.jax.loglik, model))
    for name, function in in_jax.densities(table).items():
        theirs = gradient(function)
        for a, b in zip(*(jax.tree.leaves(each()) for each in (ours, theirs)), strict=True):
            require_same(name, np.abs(a - b).max(), 0, 1e-4)
        work = "Both gradients under `jax.jit`, `CAR1`, 1,000 × 20 irregular"
        yield Comparison(work, name, *median_times(ours, theirs))


def a_scan() -> Iterator[Comparison]:
    table = with_slopes(2000, 5)
    fit = lc.fit("y ~ t + x1", table, **ROLES, random="1 + t")
    genes = np.random.default_rng(0).binomial(2, 0.3, (2000, CANDIDATES)).astype(np.int8)
    ours = partial(fit.scan, genes, "1 + t", subjects=np.arange(2000))
    table = table.assign(g=genes[table["id"], 0])
    refit = lc.fit("y ~ t + x1 + g + g:t", table, **ROLES, random="1 + t")
    require_same("The scan", ours()["t"].iloc[1], refit.coef_table()["t"].iloc[-1], 0.01)
    llf, theirs, seconds = nlme.in_turns(table, "lme(y ~ t + x1 + g + g:t, d, ~ t | id)", ours)
    require_same("The refit", refit.llf, llf, 1e-2)
    work = f'One of {CANDIDATES:,} candidates, `"1 + t"`, on 2,000 × 5 with random slopes'
    yield Comparison(work, "nlme's refit", seconds / CANDIDATES, theirs)


if __name__ == "__main__":
    parts = [the_race(), a_scan() if has(nlme) else (), under_jax() if has(in_jax) else ()]
    print(report(each for part in parts for each in part))
