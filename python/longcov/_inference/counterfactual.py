"""G-computation: predict every subject at each level, and average."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.levels import code_levels, match_levels
from longcov._data.panel import Panel
from longcov._data.table import complete_rows
from longcov._errors import first_few, warn
from longcov._inference.reference_grid import Mix, ReferenceGrid
from longcov._inference.scales import to_link, to_response, values_of
from longcov._links import Link
from longcov._types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Subjects:
    """The covariates that are each subject's own: one row of them, unless some change."""

    table: dict[str, Any]
    owner: Ints

    @classmethod
    def of(cls, panel: Panel, grid: ReferenceGrid) -> Subjects:
        """Take the fit's rows, and those of the subjects who have no response."""
        names = [n for n in panel.covariates if n not in grid.named and n not in grid.recipes]
        if panel.source is None or panel.used.all():
            table = {name: panel.covariates[name] for name in names}
            owner = panel.subject_of_row
        else:
            table, owner = _with_unfitted(panel, grid, names)
        firsts = np.unique(owner, return_index=True)[1]
        each = (getattr(values, "values", values) for values in table.values())
        if all((values == values[firsts][owner]).all() for values in each):
            table, owner = {name: values[firsts] for name, values in table.items()}, owner[firsts]
        return cls(table, owner)

    def __len__(self) -> int:
        return int(self.owner.max()) + 1

    def means(self, grid: ReferenceGrid, beta: Floats, link: Link, mix: Mix) -> Floats:
        """Return each mean's row, which has an error for each subject's part in the average.

        They are averaged on the response's side of the link, and come back to the linear one.
        """
        n, total, first = len(self), np.zeros(()), 0
        shares, predicted = 1 / np.bincount(self.owner)[self.owner], []
        for rows in grid.each_row(self.table, len(self.owner), mix):
            rows = to_response(rows, beta, link).mean(axis=2)
            total = total + np.tensordot(shares[first : (first := first + len(rows))], rows, 1)
            predicted.append(values_of(rows, beta))
        own = np.array([np.bincount(self.owner, shares * x) for x in np.concatenate(predicted).T])
        errors = (own - own.mean(axis=1, keepdims=True)) / np.sqrt(n * max(n - 1, 1))
        return to_link(np.hstack([total / n, errors]), beta, link)


def _with_unfitted(
    panel: Panel, grid: ReferenceGrid, names: list[str]
) -> tuple[dict[str, Any], Ints]:
    source, covariates = panel.source or {}, grid.design.covariates
    ids = [source[name] for name in panel.roles.identifiers]
    owner = np.zeros(len(panel.used), dtype=int)
    for codes, labels in map(code_levels, ids):
        owner = pd.factorize(owner * (len(labels) + 1) + codes)[0]
    # A subject who never came has no visit, but one without an arm was never in the trial.
    needed = [source[n] for n in panel.covariates if n in names or n not in covariates.times]
    others = complete_rows([*ids, *needed], len(owner)) & ~np.isin(owner, owner[panel.used])

    def table(rows: Flags) -> dict[str, Any]:
        return {name: covariates.conform(source[name][rows]) for name in names}

    kept = others.copy()
    for name in (name for name in names if name in covariates.levels):
        kept &= match_levels(name, source[name], covariates.levels[name], strict=False) >= 0
    if kept.any():
        each = grid.each_row(table(kept), int(kept.sum()), (1, 0))
        kept[kept] = np.concatenate([np.isfinite(rows).all(axis=(1, 2, 3)) for rows in each])
    if (lost := others & ~np.isin(owner, owner[kept])).any():
        warn(
            f"The average leaves out subject {first_few(ids[-1][lost].series().unique())}: they "
            "have no response, and the fit cannot predict at their covariates."
        )
    return table(kept | panel.used), pd.factorize(owner[kept | panel.used])[0]
