"""What a command delivers: text or JSON, and files. Plots avoid pyplot, so need no display."""

from __future__ import annotations

import json
import logging
import os
import re
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longcov import plot
from longcov._cli.arguments import UsageError
from longcov._data.times import format_label
from longcov._errors import DataError, first_few, import_extra, warn
from longcov._mean.curve import curve_of
from longcov._results.fit import Fit, plain
from longcov._storage.whole import file_name, obstacle, replacing
from longcov._trial.result import Imputation
from longcov.plot._curve import numeric_columns

# What a spreadsheet would compute. A plain number, such as the label -1, is only itself.
_FORMULA = re.compile(r"(?![+-]?(\d+\.?\d*|\.\d+)\Z)\s*[=+@-]")
_FORMATS = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Output:
    """What a command has to deliver."""

    text: str
    #: Why a fit did not converge, if one did not.
    failure: str = ""
    #: By the flag that may name a file, what writes it.
    files: Mapping[str, Callable[[str], object]] = field(default_factory=dict)


def check_targets(options: Namespace) -> None:
    """Refuse a file that could not be written or would replace another, before any fit."""
    given = {k: v for k, v in vars(options).items() if v is not None}
    if "plot" in given:
        _check_plot(given["plot"])
    for name in (given[flag] for flag in ("save", "completed") if flag in given):
        if cause := obstacle(file_name(name)):
            raise DataError(f"Cannot write {name!r}: {cause}.")
    if not given.get("completed", ".csv").lower().endswith(".csv"):
        raise UsageError("--completed writes CSV, so its name must end in .csv.")
    taken = {_place(given[k]): "the input" for k in ("file", "events", "pilot") if k in given}
    for flag in (each for each in ("save", "completed", "plot") if each in given):
        if (other := taken.setdefault(_place(given[flag]), f"--{flag}")) != f"--{flag}":
            raise UsageError(f"--{flag} would replace {other}, {given[flag]!r}. Name another file.")


def _place(name: str) -> object:
    """What two names of one file have in common, also where letter case does not count."""
    path = os.path.expanduser(name)
    if os.path.exists(path) and (status := os.stat(path)).st_ino:
        return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path.replace("\0", "")))


def as_json(value: Any) -> str:
    """Write strict JSON."""
    return json.dumps(value, indent=2, allow_nan=False, default=_as_scalar)


def _as_scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.number | np.bool_) else format_label(value)


def records(table: pd.DataFrame, unnamed: str = "term") -> list[dict[str, Any]]:
    """Return an object for each row, with its labels first. A label never hides a column."""
    names: list[str] = []
    for each in table.index.names:
        name = unnamed if each is None else str(each)
        while name in (*names, *table.columns):
            name += "_"
        names.append(name)
    return [plain(row) for row in table.rename_axis(names).reset_index().to_dict("records")]


def _shortest(number: float) -> str:
    """A missed visit makes a column of counts into floats, which need not show."""
    return str(number).removesuffix(".0")


def write_csv(table: pd.DataFrame, name: str) -> None:
    """Write a table in which every label stays text, also in a spreadsheet."""
    guarded: dict[str, None] = {}

    def guard(label: Any) -> Any:
        if not (isinstance(label, str) and _FORMULA.match(label)):
            return label
        guarded[label] = None
        return f"'{label}"

    table = table.copy()
    for column in (each for each in table if table[each].dtype.kind not in "biufmM"):
        codes, labels = pd.factorize(table[column])
        table[column] = pd.Series([*map(guard, labels), None], dtype=object).to_numpy()[codes]
    with replacing(name) as file:
        # With these line ends, a label that holds either character is quoted.
        table.rename(columns=guard).to_csv(
            file, index=False, lineterminator="\r\n", float_format=_shortest
        )
    if guarded:
        warn(
            f"In {name!r}, an apostrophe comes before {first_few(guarded)}, so that a spreadsheet "
            "reads each as text and not as a formula."
        )


def _check_plot(name: str) -> None:
    """Refuse a picture that could not be saved, before any time goes into a fit."""
    cause = obstacle(name)
    if not (name.lower().endswith(_FORMATS) or os.path.isdir(os.path.expanduser(name))):
        cause = f"its name must end in one of {', '.join(_FORMATS)}"
    if cause:
        raise DataError(f"Cannot write the plot {name!r}: {cause}.")
    # matplotlib logs to standard error while it builds its cache of fonts.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import_extra("matplotlib.figure", "plot")


def save_fit(fit: Fit, influence: pd.DataFrame | None, name: str) -> None:
    """Draw the plots that the fit's times allow, for each response, and any influence."""
    panel = fit._problem.panel
    on_line, paired = len(panel.axis.names) == 1, panel.sizes.max() > 1
    is_curve = bool(curve_of(fit._problem.model.parts) and numeric_columns(panel))
    allowed: dict[Any, bool] = {
        plot.curve: is_curve,
        plot.profiles: on_line and not is_curve,
        plot.variances: on_line,
        plot.correlations: on_line and paired,
        plot.variogram: panel.axis.ordered and paired,
        plot.regressogram: fit._problem.covariance.structure.reads == "history" and paired,
    }
    kinds = [kind for kind, applies in allowed.items() if applies] or [plot.diagnostics]
    jobs = [partial(kind, fit, response=each) for each in panel.response_names for kind in kinds]
    _save(jobs if influence is None else [*jobs, partial(plot.influence, influence)], name)


def save_comparison(fits: dict[str, Any], name: str) -> None:
    """Draw each fit's correlation against lag, for each response."""
    responses = next(iter(fits.values()))._problem.panel.response_names
    _save([partial(plot.lag_correlations, response=each, **fits) for each in responses], name)


def save_imputation(
    imputed: Imputation,
    effects: dict[str, pd.DataFrame],
    grids: dict[str, pd.DataFrame],
    name: str,
) -> None:
    """Draw the missing visits, the effects under each strategy, and each one's tipping point."""
    jobs = [partial(plot.missingness, imputed), partial(plot.forest, effects)]
    _save(jobs + [partial(_tipping_point, *each) for each in grids.items()], name)


def save_power(result: Any, name: str) -> None:
    """Draw power against size."""
    _save([partial(plot.power, result)], name)


def _tipping_point(strategy: str, grid: pd.DataFrame, ax: Any) -> None:
    plot.tipping_point(grid, ax=ax)
    ax.set_title(strategy, loc="right", parse_math=False)


def _save(jobs: Sequence[Callable[..., Any]], name: str) -> None:
    """Give each job an axes of one figure, and write that."""
    from matplotlib.figure import Figure

    columns, rows = min(len(jobs), 2), (len(jobs) + 1) // 2
    figure = Figure(figsize=(6.0 * columns, 4.5 * rows), layout="constrained")
    for k, draw in enumerate(jobs, 1):
        draw(ax=figure.add_subplot(rows, columns, k))
    try:
        figure.savefig(os.path.expanduser(name), format=name[-3:].lower(), dpi=130)
    except OSError as error:
        raise DataError(f"Cannot write the plot {name!r}: {error.strerror or error}.") from error
