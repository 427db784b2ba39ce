"""A curve on a table's rows. Its matrix holds each parameter's design, and then its inputs."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from longcov._caching import cached_property
from longcov._data.formula.covariates import Covariates
from longcov._data.formula.curves.program import Program, compile_curve
from longcov._data.formula.design import Design, MissingLabels, build_design, warn_of_indicators
from longcov._data.formula.factor import learn_factor
from longcov._data.formula.functions import CONSTANTS
from longcov._data.formula.guards import USUAL
from longcov._data.formula.parse import Formula, one_sided
from longcov._data.formula.scope import callers_names
from longcov._data.formula.terms import Terms, bind_terms
from longcov._data.times import TimeAxis
from longcov._data.variable import Variable
from longcov._errors import DataError, ModelError, first_few, option, unknown, warn
from longcov._types import Floats


@dataclass(frozen=True, eq=False)
class CurveTerms(Terms):
    """A curve bound to a table. Its factors are its inputs, and those of each parameter."""

    program: Program
    parts: dict[str, Terms]


@dataclass(frozen=True, eq=False)
class CurveDesign(Design):
    """The recipe of a curve's matrix, and the curve on any rows of it."""

    program: Program
    #: Each parameter's own design.
    parts: dict[str, Design]

    @cached_property
    def places(self) -> dict[str, slice]:
        """Each parameter's coefficients, which are also its columns."""
        ends = itertools.accumulate((len(each.names) for each in self.parts.values()), initial=0)
        return dict(
            zip(self.parts, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )

    @property
    def coefficient_names(self) -> list[str]:
        return self.names[: len(self.names) - len(self.program.inputs)]

    def fill(self, values: Mapping[str, Floats], rows: int) -> Floats:
        matrix = np.empty((rows, len(self.names)), order="F")
        for name, at in self.places.items():
            matrix[:, at] = self.parts[name].fill(values, rows)
        for place, text in enumerate(self.program.inputs, len(self.coefficient_names)):
            matrix[:, place] = values[text].ravel()
        return matrix

    def given(self, x: Floats, beta: Floats) -> dict[str, Any]:
        """Return each parameter and input at rows of the matrix. One under "1" is a number."""
        found = dict(zip(self.program.inputs, x.T[len(beta) :], strict=True))
        for name, at in self.places.items():
            is_shared = self.names[at] == [name]
            found[name] = beta[at.start] if is_shared else np.einsum("ij,j", x[:, at], beta[at])
        return found

    def value(self, x: Floats, beta: Floats) -> Floats:
        """Return the curve at rows of the matrix."""
        values = self.program.run(self.given(x, beta), self.factors)
        return np.broadcast_to(self.program.value(values), len(x))

    def linearised(self, x: Floats, beta: Floats) -> tuple[Floats, Floats]:
        """Return the curve, and its derivatives in the coefficients: (rows, coefficients)."""
        values = self.program.run(self.given(x, beta), self.factors)
        slopes = self.program.slopes(values, self.factors, self.program.parameters)
        jacobian = np.empty((len(x), len(beta)), order="F")
        with np.errstate(all="ignore"):
            for at, slope in zip(self.places.values(), slopes, strict=True):
                np.multiply(x.T[at], slope, out=jacobian.T[at])
        return np.broadcast_to(self.program.value(values), len(x)), jacobian

    def tangent(self, x: Floats, beta: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives D, and the offset f − D β."""
        mean, slopes = self.linearised(x, beta)
        with np.errstate(all="ignore"):
            return slopes, mean - np.einsum("ij,j", slopes, beta)


def bind_curve(
    formula: Formula, frame: pd.DataFrame, scope: Mapping[str, Any] | None, effects: Iterable[str]
) -> CurveTerms:
    """Resolve a curve's names. `effects` are the formulas that the covariance reads."""
    scope, parameters = callers_names() if scope is None else scope, formula.parameters
    (code,) = formula.mean.code.values()
    assert code is not None
    if both := [name for name in parameters if name in frame.columns]:
        raise DataError(
            f"{both[0]!r} is both a parameter of the curve and a column of the table.",
            "Give the parameter another name.",
        )
    for text in effects:
        if inside := parameters.keys() & set(one_sided(text).code):
            raise ModelError(
                f"Random effects are added to a curve, and cannot be on {first_few(inside)}.",
                "Use " + option("random", "1") + ", or a covariance whose variance grows.",
            )
    _require_known(_operands(code) - parameters.keys(), frame, scope, parameters)
    program = compile_curve(code, parameters, frame, scope)
    inputs = Terms([], program.inputs)
    _require_known({*inputs.columns} - {*inputs.outside, *inputs.gaps}, frame, {}, parameters)
    if program.self_starts:
        _warn_of_terms(program, code, frame)
    parts = {name: bind_terms(one_sided(text), frame, scope) for name, text in parameters.items()}
    factors = {k: v for each in (inputs, *parts.values()) for k, v in each.expressions.items()}
    return CurveTerms([x for each in parts.values() for x in each.terms], factors, program, parts)


@lru_cache(maxsize=64)
def _operands(code: ast.expr) -> set[str]:
    """The names that arithmetic is done on, and so must be numbers."""
    if any(isinstance(each, ast.Lambda | ast.comprehension) for each in ast.walk(code)):
        return set()
    joined = (x for x in ast.walk(code) if isinstance(x, ast.BinOp | ast.UnaryOp))
    parts = (each for node in joined for each in ast.iter_child_nodes(node))
    return {each.id.strip("`") for each in parts if isinstance(each, ast.Name)}


def _require_known(
    names: set[str], frame: pd.DataFrame, scope: Mapping[str, Any], parameters: Iterable[str]
) -> None:
    def is_known(name: str) -> bool:
        # T and F are more likely a forgotten parameter than True and False.
        if name in frame.columns or (name in CONSTANTS and type(CONSTANTS[name]) is float):
            return True
        root = name.partition(".")[0]
        return (root in scope and not callable(scope[root])) or (root != name and root in frame)

    if lost := sorted(name for name in names if not is_known(name)):
        guess = unknown("name", lost[0], [*parameters, *frame.columns]).partition(". ")[2]
        raise DataError(
            f"In the curve, {first_few(lost)} is neither a column nor a parameter. {guess}",
            "List every parameter in " + option("parameters") + ".",
        )


def _warn_of_terms(program: Program, code: Any, frame: pd.DataFrame) -> None:
    """Beside a self-starting curve, a column looks like a term of a linear formula."""
    node = code.args[0]
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        for each in (node.left, node.right):
            if isinstance(each, ast.Name) and (name := each.id.strip("`")) in frame.columns:
                warn(
                    f"A curve is arithmetic, so {name!r} is added as it is, with no coefficient. "
                    f"Write b * {name} for one, or offset({name}) if this is meant."
                )
        node = node.left


def build_curve(
    terms: CurveTerms, columns: Mapping[str, Variable], rows: int, axis: TimeAxis
) -> tuple[Design, Floats, Any, dict[str, Any]]:
    """Return what `build_design` does, for a curve."""
    program, parts, matrices, names = terms.program, {}, [], list[str]()
    covariates, table = Covariates.learn(terms, columns, axis)
    for name, own in terms.parts.items():
        parts[name], matrix, _, _ = build_design(own, columns, rows, axis)
        warn_of_indicators(parts[name])
        labels = parts[name].names
        if not labels:
            raise ModelError(f"The formula of {name!r} has no columns in this table.")
        names += [name] if labels == ["Intercept"] else [f"{name}[{each}]" for each in labels]
        matrices.append(matrix.T)
        USUAL.check(len(names))
    factors = {text: each for part in parts.values() for text, each in part.factors.items()}
    in_arithmetic = {x for step in program.steps if isinstance(step.action, str) for x in step[1]}
    for text, expression in program.inputs.items():
        factors[text], values = learn_factor(expression, table, rows, USUAL)
        if (levels := factors[text].levels) is not None and factors[text].has_labels:
            if text in in_arithmetic:
                raise DataError(
                    f"A curve is arithmetic, but {text!r} holds labels: {first_few(levels)}.",
                    "Make it numeric; or let a parameter depend on it, in "
                    + option("parameters")
                    + ".",
                )
            if (values < 0).any():
                raise MissingLabels(values < 0)
        elif values.shape[1] != 1 or expression.lags:
            raise ModelError(f"In a curve, {text!r} must give one number from each row.")
        matrices.append(values.reshape(1, rows))
    design = CurveDesign(terms, covariates, factors, [], [*names, *program.inputs], program, parts)
    return design, np.concatenate(matrices, dtype=float).T, 0, table
