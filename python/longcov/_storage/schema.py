"""The type of every entry that loading reads, so that damage shows at once and by its place."""

from __future__ import annotations

from typing import Any

import numpy as np

# A type stands for itself, a tuple for any of its members, [shape] for a list, {str: shape} for an
# object with any keys, and any other dict for an object with at least those keys. Labels and
# columns are checked as they are decoded.
_NONE, _LABEL, _ARRAY = type(None), object, np.ndarray
_NUMBER = (int, float)
_EFFECTS = (str, {"diagonal": str}, _NONE)
_DOCUMENT = {
    "model": {
        "formula": str,
        "cov": str,
        **dict.fromkeys(("subject", "group", "weights", "cluster"), _LABEL),
        "time": list,
        "random": _EFFECTS,
        "cluster_random": _EFFECTS,
        "method": str,
        "fixed": {str: _NUMBER},
        "start": {str: _NUMBER},
        "ddf": (str, _NONE),
        "vcov": (str, _NONE),
        "constants": {str: {"value": (*_NUMBER, bool, str, list), "is_array": bool}},
        "functions": [str],
        "array_names": ({"responses": [str], "columns": [str], "effects": {str: [str]}}, _NONE),
    },
    "table": {"index": dict, "index_names": list, "columns": [{"name": _LABEL}]},
    "estimate": {
        "llf": (*_NUMBER, _NONE),
        "coefficients": _ARRAY,
        "fitted_for_variance": (_ARRAY, _NONE),
        "theta": {
            **dict.fromkeys(("names", "scales", "boundary", "kink", "unidentified"), [str]),  # noqa: RUF024
            "values": _ARRAY,
            "bases": {str: _ARRAY},
            "root": (_ARRAY, _NONE),
            "flat": (_ARRAY, _NONE),
            "n_identified": int,
        },
        "nearly_singular": bool,
        "optimization": {
            **dict.fromkeys(("status", "message", "method"), str),
            "iterations": int,
            "evaluations": int,
            "gradient_norm": (*_NUMBER, _NONE),
        },
        "passed_over": [{"cov": str, "reason": str}],
    },
}


# Entries that only some fits have.
_OPTIONAL: dict[str, dict[str, Any]] = {
    "model": {"family": {"name": str, "link": str}, "parameters": [{"name": str, "formula": str}]},
    "estimate": {
        "linearised_at": ({"coefficients": _ARRAY, "effects": _ARRAY}, _NONE),
        "constants": {str: _NUMBER},
    },
}


def check(document: dict[str, Any]) -> None:
    """Raise a ValueError that names the first entry that is missing or of another type."""
    place = _fault(document, _DOCUMENT, "fit")
    for part, shapes in () if place else _OPTIONAL.items():
        given = {key: shape for key, shape in shapes.items() if key in document[part]}
        place = place or _fault(document[part], given, f"fit.{part}")
    if place:
        raise ValueError(f"{place[:100]} is missing, or of the wrong type")


def _fault(value: Any, shape: Any, place: str) -> str | None:
    if isinstance(shape, tuple):
        return place if all(_fault(value, each, place) for each in shape) else None
    if isinstance(shape, type):
        is_right = shape is object or type(value) is shape
        return None if is_right and (shape is not _ARRAY or value.dtype == float) else place
    if type(value) is not type(shape):
        return place
    if isinstance(shape, list):
        parts = [(each, shape[0], f"{place}[{j}]") for j, each in enumerate(value)]
    elif str in shape:
        parts = [(each, shape[str], f"{place}.{key}") for key, each in value.items()]
    elif missing := [key for key in shape if key not in value]:
        return f"{place}.{missing[0]}"
    else:
        parts = [(value[key], each, f"{place}.{key}") for key, each in shape.items()]
    return next(filter(None, (_fault(*each) for each in parts)), None)
