"""The subjects who attended every visit, and the record of those left out."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcov._covariance.visits import require_shared_visits
from longcov._data.basis import data_factor, independent_columns
from longcov._data.formula.parse import read_formula
from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.readers import Reader
from longcov._data.roles import Roles
from longcov._data.sites import Sites
from longcov._data.table import as_frame, column
from longcov._errors import DataError, ModelError, first_few, warn
from longcov._inference.test_result import TestResult
from longcov._inference.wald import term_table
from longcov._types import Ints

USE_FIT = "longcov.fit uses every row, whichever visits were missed."
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Complete:
    """A panel in which every subject has one row at each of `visits`."""

    #: The public function, for messages.
    purpose: str
    panel: Panel
    #: The visits of the panel's axis that anybody attended.
    visits: Ints
    n_left_out: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of subjects, visits and responses."""
        return self.panel.n_subjects, len(self.visits), self.panel.y.shape[1]

    @property
    def labels(self) -> list[str]:
        """The labels of `visits`."""
        return [self.panel.axis.visits[visit] for visit in self.visits]

    @property
    def left_out(self) -> str:
        """A statement of the subjects left out; empty if there are none."""
        if not self.n_left_out:
            return ""
        return (
            f"{self.purpose} left out {self.n_left_out:,} of "
            f"{self.n_left_out + self.panel.n_subjects:,} subjects, who lack a complete row at "
            f"one or more of the {len(self.visits)} visits. {USE_FIT}"
        )

    def too_few(self, needed: int, remedy: str) -> DataError:
        """Return the error for fewer subjects than `needed`."""
        return DataError(
            f"Too few subjects: {self.purpose} needs at least {needed} with every visit for this "
            f"model, and has {self.panel.n_subjects}. {remedy} {self.left_out}".strip()
        )

    def table(self, rows: dict[str, dict[str, float]], *notes: str, **more: Any) -> pd.DataFrame:
        """Finish a table of terms. `more` must be plain values: pandas compares and saves attrs."""
        table = term_table(rows)
        if empty := [name for name, row in rows.items() if not row]:
            cause = "The complete subjects leave an empty cell or collinear columns."
            notes += (f"Not estimable, and so NaN: {first_few(empty)}. {cause}",)
            warn(notes[-1])
        table.attrs = more | self._counts | {"note": self._note(*notes)}
        self.warn()
        return table

    def noted(self, result: TestResult) -> TestResult:
        """Add the subjects left out to a test's details and note."""
        return replace(result, details=result.details | self._counts, note=self._note(result.note))

    def warn(self) -> None:
        """Warn of the subjects left out."""
        if self.n_left_out:
            warn(self.left_out)

    @property
    def _counts(self) -> dict[str, int]:
        return {"n_subjects": self.panel.n_subjects, "n_left_out": self.n_left_out}

    def _note(self, *notes: str) -> str:
        declared = self.panel.axis.visits
        empty = [declared[visit] for visit in np.setdiff1d(np.arange(len(declared)), self.visits)]
        unattended = f"Nobody attended {first_few(empty)}, so the test does without." * bool(empty)
        return " ".join(note for note in (*notes, self.left_out, unattended) if note)


def complete_subjects(
    purpose: str,
    formula: str,
    data: Any,
    subject: Hashable,
    time: Hashable,
    *,
    varying: Reader | None = None,
    least_visits: int = 2,
) -> Complete:
    """Check a table, and keep its complete subjects. `varying` reads the terms that may change."""
    frame, roles = as_frame(data), Roles(subject, time, covariates=(varying,) if varying else ())
    whole = prepare(formula, frame, roles)
    if len(whole.axis.names) > 1:
        raise ModelError(f"{purpose} takes one time column, not {first_few(whole.axis.names)}.")
    whole.refuse_repeats("Average any true replicates first.")
    _refuse_within_terms(whole, purpose)
    require_shared_visits(whole, purpose, "Round the times to visits, or use longcov.fit.")
    visits = np.flatnonzero(np.bincount(whole.visit))
    if len(visits) < least_visits:
        raise DataError(
            f"{purpose} needs at least {least_visits} visits, but {whole.axis.names[0]!r} has "
            f"rows only at {first_few(whole.axis.visits[visit] for visit in visits)}."
        )
    rows = whole.rows_of(_with_every_visit(whole, visits, purpose))

    panel, explicit = whole, _with_intercept(whole, formula)
    if len(rows) < whole.n_rows or explicit != formula:
        # Levels, centres and knots must come from the subjects who remain.
        kept = frame.iloc[whole.table_rows[rows]]
        panel = prepare(explicit, kept, roles)
        panel = replace(
            panel,
            sites=Sites(whole.axis, whole.time[rows], panel.sites.columns, panel.sites.labels),
        )
    return Complete(purpose, panel, visits, column(frame, subject).nunique() - panel.n_subjects)


def _with_every_visit(panel: Panel, visits: Ints, purpose: str) -> Ints:
    subjects = np.flatnonzero(panel.sizes == len(visits))
    if not len(subjects):
        counts = np.bincount(panel.visit)
        rarest = visits[np.argsort(counts[visits], kind="stable")]
        raise DataError(
            f"{purpose} needs subjects with all {len(visits)} visits, and none of the "
            f"{panel.n_subjects:,} has them. Leave out the least attended visits: "
            f"{first_few(f'{panel.axis.visits[v]} with {counts[v]}' for v in rarest)}. {USE_FIT}"
        )
    return subjects


def _refuse_within_terms(panel: Panel, purpose: str) -> None:
    assert panel.design is not None
    time, later = panel.axis.names[0], np.flatnonzero(panel.follows)
    for term, _, at in panel.design.coded:
        values = panel.x[:, at]
        steps = np.abs(values[later] - values[later - 1])
        changes = later[(steps > _ROUNDING * np.abs(values).max(axis=0)).any(axis=1)]
        if not len(changes):
            continue
        subjects = panel.subjects[np.unique(panel.subject_of_row[changes])]
        if time in panel.design.columns_of(term):
            remedy = f"Leave {time!r} out of the formula: the test crosses it with every term."
        else:
            remedy = "Give it to covariate_tests as covariate=, or use longcov.fit."
        raise ModelError(
            f"The term {term.name!r} varies within subjects ({first_few(subjects)}), but the "
            f"formula of {purpose} holds between-subject terms only. {remedy}"
        )


def _with_intercept(panel: Panel, formula: str) -> str:
    """Spell out the intercept, whose change over the visits is the effect of time."""
    if "Intercept" in panel.column_names:
        return formula
    between = panel.x[panel.starts[:-1]]
    if independent_columns(data_factor(between, np.ones((len(between), 1))))[0][-1]:
        raise ModelError(
            f"The formula {formula!r} has no intercept, which the test needs to give each visit a "
            "mean. Remove the '0' or '- 1'; without groups, write 'y ~ 1'."
        )
    return read_formula(formula).plus("1")
