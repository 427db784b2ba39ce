"""A progress bar that appears only on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")
# Work that ends within this many seconds draws no bar.
_DELAY = 0.2


def progress(items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """Pass `items` through, drawing a bar if standard error is a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, desc=label, leave=False, delay=_DELAY)
