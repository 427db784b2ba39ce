"""An imputed trial as tables."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from longcov._inference.transforms import read_transform
from longcov._trial.analysis import Study
from longcov._trial.delta import Delta, shifts
from longcov._types import Floats


def completed(study: Study, delta: Delta | None) -> pd.DataFrame:
    """Return the filled data, with each draw in turn if there are several."""
    shift, is_multiple = _shift(study, delta), study.inference == "multiple"
    filled = np.concatenate([*study.imputations()]) if is_multiple else study.whole()
    return _table(study, filled + shift, 1 if is_multiple else None)


def each_completed(study: Study, delta: Delta | None) -> Iterator[pd.DataFrame]:
    """Yield each draw's table. An analysis of ``log(y)`` reads y, so that is filled too."""
    trial, shift = study.trial, _shift(study, delta)
    transform, column = read_transform(trial.left)
    draws = (draw + shift for several in study.imputations() for draw in several)
    for number, draw in enumerate(draws, 1):
        table = _table(study, draw[None], number)
        if transform is not None and column not in (None, trial.response):
            values = transform.as_link().inverse(transform.sign * draw.ravel())
            known = table[column].to_numpy(float, na_value=np.nan)
            table[column] = np.where(trial.missing.ravel(), values, known)
        yield table


def _shift(study: Study, delta: Delta | None) -> Floats:
    added, sizes = shifts(delta, study.trial, study.events)
    return np.tensordot(sizes, added, 1)


def _table(study: Study, filled: Floats, first: int | None) -> pd.DataFrame:
    """Stack (draws, subjects, visits), numbered from `first`."""
    trial = study.trial
    table, read = trial.table.copy(), {trial.arm, *(study.estimate.problem.panel.source or ())}
    for name in trial.guessed.keys() - read:  # Such as a flag, whose blanks mean something.
        table[name] = table[name].mask(trial.guessed[name])
    table = table.iloc[np.tile(np.arange(trial.y.size), len(filled))].reset_index(drop=True)
    table[trial.response] = filled.ravel()
    marks = {"imputed": np.tile(trial.missing.ravel(), len(filled))}
    if first is not None:
        marks["imputation"] = np.arange(first, first + len(filled)).repeat(trial.y.size)
    for name, values in marks.items():
        while name in table:
            name += "_"
        table[name] = values
    return table
