"""A fit leaves the caller's process as it found it."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from formula_tables import fit
from longcov._errors import held_warnings, import_extra, warn
from longcov._process import serial_blas

PARALLEL_JOB = """
import sys, time
sys.modules["psutil"] = None
import longcov as lc
table = lc.datasets.load("orthodont")
fit = lc.fit("distance ~ age", table, subject="Subject", time="age", cov="cs")
lc.bootstrap(fit, 48, seed=1, threads=2, statistic=lambda each: time.sleep(0.06) or each.llf)
print("finished")
"""


def blas_threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


def test_the_callers_limits_on_blas_hold_after_fits_in_other_threads():
    fit("y ~ arm")  # Loads every BLAS.
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = blas_threads()
        list(pool.map(fit, ["y ~ arm", "y ~ dose", "y ~ base"]))
        assert blas_threads() == before
        with threadpoolctl.threadpool_limits(1):
            assert blas_threads() == {1}


def test_python_exits_after_a_parallel_job_without_psutil():
    # The timeout only ends a hang.
    done = subprocess.run([sys.executable, "-c", PARALLEL_JOB], capture_output=True, timeout=300)
    assert (done.returncode, done.stdout.strip()) == (0, b"finished")


def test_blas_is_left_alone_while_another_thread_could_notice():
    def inside():
        with serial_blas():
            return blas_threads()

    fit("y ~ arm")
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        assert pool.submit(inside).result() == inside() == blas_threads()


def test_warnings_are_held_in_one_thread_alone():
    filters = list(warnings.filters)
    with held_warnings() as held, ThreadPoolExecutor(1) as pool:
        warn("Ours.")
        with pytest.raises(UserWarning, match="Another's"):
            pool.submit(warn, "Another's.").result()
        assert warnings.filters == filters
    assert held == ["Ours."]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("raise ImportError('DLL load failed')", "does not load: ImportError: DLL load failed"),
        ("raise ValueError('dtype size changed')", "does not load: ValueError: dtype size"),
        ("import its_own_need", "does not load.*its_own_need"),
        (None, "needs an_extra. Install it"),
    ],
)
def test_a_broken_extra_is_not_called_missing(source, message, tmp_path, monkeypatch):
    if source:
        (tmp_path / "an_extra.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=message):
        import_extra("an_extra", "files")
