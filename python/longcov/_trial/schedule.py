"""A trial's table with a row for every subject and visit, whether or not the visit was made."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._covariance.visits import require_few_visits
from longcov._data.arrange import number_in_order
from longcov._data.formula.parse import Formula
from longcov._data.formula.terms import Terms, bind_terms
from longcov._data.levels import code_levels
from longcov._data.prepare import evaluate_response, prepare
from longcov._data.roles import Roles
from longcov._data.table import refuse_rows, variable
from longcov._data.times import TimeAxis, format_label, read_times
from longcov._data.variable import for_pandas
from longcov._errors import DataError, ModelError, first_few, unknown, warn
from longcov._inference.ready_made import Recipe, recipes
from longcov._types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Schedule:
    """Arrays are (subjects, visits), and the table's rows run through them in that order."""

    table: pd.DataFrame
    subject: Hashable
    arm: Hashable
    axis: TimeAxis
    subjects: pd.Index
    arms: pd.Index
    arm_of: Ints
    #: The response's name, and its values with NaN for the missing ones.
    response: str
    y: Floats
    #: For each column that was filled in even beside an observed response: the cells filled.
    guessed: dict[Hashable, Flags]
    #: How the response is made from the table's columns.
    left: Terms

    @cached_property
    def missing(self) -> Flags:
        return np.isnan(self.y)

    @property
    def visits(self) -> pd.Index:
        """The visits, as the time column has them."""
        index = self.axis.index_of(self.axis.visit_positions)
        return index.astype(object) if isinstance(index, pd.CategoricalIndex) else index

    def arm_number(self, label: Any, what: str = "arm") -> int:
        labels = [format_label(each) for each in self.arms]
        if format_label(label) not in labels:
            raise ModelError(unknown(what, label, labels))
        return labels.index(format_label(label))

    def in_arms(self, arm_of: Ints, names: Iterable[Hashable]) -> pd.DataFrame:
        """Return the table with each subject moved to the arm given.

        Of the columns `names`, those that were made from the arm move too, such as its dose or its
        product with the week.
        """
        table, visits = self.table.copy(deep=False), self.y.shape[1]
        if (arm_of == self.arm_of).all():
            return table
        examples = np.unique(self.arm_of, return_index=True)[1] * visits
        table[self.arm] = self.table[self.arm].array.take(examples[arm_of].repeat(visits))
        for name, recipe in self.made_from_arm(names).items():
            table[name] = for_pandas(recipe(_seen(table, recipe.parents)))
        return table

    def made_from_arm(self, names: Iterable[Hashable]) -> dict[Any, Recipe]:
        """Return the recipe of each column made from the arm, and warn of others that seem so."""
        names = [name for name in names if name not in (self.subject, self.response)]
        own = _seen(self.table, [self.arm, *names, *self.axis.names])
        subject = np.arange(len(self.y)).repeat(self.y.shape[1])
        moved, left = dict[Any, Recipe](), dict.fromkeys(self._constant_in_an_arm(names))
        for recipe in recipes(own, [self.arm], self.axis.names, subject):
            is_parent = any(recipe.name in each.parents for each in moved.values())
            if recipe.is_ambiguous or is_parent or moved.keys() & recipe.parents:
                left[recipe.name] = None
            else:
                moved.setdefault(recipe.name, recipe)
        for name in (name for name in left if name not in moved):
            warn(
                f"{name!r} seems to be made from the arm, but not in a way that is evident, so it "
                "keeps its values when a subject is moved to another arm. If that is not meant, "
                f"write it in the formula in terms of {self.arm!r}."
            )
        return moved

    def _constant_in_an_arm(self, names: Iterable[Hashable]) -> Iterator[Hashable]:
        """Yield the columns that vary in some arm, and are constant in one too large for chance."""
        for name in names:
            codes = code_levels(variable(self.table, name))[0].reshape(self.y.shape)
            arms = [codes[self.arm_of == j] for j in np.flatnonzero(np.bincount(self.arm_of) > 2)]
            varying = [own for own in arms if np.ptp(own)]
            for flat in (own for own in arms if not np.ptp(own)):
                shares = ((1 + (x == flat[0, 0]).all(axis=1).sum()) / (1 + len(x)) for x in varying)
                if min(shares, default=1) ** len(flat) < 1e-4:
                    yield name

    def cells(self, flags: Flags) -> str:
        """Name the first few subjects and visits that are flagged."""
        subject, visit = np.nonzero(flags)
        return first_few(map("{} at {}".format, self.subjects[subject], self.visits[visit]))

    def require_known(self, names: Iterable[Hashable], purpose: str) -> None:
        """Refuse a column that lacks a value at some visit."""
        for name in names:
            lacking = variable(self.table, name).missing().reshape(self.y.shape)
            if lacking.any():
                raise DataError(
                    f"{purpose} needs {name!r} at every visit, even a missed one, but it is "
                    f"unknown for {self.cells(lacking)}.",
                    "Only a column that is constant within subjects, or within visits, is filled "
                    "in. Add rows with its values, or leave it out.",
                )

    def by_subject(self, name: Hashable, what: str) -> Ints:
        """Number the levels of a column that must be constant within each subject."""
        self.require_known([name], what)
        codes = code_levels(variable(self.table, name))[0].reshape(self.y.shape)
        if (varies := np.ptp(codes, axis=1) > 0).any():
            raise DataError(f"{what}, {name!r}, changes within {first_few(self.subjects[varies])}.")
        return codes[:, 0].astype(np.intp)


def _seen(table: pd.DataFrame, names: list[Any]) -> dict[Any, Any]:
    """Some columns as a recipe takes them: labels, or else arrays."""
    found = {name: variable(table, name) for name in names}
    return {name: each.values if each.levels is None else each for name, each in found.items()}


def schedule(
    formula: Formula, frame: pd.DataFrame, subject: Hashable, time: Hashable, arm: Hashable
) -> Schedule:
    """Add the rows of missed visits, and fill in the columns that the others settle."""
    left, right = (bind_terms(side, frame) for side in (formula.responses, formula.mean))
    if len(left.terms) != 1:
        raise ModelError(f"Imputation takes one response, not {left}.")
    if made := [*right.outside, *right.gaps]:
        raise DataError(f"Add {first_few(made)} to the table: missed visits need values.")
    y, ids = evaluate_response(left, frame), variable(frame, subject)
    axis, positions = read_times([variable(frame, time)])
    axis.require_order()
    require_few_visits(axis, "Imputation", "Round the times to visits.")
    has_id, has_time = ~ids.missing(), ~np.isnan(positions[:, 0])
    remedy = "Give them one, or drop them."
    refuse_rows(
        ~np.isnan(y) & ~(has_id & has_time),
        frame.index,
        "A response has no subject or visit",
        remedy,
    )
    # A subject who never came may have a single row, without a visit.
    frame, y, positions, has_time = frame[has_id], y[has_id], positions[has_id], has_time[has_id]
    who, subjects = number_in_order(ids[has_id])
    visit, visits = np.where(has_time, axis.visit_of(positions), -1), len(axis.visit_positions)
    cells = (who.astype(np.intp) * visits + visit)[has_time]
    if len(np.unique(cells)) < len(cells):
        prepare("_row ~ 1", frame.assign(_row=0.0), Roles(subject, time)).refuse_repeats()
    if len(unseen := np.setdiff1d(np.arange(visits), visit[~np.isnan(y)])):
        raise DataError(
            f"No response is observed at visit {first_few(axis.visits[v] for v in unseen)}.",
            "Leave that visit out, from a categorical's levels too.",
        )
    row_of = np.full(len(subjects) * visits, -1)
    row_of[cells] = np.flatnonzero(has_time)
    keys = (who, visit), np.divmod(np.arange(len(row_of)), visits)
    measured = set(left.columns) - set(right.columns)
    y, filled, guessed = np.append(y, np.nan)[row_of], {}, {}
    for name in frame.columns.drop_duplicates(keep=False):
        source, was_blank = (
            (row_of, None) if name in measured else _sources(frame, name, row_of, *keys)
        )
        filled[name] = frame[name].array.take(source, allow_fill=True)
        if was_blank is not None and (was_blank & (source >= 0) & ~np.isnan(y)).any():
            guessed[name] = was_blank
    table = pd.DataFrame(filled)
    table.attrs = frame.attrs
    response, y = str(left).strip("`"), y.reshape(-1, visits)
    found = Schedule(
        table, subject, arm, axis, subjects, pd.Index([]), row_of[:0], response, y, guessed, left
    )
    arm_of = found.by_subject(arm, "The arm")
    return replace(found, arms=code_levels(variable(table, arm))[1], arm_of=arm_of)


def _sources(
    frame: pd.DataFrame,
    name: Hashable,
    row_of: Ints,
    own: tuple[Ints, Ints],
    wanted: tuple[Ints, Ints],
) -> tuple[Ints, Flags | None]:
    """The row from which each cell takes a column's value, or −1; and the cells that had none."""
    try:
        codes = code_levels(variable(frame, name))[0]
    except DataError:  # Such a column is refused if a formula reads it.
        return row_of, None
    for key, of_cell in zip(own, wanted, strict=True):  # By subject, and then by visit.
        rows = np.flatnonzero((codes >= 0) & (key >= 0))
        example = np.full(of_cell.max() + 1, -1)
        example[key[rows]] = rows
        if (codes[example[key[rows]]] == codes[rows]).all():
            return example[of_cell], np.append(codes, -1)[row_of] < 0
    return row_of, None
