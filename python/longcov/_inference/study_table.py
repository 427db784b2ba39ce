"""The table of a study report: each arm's subjects and mean, and each comparison, as text."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.times import format_label
from longcov._inference import comparisons
from longcov._inference.footnotes import grid_notes
from longcov._inference.grid_variables import GridVariables
from longcov._inference.means import Means
from longcov._inference.multiplicity import adjustment_name
from longcov._inference.request import Request
from longcov._inference.wald import product_index
from longcov._links import IDENTITY
from longcov._types import Ints

_NOT_ESTIMABLE = "NE"


def study_table(
    means: Means, compared: list[str], reference: Any, request: Request, decimals: int
) -> pd.DataFrame:
    """Return a column for each arm, and a block of rows for each value of the other keys."""
    grid = means.grid
    labels = comparisons.cell_labels({key: grid.labels[key] for key in compared})
    reference = labels[:1] if reference is None else reference
    effects = means.pairwise(compared, reference, request)
    control = int(comparisons.pairs(labels, reference, request).places[0, 1])
    effect = None if grid.slope is None else request.effect
    own = means.marginal(Request(request.level, scale=request.scale, effect=effect))

    # Each line's texts are (responses, arms, blocks).
    shape = (len(means.responses), -1, grid.size // len(labels))
    lines = {
        "Subjects": [str(count) for count in _subjects(grid)] * shape[0],
        f"{_kind(means, request)} (SE)": _texts(own[["estimate", "se"]], "{} ({})", decimals),
    }
    cells = [np.array(texts, object).reshape(shape) for texts in lines.values()]
    comparing = _comparing(effects, request, labels[control], decimals)
    for texts in comparing.values():
        cells.append(np.insert(np.array(texts, object).reshape(shape), control, "", axis=1))

    keys = [("response", list(means.responses))] * (shape[0] > 1)
    keys += [(k, [*map(format_label, x)]) for k, x in grid.labels.items() if k not in compared]
    index = product_index(*zip(*keys, (None, [*lines, *comparing]), strict=True))
    rows = np.array(cells).transpose(1, 3, 0, 2).reshape(-1, len(labels))
    table = pd.DataFrame(rows, index, labels)
    notes = (line for each in (own, effects) for line in each.attrs.get("note", "").splitlines())
    abridged = {*grid_notes(grid, compared, None)} - {*grid_notes(grid, None, means.subjects)}
    kept = [line for line in dict.fromkeys(notes) if line not in abridged]
    table.attrs["note"] = "\n".join(kept + _family(request, [str(name) for name, _ in keys]))
    return table


def _comparing(
    effects: pd.DataFrame, request: Request, control: str, decimals: int
) -> dict[str, list[str]]:
    """The lines of the comparisons, by their names."""
    names = {"ratio": "Ratio to", "odds-ratio": "Odds ratio to"}
    against = names.get(effects.attrs.get("effect", ""), "Difference from")
    details = [
        {"two-sided": "", "equivalence": "equivalence"}.get(request.alternative, "one-sided"),
        "" if request.margin is None else f"margin {request.margin:g}",
        "" if request.adjust == "none" else adjustment_name(request.adjust),
    ]
    test, level = ", ".join(filter(None, details)), 100 * effects.attrs["level"]
    return {
        f"{against} {control} (SE)": _texts(effects[["estimate", "se"]], "{} ({})", decimals),
        f"{level:g}% CI": _texts(effects[["lower", "upper"]], "({}, {})", decimals),
        f"p-value ({test})" if test else "p-value": list(map(_p, effects["p"])),
    }


def _family(request: Request, keys: list[str]) -> list[str]:
    """Say what an adjustment is over, which its name does not."""
    if request.adjust == "none":
        return []
    is_whole = request.adjust_over == "all" or not keys
    family = "all the comparisons" if is_whole else f"the comparisons at each {' and '.join(keys)}"
    return [f"Limits and p-values are adjusted for {family}."]


def _texts(table: pd.DataFrame, form: str, decimals: int) -> list[str]:
    def number(value: float) -> str:
        text = f"{value:.{decimals}f}".replace("nan", _NOT_ESTIMABLE).replace("inf", "Inf")
        return text.removeprefix("-") if abs(value) < 1 and not float(text) else text

    rows = table.to_numpy()
    return [_NOT_ESTIMABLE if np.isnan(x).all() else form.format(*map(number, x)) for x in rows]


def _kind(means: Means, request: Request) -> str:
    if means.grid.slope is not None:
        return "Slope" if request.effect in (None, "difference") else "Factor per unit"
    of_logs = all(each and each.effect == "ratio" for each in means.responses.values())
    if request.scale == "response" and of_logs and means.link is IDENTITY:
        return "Geometric mean"
    return "LS mean" if means.subjects is None else "Mean"


def _p(p: float) -> str:
    if math.isnan(p):
        return _NOT_ESTIMABLE
    return "<0.0001" if p < 1e-4 else ">0.9999" if p > 0.9999 else f"{p:.4f}"


def _subjects(grid: GridVariables) -> Ints:
    """Count the subjects with a response in each cell of the keys, and at the visit held.

    A covariate that is held, or is at values that nobody has, leaves out nobody.
    """
    population, shape = grid.population, [len(each) for each in grid.labels.values()]
    counted, places = np.ones(len(population.subject), dtype=bool), {}
    for name in grid.named:
        codes, is_time = grid.observed(name), name in grid.design.covariates.times
        is_seen = len(np.unique(codes[codes >= 0])) == len(grid.values[name])
        if name in grid.levels or (is_seen and (is_time or population.has_levels(name))):
            counted, places[name] = counted & (codes >= 0), codes
    own = [size if key in places else 1 for key, size in zip(grid.keys, shape, strict=True)]
    each = [places.get(key, 0 * population.subject)[counted] for key in grid.keys]
    pairs = np.unique(
        population.subject[counted] * math.prod(own) + np.ravel_multi_index(each, own)
    )
    counts = np.bincount(pairs % math.prod(own), minlength=math.prod(own))
    return np.broadcast_to(counts.reshape(own), shape).ravel()
