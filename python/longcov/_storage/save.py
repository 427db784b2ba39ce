"""Write a fit: the call that made it, its table's columns, and the estimate that was reached."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

import longcov
from longcov._data.panel import Panel
from longcov._errors import ModelError
from longcov._estimation.estimate import Estimate
from longcov._storage import archive
from longcov._storage.estimate import decode_estimate, encode_estimate
from longcov._storage.model import decode_model, encode_model, least_version
from longcov._storage.table import decode_table, encode_table
from longcov._storage.whole import file_name


def save(fit: Estimate, results: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the file, once it is certain that loading it gives this fit back.

    `results` are the main numbers, for a reader without longcov.
    """
    name, panel = file_name(path), fit.problem.all_rows("Saving a fit")
    if panel.source is None or panel.source_index is None:
        raise ModelError(
            "This fit cannot be saved: its rows are not those of a table.",
            "Fit the table with longcov.fit.",
        )
    model, functions = encode_model(fit.problem)
    columns = {
        name: each.series().astype("boolean") if each.holds_flags else each.series()
        for name, each in panel.source.items()
    }
    table, estimate = encode_table(columns, panel.source_index), encode_estimate(fit)
    try:
        again = decode_estimate(
            estimate, decode_model(model, decode_table(table), functions, estimate)
        )
        _require_same_rows(again.problem.panel, panel)
    except ValueError as error:
        why = str(error).rstrip(".")
        raise ModelError(
            f"This fit cannot be saved: its table does not give it back ({why}).",
            "If the table has changed, fit it again. If the formula takes data from outside the "
            "table, add those as columns.",
        ) from error
    parts = {"results": results, "model": model, "table": table, "estimate": estimate}
    archive.write(
        name, {"version": least_version(model), "written_by": longcov.__version__, **parts}
    )


def _require_same_rows(one: Panel, other: Panel) -> None:
    """A fit shares its columns with the caller, who may have changed them since."""
    for name in ("used", "order", "starts", "time", "x", "y"):
        if not np.array_equal(getattr(one, name), getattr(other, name)):
            raise ValueError("its rows are not those that were fitted")
