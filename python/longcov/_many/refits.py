"""Fits whose failure is a result, not an exception."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from longcov._data.panel import Panel
from longcov._errors import DataError, ModelError
from longcov._estimation import lockstep
from longcov._estimation.estimate import Estimate
from longcov._estimation.maximise import maximise
from longcov._likelihood.problem import Options, pose
from longcov._types import Floats

#: An estimate, or why there is none.
Outcome: TypeAlias = Estimate | str

#: What one bad data set may raise without stopping the others.
FAULTS = (DataError, ModelError, np.linalg.LinAlgError)


def attempt(
    make_panel: Callable[[], Panel],
    options: Options,
    optimizer: str = "auto",
    near: Floats | None = None,
) -> Outcome:
    """Prepare and fit one data set."""
    try:
        return maximise(pose(make_panel(), options), optimizer, near)
    except FAULTS as error:
        return str(error)


def attempt_responses(
    panel: Panel, options: Options, optimizer: str, responses: Floats, names: list[str]
) -> list[Outcome]:
    """Fit each row of `responses`, which are in the panel's order, as its one response."""

    def alone(j: int) -> Outcome:
        own = partial(replace, panel, y=responses[j, :, None], response_names=[names[j]])
        return attempt(own, options, optimizer)

    first, rest = alone(0), range(1, len(names))
    if isinstance(first, str) or optimizer != "auto" or not rest or not lockstep.suits(first):
        return [first, *map(alone, rest)]
    together = lockstep.maximise_together(first, responses[1:])
    return [first, *(each or alone(j) for j, each in zip(rest, together, strict=True))]


def responses_per_job(panel: Panel) -> int:
    """How many responses' engines may be held at once."""
    return int(np.clip(4e6 // (panel.x.size + panel.n_rows), 1, 64))
