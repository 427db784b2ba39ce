"""What a fit borrows from the caller's process: BLAS's threads, the heap and the terminal."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
# Work that ends within this many seconds draws no bar.
_DELAY = 0.2
# In multiplications.
_WAKES_THREADS, _REPAYS_THREADS = 2e5, 1e9


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


def serial_blas(rows: int = 0, columns: int = 0) -> contextlib.AbstractContextManager[Any]:
    """Limit BLAS to one thread inside the block, if no other Python thread could notice.

    Given the size of the block's matrix, only if its products would wake the threads in vain.

    Once woken, even by a tiny solve, OpenBLAS's threads spin for a tenth of a second on the cores
    that the likelihood needs. A fit then takes up to 60% longer. But the setting is the whole
    process's, and a thread that saved it meanwhile would restore our limit for good.
    """
    if rows and not _WAKES_THREADS < rows * columns**2 < _REPAYS_THREADS:
        return contextlib.nullcontext()
    # A notebook's own threads are daemons, and do no algebra.
    if [each for each in threading.enumerate() if not each.daemon] != [threading.current_thread()]:
        return contextlib.nullcontext()
    return _libraries().limit(limits=1)


def progress(items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """Pass `items` through, drawing a bar if standard error is a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, desc=label, leave=False, delay=_DELAY)


def expect_temporaries(size: int) -> None:
    """Let the allocator keep so many bytes of freed arrays, and not fault their pages in again.

    glibc keeps up to twice the largest block that has been freed, to 32 MB. This one is never
    touched, so it costs nothing there or elsewhere.
    """
    np.empty(min(size, 30 * 2**20), dtype=np.uint8)
