"""Open a saved fit, without running any code that the file holds."""

from __future__ import annotations

import os
from typing import Any

from longcov._data.formula.scope import callers_names
from longcov._errors import DataError, ModelError, first_few, warn
from longcov._results.fit import Fit
from longcov._storage import archive, schema
from longcov._storage.estimate import Disagreement, decode_estimate
from longcov._storage.model import decode_model, from_version_1
from longcov._storage.table import decode_table
from longcov._storage.whole import file_name

_CHANGED = "If its formula calls a function of your own, define that as it was for the fit."


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Fit:
    """Open a fit that `Fit.save` wrote. It is not fitted again.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool, default False
        A formula of columns, arithmetic and known transforms opens as it is. Any other is Python
        code, and is run only if this is True. A function of your own that it calls is not in the
        file: define it before you load.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is damaged, too large or from a newer release, or needs trust.

    Warns
    -----
    UserWarning
        If the release that saved the fit misread its formula. It opens as it was fitted.
    """
    name = file_name(path)
    if not isinstance(trusted, bool):
        raise ModelError(f"trusted must be True or False, not {trusted!r}.")
    opening = f"Cannot load {name!r}. "
    try:
        document = archive.read(name)
        schema.check(document)
        model, table, cautions = document["model"], decode_table(document["table"]), list[str]()
        if document["version"] == 1:
            model, cautions = from_version_1(model)
        functions = _functions(model["functions"]) if trusted else None
        problem = decode_model(model, table, functions, document["estimate"])
        fit = Fit(decode_estimate(document["estimate"], problem))
    except (DataError, ModelError) as error:
        raise DataError(opening + error.cause, error.remedy) from error
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise DataError(f"{opening}{error.strerror}.") from error
    except MemoryError as error:
        raise DataError(f"{opening}It is too large for the memory that is free.") from error
    except Exception as error:  # zipfile, json, NumPy and pandas each have their own.
        why = str(error)[:200].rstrip(".") or type(error).__name__
        cause = f"It is damaged, or is not a saved fit: {why[0].lower()}{why[1:]}."
        remedy = _CHANGED if trusted and isinstance(error, Disagreement) else ""
        raise DataError(opening + cause, remedy) from error
    for caution in cautions:
        warn(caution)
    return fit


def _functions(names: list[str]) -> dict[str, Any]:
    visible = callers_names()
    if missing := [name for name in names if name not in visible]:
        raise DataError(
            f"Its formula uses {first_few(missing)}, which the file does not hold.",
            "Define or import that in Python as it was for the fit, and load again there.",
        )
    return {name: visible[name] for name in names}
