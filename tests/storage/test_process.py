"""Saving and loading leave the process, and the folder, as they found them."""

import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import longcov as lc
from formula_tables import fit
from longcov._storage.whole import replacing

KILLED = """
import os, signal, sys
from longcov._storage.whole import replacing
with replacing(sys.argv[1]) as file:
    file.write(b"subjects"), file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_the_next_save_clears_what_a_killed_one_left(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "first"], check=False)
    (left,) = tmp_path.iterdir()
    assert left.match("longcov-*.partial")
    fit("y ~ arm").save(tmp_path / "second")
    assert [each.name for each in tmp_path.iterdir()] == ["second"]


def test_a_save_leaves_another_that_is_under_way(tmp_path):
    with replacing(str(tmp_path / "slow")) as file:
        file.write(b"subjects"), file.flush()
        fit("y ~ arm").save(tmp_path / "quick")
    assert (tmp_path / "slow").read_bytes() == b"subjects"


def test_threads_do_not_silence_warnings(tmp_path):
    with pytest.warns(UserWarning, match="not there"):
        result = fit("y ~ dose - base")

    def there_and_back(number):
        result.save(tmp_path / f"{number % 2}")
        return lc.load(tmp_path / f"{number % 2}").llf

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(there_and_back, range(16))) == {result.llf}
        assert not [each for each in said if "not there" in str(each.message)]
        fit("y ~ dose - base")
    assert "not there" in str(said[-1].message)
