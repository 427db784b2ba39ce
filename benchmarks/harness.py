"""Timing and reporting that the benchmarks share."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType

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
    return f"{seconds / 1e-9:.3g} ns"


def markdown(frame: pd.DataFrame) -> str:
    """Write a table in Markdown; its index is shown if it has a name."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    rows = [[str(name) for name in frame.columns], ["---"] * frame.shape[1]]
    for row in frame.itertuples(index=False):
        rows.append([f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def best_times(*functions: Callable[[], object], budget: float = 2.0) -> list[float]:
    """Time several functions in turns, so that a slow spell of the machine touches all alike."""
    rounds = [[best_time(each, budget / 16, 1) for each in functions] for _ in range(8)]
    return [min(times) for times in zip(*rounds, strict=True)]


@dataclass(frozen=True)
class Comparison:
    """Our time against another, and the target for their ratio."""

    work: str
    against: str
    ours: float
    theirs: float
    #: How many times faster we must be, or how many times as long we may take.
    faster: float | None = None
    at_most: float | None = None

    def row(self) -> dict[str, str]:
        ratio, target, met = self.theirs / self.ours, "", ""
        text = f"{digits(ratio)}× faster" if ratio > 1 else f"{digits(1 / ratio)}× as long"
        if self.faster:
            target, met = f"{self.faster:,g}× faster", "yes" if ratio >= self.faster else "**no**"
        if self.at_most:
            text, target = f"{digits(1 / ratio)}× as long", f"at most {self.at_most:g}×"
            met = "yes" if 1 / ratio <= self.at_most else "**no**"
        times = {
            "longcov": duration(self.ours),
            "Against": f"{self.against}, {duration(self.theirs)}",
        }
        return {"Work": self.work, **times, "Ratio": text, "Target": target, "Met": met}


def digits(ratio: float) -> str:
    """Write a ratio with three digits."""
    return f"{float(f'{ratio:.3g}'):,g}"


def report(comparisons: Iterable[Comparison]) -> str:
    """Tabulate comparisons in Markdown."""
    return markdown(pd.DataFrame([each.row() for each in comparisons]))


def has(peer: ModuleType) -> bool:
    """Whether a peer is installed; if not, say how to install it."""
    if not (found := peer.available()):
        print(f"Skipped a peer that is missing. Install it with `{peer.INSTALL}`.\n")
    return found


def proportion(flags: Sequence[bool]) -> str:
    """Write the share of true flags, with its Monte Carlo standard error."""
    share = sum(flags) / len(flags)
    return f"{share:.3f} ± {(share * (1 - share) / len(flags)) ** 0.5:.3f}"
