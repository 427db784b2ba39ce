"""Settle what a call leaves to its formula's terms with a bar, to its family, or leaves out."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from longcov._covariance.lagged import Independent
from longcov._covariance.spelling import as_structure
from longcov._covariance.structure import Structure
from longcov._dask.remote import is_dask_frame
from longcov._data.formula.grouping import arguments_of
from longcov._data.formula.parse import one_sided, read_formula
from longcov._data.roles import Diagonal, Roles
from longcov._data.table import NO_COLUMN, as_frame, column
from longcov._errors import ModelError, check_choice, option, warn
from longcov._estimation.moments import require_moments
from longcov._inference.sampling import check_sampling, with_sampling
from longcov._likelihood.problem import Options
from longcov._mean.curve import NonlinearMean, curve_of
from longcov._mean.families import Linear
from longcov._mean.spelling import as_family
from longcov._types import Floats

METHODS = ("reml", "ml", "gee")


def settled(formula: str, tables: list[Any], cov: Any, *roles: Any) -> tuple[str, Any, Roles]:
    """Return the formula of the mean alone, `cov`, and the roles, with nothing left out.

    `roles` are the first fields of `Roles`, as many as the caller takes. A subject that was not
    given is ``...``, since None says that the table is one series.
    """
    read, frames = read_formula(formula), partial(_frames, tables)
    given = dict(zip(Roles.__match_args__, roles, strict=False), cov=cov)
    named = arguments_of(read.bars, given.get("cluster"), frames) if read.bars else {}
    for name, value in named.items():
        if name.endswith("random"):
            value = Diagonal(value[0]) if value[1] else value[0]
        if name not in given:
            raise ModelError("Here a formula cannot stand for " + option(name) + ".")
        if given[name] is (... if name == "subject" else None):
            given[name] = value
        elif _meaning(name, given[name]) != _meaning(name, value):
            raise ModelError(
                "The formula stands for " + option(name, value) + ", but "
                + option(name, given[name]) + " was given.",
                "Leave one of them out.",
            )  # fmt: skip
    cov = given.pop("cov")
    if given["subject"] is ...:
        raise ModelError(
            "Name the column of subjects with " + option("subject") + ", or in the formula.",
            "For a single series, pass subject=None.",
        )
    if given["subject"] is None:
        frames("To be a single series")
        given["subject"] = NO_COLUMN
    if cov is None:
        cov = _default_structure(given, frames)
    if given["time"] is None:
        _require_timeless(cov)
        given["time"] = NO_COLUMN
    return read.without_bars(), cov, Roles(**given)


def likelihood_of(method: Any, optimizer: Any = "auto") -> str:
    """Check `method`, and return the likelihood of its linear problems, for `Options.checked`."""
    check_choice("method", name := str(method).lower(), METHODS)
    if name == "gee" and str(optimizer).lower() != "auto":
        warn(option("optimizer") + " is not used: moment estimates need no search.")
    return name.replace("gee", "ml")


def with_curve(options: Options, formula: str, reached: Floats | None = None) -> Options:
    """If the formula is a curve, add that, and give it its share of the starting values."""
    if not (parameters := read_formula(formula).parameters):
        return options
    if held := [name for name in options.fixed if name.partition("[")[0] in parameters]:
        raise ModelError(
            option("fixed")
            + f" holds the covariance's parameters, and {held[0]!r} is the curve's.",
            "Write its value in the formula, in place of its name.",
        )
    own = {k: v for k, v in options.start.items() if k.partition("[")[0] in parameters}
    start = {name: value for name, value in options.start.items() if name not in own}
    return replace(options, start=start, parts=(NonlinearMean(own, reached),))


def with_family(
    options: Options, roles: Roles, method: str, family: Any, link: Any, ddf: Any, vcov: Any
) -> Options:
    """Add the family, the method, and the defaults of inference that follow from them."""
    is_gee = method.lower() == "gee"
    if family is None and link is None and not is_gee:
        return with_sampling(options, ddf, vcov)
    own = as_family(family, link, options.fixed.get("k"))
    if curve_of(options.parts) and not isinstance(own, Linear):
        raise ModelError(
            "A curve takes a normal response, and no " + option("family") + " or link.",
            "For a variance that follows the mean, use PowerVariance(of=FITTED).",
        )
    if is_gee:
        require_moments(options, roles)
        options = replace(options, method="gee")
        if options.start:
            warn(option("start") + " is not used: moment estimates need no search.")
    if is_gee or not isinstance(own, Linear):
        # Its constants are not the covariance's, and their estimates depend on no start.
        fixed, start = (
            {name: x for name, x in each.items() if name not in own.constants}
            for each in (options.fixed, options.start)
        )
        options = replace(options, fixed=fixed, start=start, parts=(*options.parts, own))
    if is_gee or own.name != "normal":
        ddf = check_sampling(ddf or "normal", "model")[0]
        by_model = roles.random or roles.cluster_random or ddf.startswith("kenward")
        vcov = vcov or ("model" if by_model or roles.subject == NO_COLUMN else "CR0")
    return with_sampling(options, ddf, vcov)


def _frames(tables: list[Any], purpose: str) -> list[pd.DataFrame]:
    """Return the tables. Without a `purpose` for their rows, a Dask table's outline will do."""
    if purpose and any(map(is_dask_frame, tables)):
        raise ModelError(
            f"{purpose}, the table must be in memory.",
            "With a Dask table, give the subject, the cluster and the structure as arguments.",
        )
    return [each._meta if is_dask_frame(each) else as_frame(each) for each in tables]


def _meaning(name: str, value: Any) -> Any:
    """What is left of an argument without its spelling. A list of structures begins with it."""
    if name == "cov":
        return _structures(value)[:1]
    if name == "time":
        return list(value) if isinstance(value, list | tuple) else [value]
    if name.endswith("random"):
        terms = one_sided(getattr(value, "formula", value)).terms
        return {frozenset(x.product) for x in terms}, isinstance(value, Diagonal) and len(terms) > 1
    return value


def _structures(cov: Any) -> list[Structure]:
    return list(map(as_structure, cov if isinstance(cov, list | tuple) else [cov]))


def _default_structure(roles: dict[str, Any], frames: Any) -> Structure:
    """Independence is no safe guess for a subject's rows, unless random effects join them."""
    if roles.get("random") is None and roles.get("cluster_random") is None:
        names = [name for name in (roles["subject"], roles.get("cluster")) if name is not None]
        for frame in frames("To do without a structure"):
            ids = pd.DataFrame(dict(enumerate(column(frame, name) for name in names)))
            if ids.dropna().duplicated().any():
                raise ModelError(
                    "Some subjects have several rows, so " + option("cov") + " must say how they "
                    "are correlated.",
                    "Give a structure such as 'un', or 'independent' if that is meant.",
                )
    return Independent()


def _require_timeless(cov: Any) -> None:
    for structure in _structures(cov):
        variance = structure.variance_function
        if (
            structure.reads != "nothing"
            or structure.nugget
            or variance.by_visit
            or variance.uses_time
        ):
            raise ModelError(
                f"{structure!r} depends on time.",
                "Name the column of times or visits with " + option("time") + ".",
            )
