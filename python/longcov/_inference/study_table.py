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
    is_slope = grid.slope is not None
    own = means.marginal(
        Request(request.level, scale=request.scale, effect=request.effect if is_slope else None)
    )
    control = int(comparisons.pairs(labels, reference, request).places[0, 1])
    shape = (len(means.responses), -1, grid.size // len(labels))

    def number(value: float) -> str:
        text = f"{value:.{decimals}f}".replace("nan", _NOT_ESTIMABLE).replace("inf", "Inf")
        return text.removeprefix("-") if abs(value) < 1 and not float(text) else text

    def cells(table: pd.DataFrame, form: str, *columns: str) -> Any:
        texts = [
            form.format(*map(number, row)) if not np.isnan(row).all() else _NOT_ESTIMABLE
            for row in table[list(columns)].to_numpy()
        ]
        return np.array(texts, dtype=object).reshape(shape)

    attrs, effect = effects.attrs, effects.attrs.get("effect") or "difference"
    adjust = adjustment_name(request.adjust)
    side = {"two-sided": None, "equivalence": "equivalence"}.get(request.alternative, "one-sided")
    margin = None if request.margin is None else f"margin {request.margin:g}"
    details = ", ".join(filter(None, [side, margin, adjust * ("adjust" in attrs)]))
    against = (
        f"{effect.replace('-', ' ').capitalize()} {'from' if effect == 'difference' else 'to'}"
    )
    of_effects = {
        f"{against} {labels[control]} (SE)": cells(effects, "{} ({})", "estimate", "se"),
        f"{100 * attrs['level']:g}% CI": cells(effects, "({}, {})", "lower", "upper"),
        f"p-value ({details})" if details else "p-value": np.reshape(
            [*map(_p, effects["p"])], shape
        ),
    }
    counts = _subjects(grid).astype(str).astype(object).reshape(shape[1:])
    lines = {
        "Subjects": np.array([counts] * shape[0]),
        f"{_kind(means, request)} (SE)": cells(own, "{} ({})", "estimate", "se"),
        **{
            name: np.insert(x.astype(object), control, "", axis=1) for name, x in of_effects.items()
        },
    }
    keys = [("response", list(means.responses))] * (shape[0] > 1)
    keys += [
        (key, [*map(format_label, x)]) for key, x in grid.labels.items() if key not in compared
    ]
    index = product_index([*(key for key, _ in keys), None], [*(x for _, x in keys), list(lines)])
    # From (lines, responses, arms, blocks) to a row for each response, block and line.
    texts = np.array(list(lines.values())).transpose(1, 3, 0, 2).reshape(-1, len(labels))
    table = pd.DataFrame(texts, index, labels)
    notes = dict.fromkeys(
        x for each in (own, effects) for x in each.attrs.get("note", "").splitlines()
    )
    abridged = {*grid_notes(grid, compared, None)} - {*grid_notes(grid, None, means.subjects)}
    table.attrs["note"] = "\n".join(line for line in notes if line not in abridged)
    return table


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
