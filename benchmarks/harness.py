"""Timing and reporting that the benchmarks share."""

from __future__ import annotations

import time
from collections.abc import Callable

import pandas as pd


def best_time(function: Callable[[], object], budget: float = 1.0, least: int = 3) -> float:
    """Return the shortest of at least `least` calls, repeated for `budget` seconds."""
    times: list[float] = []
    end = time.perf_counter() + budget
    while len(times) < least or time.perf_counter() < end:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def require_same(what: str, ours: float, theirs: float, tolerance: float) -> None:
    """Stop unless both sides of a comparison give the same answer."""
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(f"{what}: the answers differ, {ours!r} against {theirs!r}")


def duration(seconds: float) -> str:
    """Write a time with three digits, in a unit that suits it."""
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    return f"{seconds / 1e-9:.0f} ns"


def markdown(frame: pd.DataFrame) -> str:
    """Write a table in Markdown; its index is shown if it has a name."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    rows = [[str(name) for name in frame.columns], ["---"] * frame.shape[1]]
    for row in frame.itertuples(index=False):
        rows.append([f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
