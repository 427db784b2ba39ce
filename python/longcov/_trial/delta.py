"""Shifts of the imputed values, for asking how far off the assumptions could be."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcov._data.times import format_label
from longcov._errors import ModelError, check_choice
from longcov._options import finite_number
from longcov._trial.events import Events
from longcov._trial.schedule import Schedule
from longcov._types import Floats


@dataclass(frozen=True)
class Delta:
    """An amount to add to imputed responses, after all filling and before the analysis.

    Parameters
    ----------
    size : dict
        A number for each arm. Other arms get 0.
    cells : {"missing", "after event"}, default "missing"
        Every imputed cell, or those from the subject's event on.
    step, lag : list of float, optional
        One number for each visit, for a delta that grows from the event on. At visit j, with k
        visits before the event, `size` multiplies the sum of ``step[h] * lag[h - k]`` over h from k
        to j, counted from 0. Either alone takes 1 for the other.
    """

    __module__ = "longcov"

    size: Mapping[Any, float]
    cells: str = "missing"
    step: Sequence[float] | None = None
    lag: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.size, "items"):
            raise ModelError(
                f"size must map arms to numbers, as {{'Active': 2}}, not {self.size!r}."
            )
        sizes = {arm: finite_number(f"size[{arm!r}]", each) for arm, each in self.size.items()}
        if len(set(map(format_label, sizes))) < len(self.size):
            raise ModelError("size names an arm twice.")
        object.__setattr__(self, "size", sizes)
        check_choice("cells", self.cells, ("missing", "after event"))
        for name in ("step", "lag"):
            if (given := getattr(self, name)) is not None:
                if np.ndim(given) != 1:
                    raise ModelError(f"{name} must list a number for each visit, not {given!r}.")
                object.__setattr__(
                    self, name, tuple(finite_number(f"Each {name}", x) for x in given)
                )


def shifts(delta: Delta, trial: Schedule, events: Events) -> Floats:
    """Return what a size of 1 adds in each arm that `delta` names: (arms, subjects, visits)."""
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
    return (trial.arm_of == arms[:, None])[..., None] * amounts
