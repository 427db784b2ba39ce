"""Pickles, forks, Python threads and Ctrl-C."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import longcov as lc
from cases import STRUCTURES, drawn, fit, ragged

ROLES = {"subject": "id", "time": "t"}


@pytest.mark.parametrize("cov", STRUCTURES, ids=repr)
def test_models_and_fits_pickle(cov):
    table, theta = drawn(cov, 0, 40)
    model = lc.Model("y ~ np.log(t) + g", table, **ROLES, cov=cov, weights="w")
    result = model.fit()
    assert pickle.loads(pickle.dumps(model)).loglik(theta) == model.loglik(theta)
    for ddf in ("satterthwaite", "between-within", "residual"):
        expected = str(result.summary(ddf))
        copy = pickle.loads(pickle.dumps(result))
        assert str(copy.summary(ddf)) == expected
    pd.testing.assert_series_equal(
        copy.predict(table, table[:50]), result.predict(table, table[:50])
    )


@pytest.fixture(scope="module")
def large():
    """Large enough for the core to start threads."""
    return lc.Model("y ~ x", ragged(0, 8000, irregular=True), **ROLES, cov="sp(pow)", threads=2)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process.*fork:DeprecationWarning")
@pytest.mark.filterwarnings("ignore:os.fork:RuntimeWarning")  # JAX's, if its tests have run.
def test_a_model_works_after_a_fork(large):
    expected, context = large.fit().llf, multiprocessing.get_context("fork")
    answers = context.SimpleQueue()
    child = context.Process(target=lambda: answers.put(large.fit().llf), daemon=True)
    child.start()
    child.join(120)
    assert child.exitcode == 0 and answers.get() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_no_thread_outlives_its_call(large):
    models = [pickle.loads(pickle.dumps(large)) for _ in range(12)]
    before = len(os.listdir("/proc/self/task"))
    assert len({model.loglik_and_grad([1.0, 0.5])[0] for model in models}) == 1
    # The system may still list a thread that has only just ended.
    assert len(os.listdir("/proc/self/task")) < before + 6


def test_python_threads_share_a_model_and_a_fit(large):
    table = ragged(0, 60)
    shared = fit(table, "un")

    def work(_):
        own = fit(table, "ante(1)", "y ~ g + np.log(t)").llf
        return large.fit().llf, own, shared.coef_table("kenward-roger").df.sum()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(8))) == {work(0)}


def test_a_long_batch_returns_to_python_often(large, monkeypatch):
    """Python hears Ctrl-C between calls to the core, so no call may be long."""
    native, sizes = large._density.profiled, []
    counted = SimpleNamespace(
        value=native.value,
        evaluate=lambda points, *more: sizes.append(len(points)) or native.evaluate(points, *more),
    )
    monkeypatch.setattr(large._density, "profiled", counted)
    large.loglik(np.tile([1.0, 0.5], (1500, 1)))
    assert sum(sizes) == 1500 and max(sizes) * large._problem.n_rows < 2e7


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.parametrize(
    "endless",
    [
        "lc.gibbs('minutes ~ section', race, **roles, draws=100, warmup=10**8)",
        "lc.bootstrap(lc.fit('minutes ~ section', race, **roles, cov='un'), 10**6)",
    ],
    ids=["gibbs", "bootstrap"],
)
def test_ctrl_c_stops_a_long_job(endless):
    script = (
        "import os, signal, threading, longcov as lc\n"
        "race, roles = lc.datasets.load('race_synthetic'), dict(subject='runner', time='section')\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()\n" + endless
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert done.returncode == -signal.SIGINT and b"KeyboardInterrupt" in done.stderr


def test_importing_loads_no_extra():
    extras = {"matplotlib", "arviz", "dask", "polars", "loky", "tqdm", "pyreadstat", "openpyxl"}
    extras |= {"jax", "pytensor", "pymc"}
    script = f"import sys; from longcov import *; print(*sorted({extras} & set(sys.modules)))"
    assert not subprocess.check_output([sys.executable, "-c", script]).strip()


@pytest.mark.parametrize("cov", [lc.CAR1(nugget=True), lc.Matern(nu=1.5), lc.Toeplitz()], ids=repr)
def test_threads_may_all_be_the_first_to_use_a_model(cov):
    table, theta = drawn(cov, 0, 400, irregular=cov.reads != "lag")
    expected = lc.Model("y ~ x", table, **ROLES, cov=cov).loglik(theta)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            for _ in range(20):
                model = lc.Model("y ~ x", table, **ROLES, cov=cov)
                assert set(pool.map(model.loglik, [theta] * 4)) == {expected}
    finally:
        sys.setswitchinterval(interval)
