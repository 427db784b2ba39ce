"""The files that --plot writes. They are drawn without pyplot, so they need no display."""

from __future__ import annotations

import logging
import os
from typing import Any

from longcov import plot
from longcov._errors import DataError, import_extra
from longcov._results.fit import Fit

_FORMATS = (".png", ".pdf", ".svg")


def check_path(name: str | None) -> None:
    """Refuse a picture that could not be saved, before any time goes into a fit."""
    if name is None:
        return
    path = os.path.expanduser(name)
    folder = os.path.dirname(path) or os.curdir
    faults = {
        "it is a folder": os.path.isdir(path),
        f"its name must end in one of {', '.join(_FORMATS)}": not name.lower().endswith(_FORMATS),
        "its folder does not exist": not os.path.isdir(folder),
        "permission is denied": not os.access(path if os.path.exists(path) else folder, os.W_OK),
    }
    for cause, applies in faults.items():
        if applies:
            raise DataError(f"Cannot write the plot {name!r}: {cause}.")
    # matplotlib logs to standard error while it builds its cache of fonts.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import_extra("matplotlib.figure", "plot")


def save_fit(name: str | None, fit: Fit) -> None:
    """Draw the plots that the fit's times allow, for each response."""
    if name is None:
        return
    panel = fit._problem.panel
    on_line, paired = len(panel.axis.names) == 1, panel.sizes.max() > 1
    allowed: dict[Any, bool] = {
        plot.profiles: on_line,
        plot.variances: on_line,
        plot.correlations: on_line and paired,
        plot.variogram: panel.axis.ordered and paired,
    }
    kinds = [kind for kind, applies in allowed.items() if applies] or [plot.diagnostics]
    jobs = [(kind, response) for response in panel.response_names for kind in kinds]
    figure, cells = _grid(len(jobs))
    for (kind, response), ax in zip(jobs, cells, strict=True):
        kind(fit, response=response, ax=ax)
    _save(figure, name)


def save_comparison(name: str | None, fits: dict[str, Any]) -> None:
    """Draw each fit's correlation against lag, for each response."""
    if name is None:
        return
    responses = next(iter(fits.values()))._problem.panel.response_names
    figure, cells = _grid(len(responses))
    for response, ax in zip(responses, cells, strict=True):
        plot.lag_correlations(response=response, ax=ax, **fits)
    _save(figure, name)


def _grid(count: int) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    columns, rows = min(count, 2), (count + 1) // 2
    figure = Figure(figsize=(6.0 * columns, 4.5 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _save(figure: Any, name: str) -> None:
    try:
        figure.savefig(os.path.expanduser(name), format=name[-3:].lower(), dpi=130)
    except OSError as error:
        raise DataError(f"Cannot write the plot {name!r}: {error.strerror or error}.") from error
