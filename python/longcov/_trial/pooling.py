"""Rubin's rules for any analysis of completed tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcov._data.table import as_frame
from longcov._errors import DataError, ModelError, first_few, held_warnings, option, warn
from longcov._inference.annotated import annotated
from longcov._inference.coefficients import barnard_rubin_df
from longcov._inference.footnotes import scale_notes
from longcov._inference.multiplicity import BY_CORRELATION, adjusted
from longcov._inference.request import Request
from longcov._inference.scales import Scale
from longcov._inference.transforms import Transform
from longcov._inference.wald import T_COLUMNS, t_figures
from longcov._links import IDENTITY
from longcov._types import Floats

_MOST_WARNINGS = 3


def pool(
    tables: Iterable[Any],
    scale: str = "linear",
    *,
    level: float = 0.95,
    alternative: str = "two-sided",
    margin: float | None = None,
    adjust: str | None = None,
    adjust_over: str = "by",
) -> pd.DataFrame:
    """Pool the analyses of several imputations by Rubin's rules, row by row.

    Parameters
    ----------
    tables : list of tables
        One for each imputation, with the same rows, and the columns ``estimate``, ``se`` and
        perhaps ``df``. None, NaN or a fit that did not converge counts as a failed analysis, which
        is left out with a warning. Rows are matched by the index; or without one, by the columns
        of text, and by those before ``estimate`` that are needed, such as a week.
    scale : {"linear", "response"}, default "linear"
        "response" back-transforms the pooled rows of `Fit.marginal_means`, `Fit.pairwise` or
        `Fit.contrast`. Their tables must be on the linear scale.
    level, alternative, margin, adjust, adjust_over
        As for `Fit.pairwise`. Tukey's, Dunnett's and "mvt" need more than the tables hold.

    Returns
    -------
    pandas.DataFrame
        With those rows, and the columns of `Fit.coef_table`. The df are Barnard and Rubin's, from
        the mean of the tables' own, or else Rubin's. ``attrs["failed"]`` counts the failures.

    Examples
    --------
    >>> import longcov as lc
    >>> lc.pool([{"estimate": [x], "se": [1.0]} for x in (1.0, 2.0, 3.0)])["df"].round(3).item()
    6.125
    """
    request = pooling_request(level, alternative, margin, adjust, adjust_over, scale)
    if isinstance(tables, pd.DataFrame | str) or not isinstance(tables, Iterable):
        raise ModelError("tables must be a list, with a table for each imputation.")
    each = tables.values() if isinstance(tables, Mapping) else tables
    return pooled([None if x is None else _read(x, request) for x in each], request)


def pooling_request(*options: Any) -> Request:
    """Check the options of `Request`."""
    request = Request.checked(*options)
    if request.adjust in ("tukey", *BY_CORRELATION):
        raise ModelError(
            option("adjust", request.adjust) + " needs the rows' correlations, which tables lack.",
            "Use " + option("adjust", "holm") + ", or ancova.",
        )
    return request


def analysed(
    function: Callable[[pd.DataFrame], Any], completed: Iterable[pd.DataFrame], request: Request
) -> pd.DataFrame:
    """Pool a function's result for each table. What it warns of is said once, with a count."""
    tables: list[pd.DataFrame | None] = []
    cause, cautions = None, Counter[str]()
    for table in completed:
        with held_warnings() as held:
            try:
                result = function(table)
            except Exception as error:  # The function is the user's, so it may be anything.
                result, cause = None, cause or error
        cautions.update(dict.fromkeys(held, 1))
        tables.append(None if result is None else _read(result, request))
    for caution, count in cautions.most_common(_MOST_WARNINGS):
        warn(f"In {count} of {len(tables)} analyses: " + caution)
    if others := len(cautions) - min(len(cautions), _MOST_WARNINGS):
        warn(f"The analyses gave {others} other warnings. To see them, analyse completed().")
    return pooled(tables, request, cause)


def pooled(
    tables: list[pd.DataFrame | None], request: Request, cause: Exception | None = None
) -> pd.DataFrame:
    """Pool checked tables. None is an analysis that failed, the first perhaps from a `cause`."""
    if len(tables) < 2:
        raise ModelError(f"Pooling needs at least two tables, not {len(tables)}.")
    sound = [x for x in tables if x is not None and x.attrs.get("converged", True)]
    why = f" The first error was {type(cause).__name__}: {cause}" if cause else ""
    if len(sound) < 2:
        count = f"{len(tables) - len(sound)} of {len(tables)}"
        raise DataError(f"{count} analyses failed, which leaves too few to pool.{why}") from cause
    index, attrs = sound[0].index, sound[0].attrs
    estimate, se, df = np.array([_aligned(x, sound[0]) for x in sound]).transpose(2, 0, 1)
    is_done = np.isfinite(estimate) & np.isfinite(se)
    is_pooled = is_done.sum(axis=0) > 1
    lacking = ~is_done[:, is_done.any(axis=0)].all(axis=1)
    if failed := len(tables) - len(sound) + int(lacking.sum()):
        warn(
            f"{failed} of {len(tables)} analyses failed, did not converge or gave NaN. They are "
            f"left out of the rows that they lack, which may bias those.{why}"
        )
    if not is_pooled.all():
        warn(f"Too few analyses have an estimate and its se for {first_few(index[~is_pooled])}.")
    scale = _scale(attrs, request)
    value, error, own = _rubins_rules(estimate, se, df, is_done & is_pooled)
    multiple, question = scale.multiple or 1.0, request.question(scale)
    figures = t_figures(multiple * value, abs(multiple) * error, own, question)
    for family in _families(index, request):
        family = family[is_pooled[family]]
        figures[family, -3:] = adjusted(figures[family], None, request.adjust, question)
    if scale.is_ratio:
        index = sound[0].rename(attrs.get("ratio_names", {})).index
    _warn_of_other_questions(attrs, request)
    notes = [f"Pooled over {len(sound)} imputations by Rubin's rules."]
    if (estimate == estimate[0]).all():
        notes.append("Their estimates are all the same, as if no imputed value was analysed.")
    notes += scale_notes(request, scale, ["the linear scale"], IDENTITY)
    return annotated(scale.show(figures), index, request.attrs(scale) | {"failed": failed}, notes)


def _rubins_rules(estimate: Floats, se: Floats, df: Floats, used: Any) -> tuple[Floats, ...]:
    """Return each row's estimate, standard error and df, from (imputations, rows)."""
    m = used.sum(axis=0)

    def mean(values: Floats) -> Floats:
        return np.where(used, values, 0).sum(axis=0) / m

    with np.errstate(all="ignore"):
        between = mean((estimate - mean(estimate)) ** 2) * (m + 1) / (m - 1)
        total, complete = mean(se**2) + between, mean(np.where(np.isnan(df), np.inf, df))
        return mean(estimate), np.sqrt(total), barnard_rubin_df(between / total, m, complete)


def _read(given: Any, request: Request) -> pd.DataFrame:
    """Return a table's estimate, se and df, labelled by its index or by some of its columns."""
    wanted = "a table with the columns estimate and se, and perhaps df"
    if isinstance(given, Mapping) and not any(map(pd.api.types.is_list_like, given.values())):
        given = pd.Series(given)
    try:
        table = given.to_frame().T if isinstance(given, pd.Series) else as_frame(given)
    except (DataError, ModelError) as error:
        raise DataError(f"Each analysis must give {wanted}, not {type(given).__name__}.") from error
    if not table.columns.is_unique or not {"estimate", "se"} <= set(table.columns):
        raise DataError(f"Each analysis must give {wanted}. One has {first_few(table.columns)}.")
    attrs = getattr(given, "attrs", {})
    if attrs.get("back_transformed"):
        raise ModelError(
            "A table is already back-transformed, and Rubin's rules hold on the linear scale.",
            "Leave scale out of each analysis, and pool with " + option("scale", "response") + ".",
        )
    try:
        numbers = table.reindex(columns=["estimate", "se", "df"]).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"A table's estimate, se and df must be numbers: {error}") from error
    if (numbers["se"] < 0).any() or (numbers["df"] <= 0).any():
        raise DataError("A table has a negative se, or df that are not positive.")
    if table.index.names == [None] and table.index.dtype.kind == "i" and (labels := _labels(table)):
        numbers.index = table.set_index(labels).index
    numbers.attrs = attrs
    _scale(attrs, request)  # A refusal should not wait for all the other analyses.
    return numbers


def _labels(table: pd.DataFrame) -> list[Any]:
    """The columns of text; and while rows are alike in those, others that precede the estimate."""
    others = [x for x in table if x not in T_COLUMNS]
    found = [x for x in others if table[x].infer_objects().dtype.kind == "O"]
    for name in table.columns[: table.columns.get_loc("estimate")]:
        are_alike = table.duplicated(found).any() if found else len(table) > 1
        if are_alike and name in others and name not in found and table[name].nunique() > 1:
            found.append(name)
    return [x for x in others if x in found]


def _aligned(table: pd.DataFrame, first: pd.DataFrame) -> Floats:
    """Return a table's numbers in the order of the first one's rows, which it must have."""
    if any(table.attrs.get(key) != first.attrs.get(key) for key in ("transform", "effect")):
        raise DataError("The tables are on different scales, so they cannot be pooled.")
    if table.index.equals(first.index):
        return table.to_numpy()
    ours, theirs = first.index.tolist(), table.index.tolist()
    odd = [x for x in ours + theirs if x not in ours or x not in theirs]
    if odd or not (table.index.is_unique and first.index.is_unique):
        how = f"only some have {first_few(odd)}" if odd else "their labels recur"
        raise DataError(f"The tables' rows differ, so they cannot be pooled: {how}.")
    return table.to_numpy()[[theirs.index(each) for each in ours]]


def _scale(attrs: dict[str, Any], request: Request) -> Scale:
    if request.scale == "linear" or "effect" in attrs:
        return Scale()
    if not {"transform", "rows"} <= attrs.keys():
        raise ModelError(
            "These tables do not say how to back-transform their rows, as those of marginal_means, "
            "pairwise and contrast do if the response's transform is known.",
            "Pool on the linear scale, and transform the estimates and limits yourself.",
        )
    scale = request.scale_of(Transform(**attrs["transform"]), "", attrs["rows"])
    if scale.multiple is None:
        raise ModelError(
            f"Under this transform, pooled {attrs['rows']} cannot be back-transformed.",
            "Give each analysis " + option("scale", "response") + ", and pool those differences.",
        )
    return scale


def _families(index: pd.Index, request: Request) -> Iterable[Any]:
    """A family runs over the contrasts, or else over the first labels."""
    if request.adjust == "none":
        return []
    own = index.names.index("contrast") if "contrast" in index.names else 0
    if request.adjust_over == "all" or index.nlevels == 1:
        return [np.arange(len(index))]
    codes = pd.factorize(index.droplevel(own).to_flat_index())[0]
    return [np.flatnonzero(codes == each) for each in range(codes.max() + 1)]


def _warn_of_other_questions(attrs: dict[str, Any], request: Request) -> None:
    usual = Request()._asdict() | {"margin": 0}
    asked = [
        k
        for k in ("alternative", "margin", "adjust", "level")
        if attrs.get(k, usual[k]) != usual[k]
    ]
    if asked and request[:4] == Request()[:4]:
        warn(
            "Only the tables' estimates, errors and df are pooled, and not their "
            f"{' or '.join(asked)}. Give that to pool or analyse instead."
        )
