"""Keep BLAS on one thread while an optimiser runs.

Once woken, even by a tiny solve, OpenBLAS's threads spin for a tenth of a second on the cores that
the likelihood needs. A fit then takes up to 60% longer.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """The setting is the whole process's, so the last Python thread to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None


_LIMIT = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Limit.__init__(_LIMIT))


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread inside the block."""
    with _LIMIT.lock:
        if not _LIMIT.holders:
            _LIMIT.limiter = _libraries().limit(limits=1)
        _LIMIT.holders += 1
    try:
        yield
    finally:
        with _LIMIT.lock:
            if _LIMIT.holders == 1:
                _LIMIT.limiter.restore_original_limits()
            _LIMIT.holders = max(_LIMIT.holders - 1, 0)
