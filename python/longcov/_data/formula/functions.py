"""The table of all that a formula can call without trust: R's functions, formulaic's and NumPy's.

None of them calls its arguments, or looks up an attribute that a formula names. A name that starts
with a dot is a method of a column, and takes that column first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from longcov._data.formula import labels, splines
from longcov._data.formula.guards import as_array, counted, of_numbers, require_alike
from longcov._data.formula.labels import Coded
from longcov._data.formula.operators import GUARDED

_TYPES = {"float": float, "int": int, "bool": bool, "str": str}
#: What ``astype`` takes, by name.
TYPES = _TYPES | {name: name for name in ("float32", "float64", "int32", "int64", "category")}


def _with_na_rm(function: Callable[..., Any]) -> Callable[..., Any]:
    """Accept R's ``na.rm``. It has nothing to do: rows with a missing value have been left out."""
    return lambda *values, na_rm=False, skipna=True, **options: function(*values, **options)


def _summary(function: Callable[..., Any], **options: Any) -> Callable[[Any], Any]:
    """NumPy would take a second argument for an axis."""
    return lambda x: function(x, **options)


def _extreme(of_array: Callable[[Any], Any], of_several: Callable[..., Any], *values: Any) -> Any:
    if len(values) > 1:
        return of_several(values)
    if isinstance(x := as_array(values[0]), Coded):
        return x.levels[of_array(x.codes)] if x.is_ordered else of_several(np.asarray(x))
    return of_array(x)


def _round(x: Any, digits: Any = None, *, ndigits: Any = None, decimals: Any = None) -> Any:
    given: list[Any] = [each for each in (digits, ndigits, decimals) if each is not None]
    rounded: Any = round if np.isscalar(x) else np.round
    return rounded(x, *(int(np.clip(each, -400, 400)) for each in given))


def _clip(x: Any, lower: Any = None, upper: Any = None, *, min: Any = None, max: Any = None) -> Any:
    return np.clip(x, min if lower is None else lower, max if upper is None else upper)


def _between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    tests = {"both": "GtE LtE", "left": "GtE Lt", "right": "Gt LtE", "neither": "Gt Lt"}
    above, below = tests[inclusive].split()
    return GUARDED["BitAnd"](GUARDED[above](x, left), GUARDED[below](x, right))


def _astype(x: Any, dtype: Any) -> Any:
    kind = dtype if dtype in _TYPES.values() else TYPES[dtype]
    if kind == "category":
        return replace(labels.coded(x), kind="column")
    values = np.asarray(as_array(x))
    if kind is str:
        return np.frompyfunc(str, 1, 1)(values)
    if np.dtype(kind).kind == "i" and values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError("a value that is infinite or undefined is no whole number")
    return values.astype(kind)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    given = [as_array(each) for each in (test, yes, no)]
    require_alike(*given)
    return np.where(*given)


def _combine(*values: Any) -> Any:
    parts = [np.ravel(as_array(each)) for each in values]
    if any(each.dtype.kind in "OUS" for each in parts):
        return as_array([labels.text_of(entry) for each in parts for entry in each])
    return np.concatenate(parts) if parts else np.array([])


def _sequence(first: Any, to: Any, by: Any = None) -> Any:
    by = (1 if to >= first else -1) if by is None else by
    return first + by * np.arange(counted((to - first) / by + 1e-10) + 1)


def _is_missing(x: Any) -> Any:
    return x.codes < 0 if isinstance(x, Coded) else pd.isna(x)


def _contrasts(kind: Callable[..., Any], *values: Any, **options: Any) -> Any:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray) else value

    return kind(*map(plain, values), **{key: plain(each) for key, each in options.items()})


_ELEMENTWISE = "sqrt sin cos tan sinh cosh tanh sign floor trunc log1p expm1 log2 log10 exp exp2"
_SUMMARIES: dict[str, Any] = {
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(np.std, ddof=1),
    "var": _summary(np.var, ddof=1),
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.quantile(x, probs),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    ".mean": np.mean,
    ".median": np.median,
    ".std": np.std,
}
_OF_NUMBERS: dict[str, Any] = {
    **{name: vars(np)[name] for name in _ELEMENTWISE.split()},
    **{name: _with_na_rm(each) for name, each in _SUMMARIES.items()},
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize", "lag")},
    **{f"np.{k}": v for k, v in vars(np).items() if isinstance(v, np.ufunc) and not v.signature},
    **{f"np.{k}": vars(np)[k] for k in ("clip", "mean", "median", "std", "min", "max")},
    **dict.fromkeys(("round", ".round", "np.round"), _round),
    **dict.fromkeys(("abs", ".abs"), abs),
    ".clip": _clip,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "exp10": lambda x: 10.0**x,  # formulaic's is x¹⁰.
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "qlogis": lambda p: np.log(p) - np.log1p(-1.0 * p),
    "plogis": lambda q: 1 / (1 + np.exp(-1.0 * q)),
    "offset": lambda x: x * 1.0,
    "seq": _sequence,
}
_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")}
_CONTRASTS |= {
    f"contr.{name}": vars(TRANSFORMS["contr"])[name]
    for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
}

#: By the name that a formula calls. ``Q`` is read before any function runs.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: of_numbers(each) for name, each in _OF_NUMBERS.items()},
    **{name: partial(_contrasts, each) for name, each in _CONTRASTS.items()},
    **splines.BASES,
    **dict.fromkeys(("min", ".min"), _with_na_rm(partial(_extreme, np.min, min))),
    **dict.fromkeys(("max", ".max"), _with_na_rm(partial(_extreme, np.max, max))),
    **dict.fromkeys(("ifelse", "np.where"), _ifelse),
    **dict.fromkeys(("factor", "as.factor"), labels.factor),
    **dict.fromkeys(("ordered", "as.ordered"), labels.ordered),
    **{name: _TYPES[name] for name in ("float", "int", "bool")},
    "I": lambda x: x,
    "C": labels.with_contrasts,
    "c": _combine,
    "cut": labels.cut,
    "relevel": labels.relevel,
    "interaction": labels.interaction,
    "as.character": labels.as_character,
    "as.numeric": labels.as_numeric,
    "as.integer": labels.as_integer,
    "is.na": _is_missing,
    ".isin": labels.is_among,
    ".between": _between,
    ".astype": _astype,
}
#: By the name that a formula uses without calling it.
CONSTANTS: dict[str, Any] = {
    "TRUE": True,
    "T": True,
    "FALSE": False,
    "F": False,
    "Inf": np.inf,
    "pi": np.pi,
    **{f"np.{name}": vars(np)[name] for name in ("pi", "e", "inf", "nan")},
    **_TYPES,
    **_CONTRASTS,
}
#: Those that make a factor of their first argument.
FACTOR_MAKERS = frozenset(
    {"C", "factor", "as.factor", "ordered", "as.ordered", "relevel", "as.character"}
)
