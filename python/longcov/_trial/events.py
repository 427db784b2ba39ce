"""Intercurrent events: when each subject's was, and what is assumed after it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.levels import match_levels
from longcov._data.table import EXACT_IN_FLOAT, as_frame, column, parse_numbers, refuse_rows
from longcov._data.times import format_label
from longcov._data.variable import Variable
from longcov._errors import DataError, ModelError, first_few, option, unknown, warn
from longcov._trial.schedule import Schedule
from longcov._types import Flags, Ints

STRATEGIES = {
    "mar": "missing at random",
    "j2r": "jump to reference",
    "cr": "copy reference",
    "cir": "copy increments in reference",
    "lmcf": "last mean carried forward",
}
MAR, J2R, CR, CIR, LMCF = range(5)
_NUMBERS = {name: j for j, names in enumerate(STRATEGIES.items()) for name in names}
_NUMBERS["jr"] = J2R  # rbmi's spelling


@dataclass(frozen=True, eq=False)
class Events:
    """For each subject."""

    #: How many visits come before the event; all of them, if there was none.
    before: Ints
    strategy: Ints
    #: Which visits come from the event on: (subjects, visits).
    after: Flags

    @property
    def uses_reference(self) -> Flags:
        return np.isin(self.strategy, (J2R, CR, CIR))


def read_events(trial: Schedule, events: Any, strategy: Any) -> Events:
    """Read a table of events, or take each drop-out for one."""
    if strategy is None:
        strategy = "j2r"
        if not isinstance(events, str | None):
            _warn_of_strategies(as_frame(events))
    if not pd.api.types.is_hashable(strategy):
        raise ModelError("strategy must be the name of one, or the name of a column of events.")
    (subjects, visits), named = trial.y.shape, _NUMBERS.get(str(strategy).lower())
    before, numbers = np.full(subjects, visits), np.full(subjects, MAR)
    if events is None or isinstance(events, str):
        if named is None:
            raise ModelError(unknown("strategy", strategy, STRATEGIES))
        if events is None and named != MAR:
            raise ModelError(
                f"{STRATEGIES[list(STRATEGIES)[named]].capitalize()} applies after an event.",
                "Pass a table of them as "
                + option("events")
                + ", or "
                + option("events", "dropout")
                + ".",
            )
        if events is not None:
            if events.lower().replace("-", "") != "dropout":
                raise ModelError(f"events must be a table or 'dropout', not {events!r}.")
            before = (~trial.missing * np.arange(1, visits + 1)).max(axis=1)
            numbers[before < visits] = named
    else:
        frame = as_frame(events)
        if named is None and strategy not in list(frame.columns):
            raise ModelError(unknown("strategy", strategy, [*STRATEGIES, *frame.columns]))
        try:
            who, when = _cells(trial, frame)
            before[who], numbers[who] = (
                when,
                _strategies(frame, strategy) if named is None else named,
            )
        except DataError as error:
            raise error._within("In events: ") from None
    if (undefined := (numbers == LMCF) & (before == 0)).any():
        raise DataError(
            f"Subject {first_few(trial.subjects[undefined])} has no visit before the event, and so "
            "no last mean to carry forward.",
            "Give such subjects another strategy, in a column of events.",
        )
    return Events(before, numbers, np.arange(visits) >= before[:, None])


def _warn_of_strategies(frame: pd.DataFrame) -> None:
    """Say if the default, jump to reference, overrules a column of strategies."""
    given = {
        name: {_NUMBERS.get(str(each).strip().lower()) for each in values.dropna().tolist()}
        for name, values in frame.select_dtypes(exclude="number").items()
    }
    named = [name for name in given if "strateg" in str(name).lower()]
    # Of several columns of strategies, none is evidently the one meant.
    found = named or [name for name, own in given.items() if own and None not in own]
    if (named or len(found) == 1) and given[found[0]] - {J2R}:
        warn(
            f"Every event is taken as jump to reference, though events has strategies in "
            f"{found[0]!r}. Pass "
            + option("strategy", found[0])
            + " to use them, or "
            + option("strategy", "j2r")
            + " if this is meant."
        )


def _cells(trial: Schedule, frame: pd.DataFrame) -> tuple[Ints, Ints]:
    ids, times = column(frame, trial.subject), column(frame, trial.axis.names[0])
    remedy = "List only the subjects who had an event, each with the first visit that it affects."
    refuse_rows(
        (ids.isna() | times.isna()).to_numpy(),
        frame.index,
        "The subject or the visit is missing",
        remedy,
    )
    who = match_levels(str(trial.subject), ids, trial.subjects, strict=False)
    if (who < 0).any() and ids.dtype.kind in "iuf":  # Such as 001, read as 1 in this table alone.
        numbers = pd.Series(parse_numbers(trial.subjects)).dropna().drop_duplicates(keep=False)
        found = np.append(numbers.index, -1)[pd.Index(numbers).get_indexer(ids)]
        who = np.where((who < 0) & (ids.abs() < EXACT_IN_FLOAT), found, who)
    if (who < 0).any():
        raise DataError(f"The data have no subject {first_few(ids[who < 0])}.")
    if (twice := pd.Index(who).duplicated()).any():
        raise DataError(
            f"Subject {first_few(ids[twice].unique())} has more than one row.",
            "Of several events, give the first that is not MAR.",
        )
    try:
        when = trial.axis.visit_of(trial.axis.positions_of([Variable.of(times)]))
    except DataError:  # A label that is no visit.
        when = pd.Index(trial.axis.visits).get_indexer(list(map(format_label, times)))
    if (when < 0).any():
        raise DataError(
            f"{first_few(times[when < 0].unique())} is not one of the visits, "
            f"{first_few(trial.axis.visits, 12)}.",
            "Give the first of those that each event affects, and drop events after the last.",
        )
    return who, when


def _strategies(frame: pd.DataFrame, name: Any) -> list[int]:
    given = [str(each).strip().lower() for each in column(frame, name).astype(object)]
    if wrong := [each for each in given if each not in _NUMBERS]:
        raise DataError(unknown("strategy", wrong[0], STRATEGIES))
    return [_NUMBERS[each] for each in given]


def read_references(trial: Schedule, reference: Any, events: Events) -> Ints:
    """Return each arm's reference arm."""
    if reference is None:
        if events.uses_reference.any():
            raise ModelError(
                "This strategy needs a reference arm.",
                "Pass " + option("reference") + f", one of {first_few(trial.arms)}.",
            )
        return np.zeros(len(trial.arms), dtype=np.intp)
    if not isinstance(reference, Mapping):
        return np.full(len(trial.arms), trial.arm_number(reference, "reference arm"))
    found = np.full(len(trial.arms), -1)
    for arm, own in reference.items():
        found[trial.arm_number(arm)] = trial.arm_number(own, "reference arm")
    unlisted = np.flatnonzero(found < 0)
    if len(lacking := np.setdiff1d(unlisted, found)):
        raise ModelError(f"reference gives no reference for {first_few(trial.arms[lacking])}.")
    found[unlisted] = unlisted  # An arm that is listed only as a reference is its own.
    if not (found == np.arange(len(found))).any():
        raise ModelError("No arm is its own reference, so the trial has no control.")
    return found
