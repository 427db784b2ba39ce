"""Share many responses of one table among jobs, so that the core refits as many as it can."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.formula.parse import Formula, read_formula
from longcov._data.formula.scope import Scope, caller_scope
from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._errors import DataError
from longcov._likelihood.problem import Options
from longcov._many.records import Record, Tabulator
from longcov._many.refits import Attempt, Refitter, attempt
from longcov._many.runner import Job
from longcov._types import Floats

_STAND_IN = "the response in turn"
_WORTH_A_BATCH = 4
# Responses that lack the same rows have a batch of their own only if there are this many.
_WORTH_THEIR_OWN = 50


@dataclass(frozen=True)
class Work:
    """The options that every job shares; its methods are the jobs."""

    options: Options
    optimizer: str
    tabulator: Tabulator

    def fit(self, make_panel: Callable[[], Panel]) -> Attempt:
        return attempt(make_panel, self.options, self.optimizer)

    def panels(self, makers: list[Any]) -> list[Record]:
        return [self.tabulator.one(self.fit(each)) for each in makers]

    def responses(
        self, refitter: Refitter, values: Floats, names: list[str], makers: list[Any] | None
    ) -> list[Record]:
        """Refit to each row of `values`. If they have gaps, `makers` give their own panels."""
        batch = refitter.run(values, derivatives=self.tabulator.ddf == "satterthwaite")
        return self.tabulator.many(
            batch, lambda j: self.fit(makers[j]) if makers else batch.estimate(j, [names[j]])
        )


@dataclass(frozen=True, eq=False)
class _Table:
    """All that a panel needs but its response."""

    formula: str
    frame: pd.DataFrame
    roles: Roles
    scope: Scope

    def panel(self, y: Floats, label: Any) -> Panel:
        try:
            panel = prepare(
                self.formula, self.frame.assign(**{_STAND_IN: y}), self.roles, self.scope
            )
        except DataError as error:
            raise DataError(str(error).replace(_STAND_IN, str(label))) from None
        return replace(panel, response_names=[str(label)], source=None)


class Batching:
    """The `jobs`, the `order` in which they fit the responses, and how many are `on_threads`.

    A response in `values` is NaN where it is missing; text says why one cannot be used.
    """

    def __init__(
        self,
        work: Work,
        formula: Formula,
        frame: pd.DataFrame,
        values: dict[Any, Floats | str],
        roles: Roles,
        refitting: Callable[..., Refitter],
    ) -> None:
        self._work = work
        self._refitting = partial(refitting, is_light=work.tabulator.takes_batches)
        self.order, self.jobs, self.on_threads = list[Any](), list[Job](), 0
        self._values = {label: y for label, y in values.items() if not isinstance(y, str)}
        self._done({x: work.tabulator.one(y) for x, y in values.items() if isinstance(y, str)})
        # Only the responses that something else reads need stay in the table.
        formulas = [formula, *map(read_formula, [*roles.formulas, *formula.parameters.values()])]
        named: set[Any] = {x for f in formulas for y in f.mentions[1] for x in (y.name, y.owner)}
        named |= {*roles.identifiers, *roles.times, *(each.name for each in roles.readers.values())}
        frame = frame.drop(columns=[name for name in values if name in frame and name not in named])
        text = formula.with_response(_STAND_IN)
        self._table = _Table(
            text, frame, roles, caller_scope([text, *roles.formulas], frame.columns)
        )

        shared: dict[bytes, list[Any]] = {}
        for label, y in self._values.items():
            shared.setdefault(np.packbits(np.isnan(y)).tobytes(), []).append(label)
        scattered = [x for each in shared.values() if len(each) < _WORTH_THEIR_OWN for x in each]
        taken = self._with_gaps(scattered) if len(shared) >= _WORTH_A_BATCH else set()
        for labels in shared.values():
            if not (labels := [each for each in labels if each not in taken]):
                continue
            try:
                self._alike(labels, self._table.panel(self._values[labels[0]], _STAND_IN))
            except DataError as error:
                causes = {x: str(error).replace(_STAND_IN, str(x)) for x in labels}
                if len(labels) == len(values):
                    raise DataError(causes[labels[0]]) from None
                self._done({label: work.tabulator.one(cause) for label, cause in causes.items()})

    def _done(self, records: dict[Any, Record]) -> None:
        self.order += records
        self.jobs += [partial(list, list(records.values()))] * bool(records)

    def _rows(self, labels: list[Any], panel: Panel) -> Floats:
        """The responses in the panel's order, less any offset."""
        block = np.array([self._values[x] for x in labels])[:, panel.table_rows]
        return block if panel.offset is None else block - panel.offset

    def _refit(
        self, refitter: Refitter, labels: list[Any], block: Floats, makers: Any = None
    ) -> None:
        self.order += labels
        self.on_threads += len(labels) * refitter.on_threads
        for at in (slice(each.start, each.stop) for each in refitter.batches(len(labels))):
            own = block[at], list(map(str, labels[at])), makers and makers[at]
            self.jobs.append(partial(self._work.responses, refitter, *own))

    def _alike(self, labels: list[Any], panel: Panel) -> None:
        """Plan responses that lack the same rows, and so share a panel."""
        block = self._rows(labels, panel)
        makers = (
            partial(replace, panel, y=y[:, None], response_names=[str(label)])
            for y, label in zip(block, labels, strict=True)
        )
        if len(labels) < _WORTH_A_BATCH:
            self.order += labels
            self.jobs.append(partial(self._work.panels, list(makers)))
            return
        # The first response that can be fitted is the start of the others.
        for count, (label, maker) in enumerate(zip(labels, makers, strict=True), 1):
            first = self._work.fit(maker)
            self._done({label: self._work.tabulator.one(first)})
            if not isinstance(first, str) and (first.is_interior or count >= _WORTH_A_BATCH):
                self._refit(self._refitting(first), labels[count:], block[count:])
                return

    def _with_gaps(self, labels: list[Any]) -> set[Any]:
        """Plan responses that lack different rows as refits of one panel; return those taken.

        That needs a model that learns nothing from which rows there are.
        """
        tabulator = self._work.tabulator
        if self._work.options.parts or not (
            labels and tabulator.takes_batches and tabulator.ddf in ("satterthwaite", "normal")
        ):
            return set()
        gaps = np.isnan([self._values[label] for label in labels])
        # The fullest responses, with their gaps filled, give the panel and a start.
        for j in np.argsort(gaps.sum(axis=1), kind="stable")[:_WORTH_A_BATCH]:
            y = self._values[labels[j]]
            if gaps[j].all():
                return set()
            filled = np.where(gaps[j] & ~gaps.all(axis=0), np.nanmean(y), y)
            first = self._work.fit(partial(self._table.panel, filled, labels[j]))
            if not isinstance(first, str) and first.is_interior:
                break
        if isinstance(first, str):
            return set()
        problem, refitter = first.problem, self._refitting(first, has_gaps=True)
        panel = problem.panel
        designs = filter(None, [panel.design, *(each.design for each in panel.readings.values())])
        if (
            not refitter.takes_gaps
            or problem.covariance.structure != problem.options.structure
            or any(x.reads_other_rows for each in designs for x in each.factors.values())
            or not problem.basis.kept.all()
            or len(panel.repeats)
            or panel.n_subjects < 2
        ):
            return set()
        block = self._rows(labels, panel)
        # One that lacks a whole subject has fewer of them to count.
        kept = np.logical_or.reduceat(~np.isnan(block), panel.starts[:-1], axis=1).all(axis=1)
        labels = [labels[j] for j in np.flatnonzero(kept)]
        makers = [partial(self._table.panel, self._values[label], label) for label in labels]
        self._refit(refitter, labels, block[kept], makers)
        return set(labels)
