"""Every binding raises, or returns, whatever it is given.

The calls that real analyses make to the core are recorded, and replayed with one argument changed.
"""

import contextlib
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import longcov as lc
from cases import drawn, fit
from junk import other_layouts, spoilt
from longcov._core import core

RNG = np.random.default_rng(0)
SD, RHO = RNG.uniform(1, 2, (2, 4)), RNG.uniform(-0.9, 0.9, (2, 3))
CLASSES = [core.Tape, core.Program, core.Columns, core.Arrangement, core.Likelihood, core.Objective]
CLASSES += [core.AtCoefficients, core.Density, core.Chart]
METHODS = [
    (owner, name)
    for owner in [core, core.Layout, *CLASSES]
    for name, value in vars(owner).items()
    if name[0].islower() and callable(value) and name != "supports_avx2"
]


def kernels():
    lc.linalg.ad1_logdet(SD, RHO, 0.5)
    lc.linalg.ad1_solve(SD, RHO, SD, 0.5)
    lc.linalg.ad1_inverse(SD, RHO)
    lc.linalg.ad1_covariance(SD, RHO)


def analysis(cov, irregular=False, **options):
    table, theta = drawn(cov, subjects=24, irregular=irregular, **options)

    def run():
        result = fit(table, cov, **options)
        lc.bootstrap(result, n=2, seed=0)
        result.residuals("whitened")
        result.cov_theta()
        model = lc.Model("y ~ t + x", table, subject="id", time="t", cov=cov, **options)
        model.loglik(theta)
        model.loglik_and_grad(theta)

    return run


def by_row():
    options = {"random": "1", "weights": "w", "cluster": "centre", "cluster_random": "1"}
    table, theta = drawn(cov := lc.CholeskyRegression(1), subjects=9, **options)
    result = fit(table, cov, fixed=theta, **options)
    result.predict(table[:8], table[8:], "confidence")
    result.influence("row")
    result.solve(result.resid)
    result.simulate(seed=0)
    result.covariance()


def with_texts():
    table = drawn(cov := lc.AD(1), subjects=12)[0]
    table["id"] = table["id"].map("S{}".format).astype("string[pyarrow]")
    table["x"] = np.where(table["x"] > 0, "high", "low").astype(object)
    table.loc[table["id"] == "S3", "y"] = np.nan
    fit(table.astype({"x": object}), cov)


def for_samplers():
    """Each kind of engine at any mean, and a change of variables."""
    effects = {"random": "1", "weights": "w", "cluster": "centre", "cluster_random": "1"}
    for cov, options in ((lc.AR1(), {}), (lc.CAR1(), effects), (lc.Toeplitz(), {})):
        table, theta = drawn(cov, subjects=24, **options)
        model = lc.Model("y ~ t", table, subject="id", time="t", cov=cov, method="ml", **options)
        mean = table.x.to_numpy(copy=True)
        for function in (model.loglik_and_grad, model.loglik):
            function(theta, [0, 1])
            function(theta, mean=mean)
            function(theta, mean=[mean, mean])
    free = model.unconstrained()
    for name in ("values", "theta_and_grad", "log_jacobian", "log_jacobian_and_grad"):
        getattr(free, name)(free.start)


def on_dask(cov, irregular):
    import dask.dataframe

    table = drawn(cov, subjects=40, irregular=irregular, missing=0)[0].sort_values("id")
    with dask.config.set(scheduler="synchronous"):
        fit(dask.dataframe.from_pandas(table.reset_index(drop=True), npartitions=1), cov)


ANALYSES = {
    "kernels": kernels,
    "steps": analysis(lc.AR1()),
    "stream": analysis(lc.CAR1(nugget=True), True, random="1", weights="w"),
    "filter": analysis(lc.Matern(nu=1.5), True),
    "dense": analysis(lc.Toeplitz()),
    "clusters": analysis(lc.CAR1(), cluster="centre", cluster_random="1"),
    "rows": by_row,
    "samplers": for_samplers,
    "texts": with_texts,
    "moments": lambda: on_dask(lc.AR1(), False),
    "partitions": lambda: on_dask(lc.CAR1(), True),
}


@cache
def recorded(name):
    """Each call as (function, arguments, result). An object's method is kept just once."""
    calls, seen = [], set()

    def spy(function, is_method):
        def call(*arguments):
            result, key = function(*arguments), (id(function), id(arguments[0]))
            if not (is_method and key in seen):
                calls.append((function, arguments, result))
            seen.add(key)
            return result

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, each in [*METHODS, *((core, kind.__name__) for kind in CLASSES)]:
            patch.setattr(owner, each, spy(getattr(owner, each), owner is not core))
        ANALYSES[name]()
    return calls


def replay(calls, changed, value):
    """Repeat a call with one argument changed, and each that it bears on. Return their numbers."""
    made, numbers = {}, [[]]

    def is_remade(x):
        return any(map(is_remade, x)) if type(x) in (list, tuple) else id(x) in made

    def current(x):
        return type(x)(map(current, x)) if type(x) in (list, tuple) else made.get(id(x), x)

    for j, (function, arguments, before) in enumerate(calls):
        if j != changed[0] and not is_remade(arguments):
            continue
        result = function(
            *(value if (j, k) == changed else current(x) for k, x in enumerate(arguments))
        )
        if type(result).__module__ == core.__name__:
            made[id(before)] = result
        elif result is not None:
            parts = result.values() if isinstance(result, dict) else result
            parts = map(np.ravel, parts if isinstance(result, dict | tuple) else [result])
            numbers += (each for each in parts if each.dtype.kind in "fiub")
    return np.concatenate(numbers)


def places(calls, kinds):
    every = (((j, k), x) for j, call in enumerate(calls) for k, x in enumerate(call[1]))
    return [(place, x) for place, x in every if isinstance(x, kinds)]


pytestmark = pytest.mark.filterwarnings("ignore:.*(boundary|refits|resamples|strata)")


def test_every_binding_is_covered():
    reached = {call[0].__name__ for name in ANALYSES for call in recorded(name)}
    assert {name for _, name in METHODS} <= reached


# A density hands a mean in any other layout back to Python.
@pytest.mark.parametrize("name", [name for name in ANALYSES if name != "samplers"])
def test_any_layout_of_an_array_gives_the_same_numbers(name):
    calls = recorded(name)
    for place, value in places(calls, np.ndarray):
        expected = replay(calls, place, value)
        for other in other_layouts(value) if value.dtype != object else [value[::-1].copy()[::-1]]:
            np.testing.assert_allclose(replay(calls, place, other), expected, 1e-5, 1e-5)


@pytest.mark.parametrize("name", ANALYSES)
@settings(max_examples=300)
@given(st.data())
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.filterwarnings("ignore:Conversion of an array with ndim:DeprecationWarning")
def test_one_bad_argument_never_crashes(name, data):
    calls = recorded(name)
    options = places(calls, object)
    place, value = options[data.draw(st.integers(0, len(options) - 1))]
    with contextlib.suppress(TypeError, ValueError, AttributeError):
        assert replay(calls, place, data.draw(spoilt(value))).dtype == float
