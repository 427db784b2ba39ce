"""Marginal means, and their pairwise differences."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.basis import Basis
from longcov._data.times import format_label
from longcov._errors import ModelError, check_choice, option, unknown
from longcov._inference.coefficients import Coefficients
from longcov._inference.multiplicity import ADJUSTMENTS, adjusted
from longcov._inference.reference_grid import ReferenceGrid
from longcov._inference.wald import (
    Question,
    in_basis,
    product_index,
    t_columns,
    t_table,
    warn_not_estimable,
)
from longcov._tables import text_index
from longcov._types import Floats, Ints

_MOST_NUMBERS = 200_000_000


@dataclass(frozen=True, eq=False)
class Means:
    """Asks a grid's questions of some coefficients, which are those of `basis`."""

    coefficients: Coefficients
    basis: Basis
    responses: list[str]
    grid: ReferenceGrid

    def marginal(self, question: Question) -> pd.DataFrame:
        """Tabulate the grid's means."""
        return self._table(self.grid.rows()[0], self.grid.labels, question)

    def pairwise(
        self, compared: list[str], reference: Any, adjust: str | None, question: Question
    ) -> pd.DataFrame:
        """Tabulate differences of the means over the grid's first keys, `compared`."""
        adjust, grid = str(adjust).lower(), self.grid
        adjust = "bonferroni" if adjust == "bon" else adjust  # SAS's name
        check_choice("adjustment", adjust, ADJUSTMENTS)
        cells = itertools.product(*(grid.labels[key] for key in compared))
        labels = [" ".join(map(format_label, cell)) for cell in cells]
        if len(labels) < 2:
            raise ModelError(f"{compared[0]!r} has a single level, so there is nothing to compare.")
        is_all = reference is None and adjust != "dunnett"
        count = math.prod(map(len, grid.labels.values())) * ((len(labels) - 1) / 2 if is_all else 1)
        if count * len(self.basis.kept) * len(self.responses) ** 2 > _MOST_NUMBERS:
            raise ModelError(
                f"There would be {count:,.0f} differences, which is too many for this mean.",
                "Choose some levels with at=, or one to compare with as "
                + option("reference")
                + ".",
            )
        earlier, later = _pairs(labels, reference, adjust, question.side)
        means = grid.rows(compared)[0]
        means = means.reshape(len(labels), -1, means.shape[1])
        rows = (means[later] - means[earlier]).reshape(-1, means.shape[2])
        names = [f"{labels[b]} - {labels[a]}" for a, b in zip(earlier, later, strict=True)]
        keys = {"contrast": text_index(names)}
        keys |= {key: labels for key, labels in grid.labels.items() if key not in compared}
        result = self._table(rows, keys, question, adjust)
        result.attrs = {"level": question.level, "margin": question.null}  # For a forest plot.
        return result

    def _table(
        self, rows: Floats, keys: Mapping[str, Any], question: Question, adjust: str = "none"
    ) -> pd.DataFrame:
        """Test rows like the grid's in each response. A family runs over the first key."""
        names, levels, weights = list(keys), list(keys.values()), rows[:, :-1]
        places = np.arange(len(self.responses) * len(rows))
        families = places.reshape(len(self.responses), len(levels[0]), -1).swapaxes(1, 2)
        if len(self.responses) > 1:
            names, levels = ["response", *names], [self.responses, *levels]
            weights = np.kron(np.eye(len(self.responses)), weights)
        index, (contrasts, estimable) = product_index(names, levels), in_basis(self.basis, weights)
        if not estimable.all():
            warn_not_estimable(index[~estimable])
        offsets = np.concatenate([rows[:, -1]] * len(self.responses))
        table = t_columns(self.coefficients, contrasts, estimable, question, offsets)
        for family in np.concatenate(families) if adjust != "none" else ():
            family = family[~np.isnan(table[family, 1])]
            table[family, -3:] = adjusted(
                table[family], contrasts[family], self.coefficients.covariance, adjust, question
            )
        return t_table(table, index)


def _pairs(labels: list[str], reference: Any, adjust: str, side: int) -> tuple[Ints, Ints]:
    """Return the level that each difference subtracts, and the one that it is taken from."""
    if adjust == "tukey" and (reference is not None or side):
        raise ModelError(
            "Tukey's adjustment is for two-sided tests of all pairs.",
            "Use " + option("adjust", "dunnett") + " against a reference, or else Holm's.",
        )
    places = np.arange(len(labels))
    if reference is None and adjust != "dunnett":
        earlier, later = np.less.outer(places, places).nonzero()
        return earlier, later
    cell = reference if isinstance(reference, list | tuple) else [reference]
    label = labels[0] if reference is None else " ".join(map(format_label, cell))
    if label not in labels:
        raise ModelError(unknown("reference", label, labels))
    others = np.delete(places, labels.index(label))
    return np.full(len(others), labels.index(label)), others
