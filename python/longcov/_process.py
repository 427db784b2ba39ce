"""What a fit borrows from the caller's process while it runs: BLAS's threads and the terminal."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

# The setting is the whole process's, so one Python thread at a time changes it and restores it.
_OWNER = threading.Lock()
T = TypeVar("T")
# Work that ends within this many seconds draws no bar.
_DELAY = 0.2


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread inside the block, unless another thread is doing so.

    Once woken, even by a tiny solve, OpenBLAS's threads spin for a tenth of a second on the cores
    that the likelihood needs. A fit then takes up to 60% longer.
    """
    with contextlib.ExitStack() as held:
        if _OWNER.acquire(blocking=False):
            held.callback(_OWNER.release)
            held.enter_context(_libraries().limit(limits=1))
        yield


def progress(items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """Pass `items` through, drawing a bar if standard error is a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, desc=label, leave=False, delay=_DELAY)
