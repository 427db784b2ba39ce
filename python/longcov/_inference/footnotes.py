"""What a table of means says below its figures: what was held and averaged, and its scale."""

from __future__ import annotations

from collections.abc import Iterable, Sized
from typing import Any

import pandas as pd

from longcov._data.times import format_label
from longcov._inference.grid_variables import GridVariables
from longcov._inference.request import Request
from longcov._inference.scales import Scale
from longcov._links import IDENTITY, Link

_MOST_LISTED = 8


def grid_notes(
    grid: GridVariables, compared: list[str] | None, subjects: Sized | None
) -> list[str]:
    """Describe the variables that are not keys, but for those that cancel among the `compared`."""
    names = [name for name in [*grid.population.columns, *grid.made] if name not in grid.keys]
    if compared is not None:
        shared = set().union(*map(grid.interacting, compared))
        names = [name for name in names if name in shared or name in grid.recipes]
    held, averaged = [], []
    for name in (name for name in names if name not in grid.recipes):
        if name not in grid.named and subjects is not None:
            continue
        if name not in grid.values:
            if any(name in read for _, read in grid.terms):
                held.append(f"{name} = {_shown(grid, name, grid.at_mean[name])} (its mean)")
        elif len(values := grid.values[name]) == 1:
            held.append(f"{name} = {_shown(grid, name, values[0])}")
        else:
            is_all = len(values) == len(grid.levels.get(name, ()))
            some = (_shown(grid, name, each) for each in values)
            averaged.append(name if is_all else f"{name} ({_listed(some)})")
    how = "in proportion" if grid.weighting == "proportional" else "equally"
    lines = {
        "Held at {}.": held,
        f"Averaged {how} over {{}}.": averaged,
        "Averaged over the covariates of {} subjects.": []
        if subjects is None
        else [f"{len(subjects):,}"],
        "Moved with the columns that they were made from: {}.": list(grid.recipes),
    }
    return [form.format(_listed(items)) for form, items in lines.items() if items]


def scale_notes(
    request: Request, scale: Scale, responses: list[str], link: Link, slope: Any = None
) -> list[str]:
    """Describe the scale, unless it is simply that of the response, and any test of equivalence."""
    notes = []
    if slope is not None:
        notes.append(f"{'Factors per unit of' if scale.is_ratio else 'Slopes in'} {slope}.")
    linear = _listed(responses) if link is IDENTITY else f"the {link.name} scale"
    if scale.transform is None:
        notes += [f"On {linear}."] * (link is not IDENTITY)
    elif scale.is_ratio:
        notes.append(f"{scale.effect}s, tested on the log scale.".replace("-", " ").capitalize())
    elif scale.transform.link != "identity":
        tests = ", on which they are tested" * scale.is_back_transformed
        notes.append(f"Back-transformed from {linear}{tests}.")
    if request.alternative == "equivalence":
        low, high = equivalence_bounds(request.margin or 0, scale.is_back_transformed)
        level = request.attrs(scale)["level"]
        notes.append(f"Equivalence from {low:.4g} to {high:.4g}, with {100 * level:g}% limits.")
    return notes


def equivalence_bounds(margin: float, is_ratio: bool) -> list[float]:
    """Return both ends of the range that a margin stands for."""
    return sorted([margin, 1 / margin if is_ratio else -margin])


def _shown(grid: GridVariables, name: Any, value: Any) -> str:
    if (origin := grid.design.covariates.origins.get(name)) is not None:
        value = (origin + pd.Timedelta(days=value - 1)).round("s")
    return f"{value:.6g}" if isinstance(value, float) else format_label(value)


def _listed(items: Iterable[Any]) -> str:
    texts = [" ".join(str(each).splitlines()) for each in items]
    more = f" and {len(texts) - _MOST_LISTED} more" * (len(texts) > _MOST_LISTED)
    return ", ".join(texts[:_MOST_LISTED]) + more
