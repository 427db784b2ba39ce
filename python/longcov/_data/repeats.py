"""Find why a subject has several rows at one time: often the table stacks several parameters."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._data.panel import Panel, runs
from longcov._data.times import format_label
from longcov._errors import about, first_few
from longcov._types import Ints

# Some models take repeated times, and should not pay for a search of every row.
_ROWS_SEARCHED = 2000
_MOST_COLUMNS = 3
# A few true duplicates should not hide the cause of all the others.
_SHARE_EXPLAINED = 0.95


class _Candidate(NamedTuple):
    name: Any
    codes: Ints
    #: Its values in the repeated rows, the commonest first; None stands for missing.
    levels: list[Any]


def with_repeats_explained(panel: Panel, frame: pd.DataFrame) -> Panel:
    """Note which unread columns tell repeated rows apart. The note is text, and holds no table."""
    if not len(panel.repeats):
        return panel
    # The runs of rows that share a subject and a time.
    edges = np.flatnonzero(np.diff(panel.repeats, prepend=-1) > 1)
    firsts, sizes = panel.repeats[edges] - 1, np.diff(edges, append=len(panel.repeats)) + 1
    if sizes.max() > _ROWS_SEARCHED:
        return panel
    step = int(sizes.sum()) // _ROWS_SEARCHED + 1
    firsts, sizes = firsts[::step], sizes[::step]
    usable = np.flatnonzero(panel.used)
    rows = usable[panel.order[runs(firsts, sizes)]]
    others = usable[:: len(usable) // _ROWS_SEARCHED + 1]
    # A parameter has about as many levels as a subject has rows at one time.
    candidates, most_levels = [], 2 * sizes.max()
    for name, values in frame.items():
        with suppress(TypeError, NotImplementedError):  # Cells such as lists have no levels.
            if name not in (panel.source or ()) and values.take(others).nunique() <= most_levels:
                candidates.append(_candidate(name, values.take(rows)))
    chosen = _telling_apart(np.repeat(np.arange(len(sizes)), sizes), candidates)
    return replace(panel, why_repeats=_advice(chosen)) if chosen else panel


def _candidate(name: Any, values: pd.Series) -> _Candidate:
    codes, levels = pd.factorize(values)
    named = [None, *levels.tolist()]
    counts = np.bincount(codes + 1)
    return _Candidate(
        name, codes + 1, [named[k] for k in np.argsort(-counts, kind="stable") if counts[k]]
    )


def _telling_apart(groups: Ints, candidates: list[_Candidate]) -> list[_Candidate]:
    """Return the few columns that split the groups into single rows, or none."""
    # In a tie the first wins: PARAMCD, before the numbers of PARAMN and the long words of PARAM.
    candidates = sorted(
        candidates,
        key=lambda each: (not isinstance(each.levels[0], str), len(str(each.levels[0]))),
    )
    allowed = (1 - _SHARE_EXPLAINED) * (len(groups) - groups.max() - 1)
    chosen: list[_Candidate] = []
    while candidates and len(chosen) < _MOST_COLUMNS:
        splits = [pd.factorize(groups * (c.codes.max() + 1) + c.codes)[0] for c in candidates]
        best = int(np.argmax([each.max() for each in splits]))
        groups = splits[best]
        chosen.append(candidates.pop(best))
        if len(groups) - groups.max() - 1 <= allowed:
            return chosen
    return []


def _advice(chosen: list[_Candidate]) -> str:
    shown = [["" if level is None else level for level in each.levels] for each in chosen]
    named = " and ".join(
        f"{each.name!r} ({first_few(levels, 4)})"
        for each, levels in zip(chosen, shown, strict=True)
    )
    kept = [(each.name, each.levels[0]) for each in chosen]
    mask = _test(*kept[0]) if len(kept) == 1 else " & ".join(f"({_test(*each)})" for each in kept)
    return (
        f"They differ in {named}, which the model does not read. If the table holds several "
        "parameters, keep the rows of one, as with " + about("where", f"data[{mask}]", kept) + ". "
    )


def _test(name: Any, level: Any) -> str:
    """Write the test for one level."""
    if level is None:
        return f"data[{name!r}].isna()"
    return f"data[{name!r}] == {level if isinstance(level, int | float) else format_label(level)!r}"
