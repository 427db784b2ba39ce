"""The call that made a fit, as JSON, and the problem that it poses on a saved table."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcov._call import likelihood_of, with_curve, with_family
from longcov._covariance.custom import UserFunction
from longcov._covariance.spelling import as_structure
from longcov._covariance.structure import Structure
from longcov._covariance.value import Value
from longcov._data.arrays import as_arrays
from longcov._data.formula.curves.design import CurveDesign
from longcov._data.formula.guards import as_array
from longcov._data.formula.parse import CurveText, read_formula
from longcov._data.formula.scope import Untrusted, plain_value
from longcov._data.panel import Panel
from longcov._data.prepare import prepare
from longcov._data.roles import Diagonal, Roles
from longcov._errors import ModelError, held_warnings
from longcov._likelihood.problem import Options, Problem, pose
from longcov._mean.curve import curve_of
from longcov._mean.families import family_of
from longcov._storage.labels import decode_label, encode_label
from longcov._storage.version_1 import migrated

_COLUMNS, _EFFECTS = ("subject", "group", "weights", "cluster"), ("random", "cluster_random")


def encode_model(problem: Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    """Describe the call. Also return the caller's functions, of which it holds only the names."""
    options, panel, roles = problem.options, problem.panel, problem.panel.roles
    model: dict[str, Any] = {"formula": panel.source_formula, "cov": _as_text(options.structure)}
    model |= {name: encode_label(getattr(roles, name)) for name in _COLUMNS}
    model["time"] = list(map(encode_label, roles.times))
    for name in _EFFECTS:
        effects = getattr(roles, name)
        model[name] = {"diagonal": effects.formula} if isinstance(effects, Diagonal) else effects
    model |= {name: getattr(options, name) for name in ("method", "fixed", "start", "ddf", "vcov")}
    if family := family_of(options.parts):
        model["family"] = {"name": family.name, "link": family.link.name}
        model["fixed"] = {**options.fixed, **family.fixed}
    if curve := curve_of(options.parts):
        parameters = read_formula(panel.source_formula).parameters
        model["parameters"] = [{"name": k, "formula": v} for k, v in parameters.items()]
        model["start"] = {**options.start, **curve.given}
    constants, functions = _outside_names(problem.observed)
    model |= {"constants": constants, "functions": list(functions), "array_names": None}
    if panel.formula is None:
        model["array_names"] = {
            "responses": panel.response_names,
            "columns": panel.column_names,
            "effects": {role: panel.sites.labels[role] for role in problem.covariance.effects},
        }
    return model, functions


def from_version_1(model: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the call with formulas that mean what they did, and a warning for each misread."""
    cautions = []

    def again(text: str) -> str:
        text, caution = migrated(text)
        cautions.extend([caution] if caution else [])
        return text

    model, structure = model | {"formula": again(model["formula"])}, _structure(model)
    for name in _EFFECTS:
        if isinstance(given := model[name], dict):
            model[name] = {"diagonal": again(given["diagonal"])}
        elif given is not None:
            model[name] = again(given)
    if (text := getattr(structure, "innovation", None)) is not None and text != (
        now := again(text)
    ):
        model["cov"] = repr(dataclasses.replace(structure, innovation=now))  # type: ignore[call-arg]
    return model, cautions


def least_version(model: dict[str, Any]) -> int:
    """Return the oldest version of the format in which the call means what it does now."""
    if "family" in model or "parameters" in model:
        return 3
    try:
        return 1 if from_version_1(model)[0] == model else 2
    except ModelError:
        return 2


def decode_model(
    model: dict[str, Any],
    table: pd.DataFrame,
    functions: Mapping[str, Any] | None,
    estimate: dict[str, Any],
) -> Problem:
    """Pose the problem again, of which `estimate` was saved.

    Without the caller's `functions`, its formulas run no Python.
    """
    scope: dict[str, Any] = {"numpy": np, **(functions or {})}
    if functions is None:  # A factor that names one of them then counts as Python.
        scope = Untrusted(scope | dict.fromkeys(model["functions"], _withheld))
    for name, each in model["constants"].items():
        if (value := plain_value(each["value"])) is None:
            raise ValueError(
                f"the constant {name[:50]!r} is not a number, a text or a list of them"
            )
        scope[name] = np.asarray(as_array(value)) if each["is_array"] else value
    with held_warnings(), np.errstate(all="ignore"):  # They were given when it was fitted.
        options = Options.checked(
            _structure(model), likelihood_of(model["method"]), model["fixed"], model["start"]
        )
        parameters = {each["name"]: each["formula"] for each in model.get("parameters", ())}
        formula = CurveText.of(model["formula"], parameters)
        panel, columns = (
            prepare(formula, table, _roles(model), scope),
            len(estimate["coefficients"]),
        )
        if parameters:  # It needs no new start, which a later release might not find.
            options = with_curve(
                options, formula, estimate["linearised_at"]["coefficients"].reshape(columns)
            )
        # Before anything of that size squared is made.
        if len(getattr(panel.design, "coefficient_names", panel.column_names)) != columns:
            raise ValueError("its coefficients are not those of its formula")
        if names := model["array_names"]:
            panel = _with_array_names(panel, names)
        family = map(model.get("family", {}).get, ("name", "link"))
        chosen = model["method"], *family, model["ddf"], model["vcov"]
        return pose(panel, with_family(options, panel.roles, *chosen))


def _withheld() -> None:
    """Stands for a function of the caller's, in a file that is not trusted."""


def _structure(model: dict[str, Any]) -> Structure:
    # Its formulas are not run here, but with the others, under the same trust.
    return as_structure(model["cov"], trusted=True)


def _roles(model: dict[str, Any]) -> Roles:
    named = {name: decode_label(model[name]) for name in _COLUMNS}
    for name in _EFFECTS:
        given = model[name]
        named[name] = Diagonal(given["diagonal"]) if isinstance(given, dict) else given
    times = list(map(decode_label, model["time"]))
    return Roles(time=times, covariates=_structure(model).columns, **named)


def _with_array_names(panel: Panel, names: dict[str, Any]) -> Panel:
    effects = [panel.sites.labels[role] for role in names["effects"]]
    own = [panel.response_names, panel.column_names, *effects]
    given = [names["responses"], names["columns"], *names["effects"].values()]
    if list(map(len, own)) != list(map(len, given)):
        raise ValueError("its arrays do not have one name for each column")
    return as_arrays(panel, names["responses"], names["columns"], names["effects"])


def _as_text(structure: Structure) -> str:
    """Return the call that makes a structure, or refuse one that no text makes."""
    text = repr(structure)
    if _holds_code(structure):
        raise ModelError(
            f"This fit cannot be saved: {text} holds code of your own, and a saved fit holds none.",
            "Keep to_dict(), or the script that makes the fit.",
        )
    try:
        is_same = repr(as_structure(text, trusted=True)) == text
    except ModelError:
        is_same = False
    if not is_same:
        raise ModelError(
            f"This fit cannot be saved: the arguments of {text} cannot be written as text.",
            "Name its columns by strings, and give its numbers as Python's own.",
        )
    return text


def _holds_code(value: Any) -> bool:
    if isinstance(value, Value):
        is_ours = type(value).__module__.partition(".")[0] == "longcov"
        fields = (getattr(value, each.name) for each in dataclasses.fields(value))
        return not is_ours or any(map(_holds_code, fields))
    if isinstance(value, tuple | list):
        return any(map(_holds_code, value))
    return isinstance(value, UserFunction)


def _outside_names(panel: Panel) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split what the formulas take from the caller into plain values and anything else."""
    recipes = (panel.responses, panel.design, *(each.design for each in panel.readings.values()))
    factors = [each for recipe in recipes if recipe for each in recipe.factors.values()]
    expressions = [each.expression for each in factors]
    if isinstance(panel.design, CurveDesign):
        expressions += panel.design.program.differenced
    constants, functions = {}, {}
    for name, value in (item for each in expressions for item in each.scope.items()):
        if (plain := plain_value(value)) is not None:
            constants[name] = {"value": plain, "is_array": isinstance(value, np.ndarray)}
        elif not (name in ("np", "numpy") and value is np):
            functions[name] = value
    return constants, functions
