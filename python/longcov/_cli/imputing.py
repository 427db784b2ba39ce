"""The ``impute`` command: a trial's effects under one or more assumptions about what is missing."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from longcov._cli.arguments import UsageError
from longcov._cli.names import find, fold
from longcov._cli.output import Output, as_json, records, save_imputation, write_csv
from longcov._cli.reporting import details, given
from longcov._cli.table import Prepared, prepared
from longcov._covariance.spelling import as_structure
from longcov._data.times import format_label
from longcov._errors import DataError, first_few, warn
from longcov._files.options import ReadOptions
from longcov._files.read import read_file
from longcov._report import Report
from longcov._trial.delta import Delta
from longcov._trial.events import STRATEGIES
from longcov._trial.impute import impute
from longcov._trial.result import Imputation

# A longer grid is shown by where its verdict changes.
_MOST_ROWS = 60


def run_impute(options: Namespace) -> Output:
    """Impute under each strategy, and analyse."""
    structures, typed = list(map(as_structure, options.cov)), options.strategy or ["j2r"]
    _check(options, typed)
    model = prepared(options, structures)
    arguments = model.arguments | given(options, "inference", "n", "seed", "max_failures")
    arguments |= {"events": _events(options, model), "reference": _reference(options, model)}
    shape = given(options, "step", "lag")
    shape["cells"] = "after event" if options.after_event else "missing"
    delta = Delta(dict(options.delta), **shape) if options.delta else None
    terms = options.ancova and model.spellings.formula(options.ancova)
    test = given(options, "mean_weights", "alternative", "margin", "percentile", "scale", "effect")
    where = {"visit": options.tipping_visit, "term": options.tipping_term}

    results, effects, grids = {}, {}, {}
    for name, strategy in _strategies(typed, arguments["events"]).items():
        chosen = strategy if options.strategy else None
        results[name] = imputed = impute(cov=structures or None, strategy=chosen, **arguments)
        effects[name] = imputed.ancova(
            terms, delta=delta, **test, **given(options, "level", "adjust", "adjust_over")
        )
        if options.tipping:
            alpha = round(1 - (options.level or 0.95), 12)
            sizes = dict(options.tipping)
            grids[name] = imputed.tipping_point(terms, sizes, alpha=alpha, **where, **shape, **test)

    files: dict[str, Callable[[str], object]] = {
        "completed": lambda name: write_csv(imputed.completed(delta), name),
        "save": imputed.fit.save,
        "plot": partial(save_imputation, imputed, effects, grids),
    }
    parts = [(name, results[name], effects[name], grids.get(name)) for name in results]
    if options.json:
        return Output(as_json([_record(*each) for each in parts]), files=files)
    return Output("\n\n".join(str(_report(*each, options)) for each in parts), files=files)


def _check(options: Namespace, strategies: list[str]) -> None:
    for flag in ("completed", "save"):
        if getattr(options, flag) is not None and len(strategies) > 1:
            raise UsageError(f"--{flag} takes one strategy, not {first_few(strategies)}.")
    for flag in ("delta", "tipping"):
        if (arms := pd.Index([arm for arm, _ in getattr(options, flag) or ()])).has_duplicates:
            raise UsageError(f"--{flag} names {first_few(arms[arms.duplicated()])} twice.")
    if options.percentile and options.inference != "bootstrap":
        raise UsageError("--percentile goes with --inference bootstrap.")
    if options.strata and options.inference not in ("bootstrap", "multiple"):
        raise UsageError("--strata goes with --inference bootstrap or multiple.")
    if options.delta and options.tipping:
        raise UsageError(
            "--tipping sets the deltas itself, so leave out --delta. To hold an arm at one value, "
            "give that alone, as in --tipping Placebo=2."
        )
    if options.tipping and options.adjust not in (None, "none"):
        warn("--tipping tests one effect, so --adjust does not apply to its table.")
    if options.plot is not None and len(options.tipping or ()) > 2:
        raise UsageError("--plot can draw --tipping for one arm or two.")


def _events(options: Namespace, model: Prepared) -> pd.DataFrame | str | None:
    """Read the file of events, with its columns named as the data's are."""
    if options.events is None or fold(options.events).replace("-", "") == "dropout":
        return options.events
    subject, time = model.arguments["subject"], model.arguments["time"][0]
    # A file of the data's kind most likely came from the same program.
    is_alike = len({fold(os.path.splitext(x)[1]) for x in (options.file, options.events)}) == 1
    reading = given(options, "encoding", "sep", "decimal", "dayfirst") if is_alike else {}
    coded = [name for name in options.codes or () if fold(name) in (fold(subject), fold(time))]
    reading |= {"codes": coded} if is_alike and coded else {}
    try:
        events = read_file(options.events, ReadOptions(**reading)).rename(columns=str)
    except DataError as error:
        raise error._within("In --events: ") from error
    events.index += 1
    events = events.rename(columns={find(x, events.columns) or x: x for x in (subject, time)})
    data, ids = model.arguments["data"], find(subject, model.left_out.columns)
    if ids and subject in events and subject in data:
        gone = set(map(format_label, model.left_out[ids])) - set(map(format_label, data[subject]))
        events = events.loc[[format_label(each) not in gone for each in events[subject]]]
    return events


def _reference(options: Namespace, model: Prepared) -> str | dict[str, str] | None:
    if options.reference is None:
        return None
    arms = set(map(format_label, model.arguments["data"].get(model.arguments["arm"], ())))
    first, *others = options.reference
    if not others and (first in arms or "=" not in first):
        return first
    pairs: dict[str, str] = {}
    for text in options.reference:
        splits = [(text[:j], text[j + 1 :]) for j, sign in enumerate(text) if sign == "="]
        if not splits:
            raise UsageError("Give one --reference, or one for each arm, as in Low=Placebo.")
        # An arm's label may have an equals sign of its own.
        arm, reference = next((each for each in splits if {*each} <= arms), splits[0])
        if pairs.setdefault(arm, reference) != reference:
            warn(f"--reference gives {arm!r} more than once, and only the last is used.")
        pairs[arm] = reference
    return pairs


def _strategies(typed: list[str], events: Any) -> dict[str, str]:
    """Return each strategy, or column of strategies, by its name in the output."""
    columns = list(getattr(events, "columns", ()))
    return {
        text.upper() if text.lower() in STRATEGIES else text: find(text, columns) or text
        for text in typed
    }


def _record(
    name: str, imputed: Imputation, effects: pd.DataFrame, grid: pd.DataFrame | None
) -> dict[str, Any]:
    record: dict[str, Any] = {"strategy": name, "inference": imputed.inference}
    record |= {"standard_error": imputed.standard_error, "notes": imputed.summary().notes}
    record |= {"fit": imputed.fit.to_dict(), "ancova": records(effects)}
    if grid is not None:
        tested = {key: grid.attrs[key] for key in ("visit", "term", "alpha")}
        record["tipping_point"] = tested | {"grid": records(grid)}
    return record


def _report(
    name: str,
    imputed: Imputation,
    effects: pd.DataFrame,
    grid: pd.DataFrame | None,
    options: Namespace,
) -> Report:
    summary = imputed.summary()
    facts = summary.facts | {"ANCOVA": options.ancova or options.arm}
    if sizes := [f"{size:+g} in {arm}" for arm, size in options.delta or ()]:
        facts["Delta"] = ", ".join(sizes)
    if options.after_event or options.step or options.lag:
        grows = bool(options.step or options.lag)
        facts["Deltas apply"] = "from the event on" + ", and grow" * grows
    tables, notes = (
        summary.tables | {f"Means and effects ({details(effects)})": effects},
        [*summary.notes],
    )
    if grid is not None:
        title = f"Tipping point: {grid.attrs['term']} at visit {grid.attrs['visit']}, by delta"
        tables[title] = grid if len(grid) <= _MOST_ROWS else _boundary(grid)
        count = f"{grid['significant'].sum():,} of the grid's {len(grid):,} points"
        notes.append(f"The effect is significant at {count}.")
        if len(grid) > _MOST_ROWS:
            notes.append("The table has its ends and where that changes; --json has every point.")
    return Report(f"{summary.title}: {name}", facts, tables, notes)


def _boundary(grid: pd.DataFrame) -> pd.DataFrame:
    """Keep the first and last point, and both sides of each change along any arm's deltas."""
    verdict, arms = grid["significant"].astype(float), range(grid.index.nlevels)
    kept = pd.RangeIndex(len(grid)).isin([0, len(grid) - 1])
    for arm in arms:
        others = [each for each in arms if each != arm]
        lines = verdict.groupby(level=others, sort=False) if others else verdict
        kept |= (lines.diff().abs() == 1).to_numpy() | (lines.diff(-1).abs() == 1).to_numpy()
    return grid[kept]
