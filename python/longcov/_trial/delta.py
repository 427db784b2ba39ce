"""Shifts of the imputed values, for asking how far off the assumptions could be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from longcov._data.times import format_label
from longcov._errors import DataError, ModelError, check_choice, first_few
from longcov._options import finite_number
from longcov._trial.events import Events
from longcov._trial.schedule import Schedule
from longcov._types import Floats


@dataclass(frozen=True)
class Delta:
    """An amount to add to imputed responses, after all filling and before the analysis.

    Parameters
    ----------
    size : dict, optional
        A number for each arm. Other arms get 0.
    cells : {"missing", "after event"}, default "missing"
        Every imputed cell, or those from the subject's event on.
    step, lag : list of float, optional
        One number for each visit, for a delta that grows from the event on. At visit j, with k
        visits before the event, `size` multiplies the sum of ``step[h] * lag[h - k]`` over h from k
        to j, counted from 0. Either alone takes 1 for the other.
    subjects : pandas.Series or dict, optional
        A size for each subject, by their label, which is added to their arm's. Others get 0.
    """

    __module__ = "longcov"

    size: Mapping[Any, float] = field(default_factory=dict)
    cells: str = "missing"
    step: Sequence[float] | None = None
    lag: Sequence[float] | None = None
    subjects: Mapping[Any, float] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _sizes("size", self.size, "arms", "{'Active': 2}"))
        if self.subjects is not None:
            own = _sizes("subjects", self.subjects, "their labels", "a Series or {'S001': 2}")
            object.__setattr__(self, "subjects", own)
        check_choice("cells", self.cells, ("missing", "after event"))
        for name in ("step", "lag"):
            if (given := getattr(self, name)) is not None:
                if np.ndim(given) != 1:
                    raise ModelError(f"{name} must list a number for each visit, not {given!r}.")
                object.__setattr__(
                    self, name, tuple(finite_number(f"Each {name}", x) for x in given)
                )


def _sizes(name: str, given: Any, keys: str, example: str) -> dict[Any, float]:
    if not hasattr(given, "items"):
        raise ModelError(f"{name} must map {keys} to numbers, as {example}, not {given!r}.")
    sizes = {key: finite_number(f"{name}[{key!r}]", each) for key, each in given.items()}
    if len(set(map(format_label, sizes))) < len(given):
        raise ModelError(f"{name} names {'an arm' if name == 'size' else 'a subject'} twice.")
    return sizes


def shifts(delta: Delta | None, trial: Schedule, events: Events) -> tuple[Floats, list[float]]:
    """Return what a size of 1 adds, (parts, subjects, visits), and each part's size.

    The parts are the arms that `delta` names, and then its subjects.
    """
    delta = Delta() if delta is None else delta
    if not isinstance(delta, Delta):
        raise ModelError(f"delta must be a Delta, such as Delta({{'Active': 2}}), not {delta!r}.")
    visits, amounts = trial.y.shape[1], 1.0 * trial.missing
    is_growing = delta.step is not None or delta.lag is not None
    if (is_growing or delta.cells == "after event") and not events.after.any():
        raise ModelError("This delta applies from an event on, but no subject has one.")
    if delta.cells == "after event":
        amounts *= events.after
    if is_growing:
        step, lag = (np.ones(visits) if x is None else np.array(x) for x in (delta.step, delta.lag))
        if len(step) != visits or len(lag) != visits:
            raise ModelError(f"step and lag need a number for each of the {visits} visits.")
        since = (np.arange(visits) - events.before[:, None]).clip(0)
        amounts *= (step * lag[since] * events.after).cumsum(axis=1)
    arms = np.array([trial.arm_number(arm) for arm in delta.size], dtype=int)
    parts, sizes = trial.arm_of == arms[:, None], list(delta.size.values())
    if delta.subjects is not None:
        own = {format_label(label): size for label, size in delta.subjects.items()}
        by_subject = [own.pop(format_label(label), 0.0) for label in trial.subjects]
        if own:
            raise DataError(
                f"The delta names subjects who are not in the trial: {first_few(own)}.",
                f"Index it by {trial.subject!r}.",
            )
        parts, sizes = np.vstack([parts, by_subject]), [*sizes, 1.0]
    return parts[..., None] * amounts, sizes
