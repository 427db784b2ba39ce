"""celerite2: one series with the subjects far apart, a RealTerm, and all columns in one call."""

from __future__ import annotations

import contextlib
import importlib.util
import multiprocessing
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

import numpy as np
import pandas as pd

from peers.dense import reml
from workloads import RHO, SIGMA2, columns

INSTALL = "pip install celerite2"
# Correlations across this gap are below 1e-30, and far from the slow subnormal numbers.
_GAP = 200
_CHUNK_ROWS = 5000


def available() -> bool:
    return importlib.util.find_spec("celerite2") is not None


def as_one_series(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return (table["t"] + table["id"] * (table["t"].max() + _GAP)).to_numpy(), columns(table)


def _sums(t: np.ndarray, values: np.ndarray, tau2: float) -> tuple[float, np.ndarray]:
    from celerite2 import GaussianProcess, driver, terms

    process = GaussianProcess(terms.RealTerm(a=SIGMA2, c=-np.log(RHO)))
    process.compute(t, diag=tau2, check_sorted=False)
    # The public apply_inverse solves twice; cross-products need the forward half alone.
    white = values.copy()
    driver.solve_lower(t, process._c, process._U, process._W, white, white)
    return process._log_det, (white.T / process._d) @ white


def in_one_call(table: pd.DataFrame, tau2: float = 0.0) -> Callable[[], float]:
    """Return a function that evaluates the restricted likelihood."""
    t, values = as_one_series(table)
    return lambda: reml(*_sums(t, values, tau2), len(t))


def _in_chunks(table: pd.DataFrame) -> Callable[[], list[tuple[float, np.ndarray]]]:
    ids = table["id"].to_numpy()
    cuts = np.unique(np.searchsorted(ids, ids[_CHUNK_ROWS::_CHUNK_ROWS]))
    chunks = list(zip(*(np.split(each, cuts) for each in as_one_series(table)), strict=True))
    return lambda: [tuple(map(sum, zip(*(_sums(*each, 0.0) for each in chunks), strict=True)))]


def _serve(table: pd.DataFrame, pipe: Connection) -> None:
    evaluate = _in_chunks(table)
    while pipe.recv():
        pipe.send(evaluate())


@contextlib.contextmanager
def on_two_processes(table: pd.DataFrame) -> Iterator[Callable[[], float]]:
    """The same in chunks that fit the cache; a second process keeps half of the subjects."""
    first = table["id"] < table["id"].median()
    ours, theirs = multiprocessing.Pipe()
    helper = multiprocessing.Process(target=_serve, args=(table[~first], theirs), daemon=True)
    helper.start()
    own = _in_chunks(table[first])

    def evaluate() -> float:
        ours.send(True)
        return reml(*map(sum, zip(*own(), *ours.recv(), strict=True)), len(table))

    try:
        yield evaluate
    finally:
        ours.send(False)
        helper.join()
