"""A curve as a list of steps: run forwards for its value, and backwards for its derivatives.

The parts of the tree that read no parameter are its *inputs*. They are factors, as in a linear
formula, and so are computed once. The steps join those and the parameters.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._data.formula.algebra import called
from longcov._data.formula.arithmetic import call, computed, rebuilt
from longcov._data.formula.binding import Binder
from longcov._data.formula.curves.named import NAMED
from longcov._data.formula.curves.reading import arguments_of, names_in
from longcov._data.formula.curves.rules import RULES, rule_for
from longcov._data.formula.expression import Expression
from longcov._data.formula.factor import Factor
from longcov._data.formula.guards import USUAL
from longcov._data.formula.syntax import Parser
from longcov._data.formula.terms import bind_factor
from longcov._data.variable import Variable
from longcov._errors import ModelError

#: A value's place in a run: the name of a parameter or an input, or the number of a step.
Slot = str | int
# The step of a central difference, as a share of the parameter: the cube root of rounding error.
_STEP = 6e-6
# A run holds this many values for each row.
_MOST_SLOTS = 2000


class Step(NamedTuple):
    #: The name of a rule; a number; or a computation that has no rule, of the slots it names.
    action: str | float | Expression
    arguments: tuple[Slot, ...] = ()


class SelfStart(NamedTuple):
    """A call of a self-starting curve."""

    name: str
    input: Slot
    #: What stands for each of its parameters, by R's name.
    slots: dict[str, Slot]


@dataclass(eq=False)
class Program:
    """Every step reads a parameter, or is a number. The last gives the curve."""

    parameters: list[str]
    steps: list[Step] = field(default_factory=list)
    inputs: dict[str, Expression] = field(default_factory=dict)
    self_starts: list[SelfStart] = field(default_factory=list)

    @property
    def differenced(self) -> list[Expression]:
        return [each.action for each in self.steps if isinstance(each.action, Expression)]

    def run(self, given: Mapping[str, Any], factors: Mapping[str, Factor]) -> dict[Slot, Any]:
        """Return every slot's value, from the parameters' and the inputs'. They may broadcast."""
        values: dict[Any, Any] = dict(given)
        with np.errstate(all="ignore"):  # The caller judges what is not finite.
            for slot, (action, arguments) in enumerate(self.steps):
                if isinstance(action, str):
                    values[slot] = RULES[action][0](*(values[each] for each in arguments))
                elif isinstance(action, Expression):
                    values[slot] = _computed(action, values, factors)
                else:
                    values[slot] = np.float64(action)
        return values

    def value(self, values: Mapping[Slot, Any]) -> Any:
        """Return the curve itself, of a run."""
        return values[len(self.steps) - 1]

    def slopes(
        self, values: dict[Slot, Any], factors: Mapping[str, Factor], wanted: Sequence[str]
    ) -> list[Any]:
        """Return the derivative of a run's curve in each of some parameters."""
        live: set[Slot] = set(wanted)
        for slot, step in enumerate(self.steps):
            if not live.isdisjoint(step.arguments):
                live.add(slot)
        steps = [(slot, step) for slot, step in enumerate(self.steps) if slot in live]
        with np.errstate(all="ignore"):
            for times in (_product, _absorbing):
                found: dict[Slot, Any] = {len(self.steps) - 1: 1.0}
                for slot, step in reversed(steps):
                    outer, y = found.pop(slot), values[slot]
                    for place, inner in enumerate(step.arguments):
                        if inner in live:
                            part = times(outer, _partial(step, place, y, values, factors))
                            found[inner] = found[inner] + part if inner in found else part
                if not any(np.isnan(found[name]).any() for name in wanted):
                    break
        return [found[name] for name in wanted]


def _product(a: Any, b: Any) -> Any:
    """Most factors are the 1 of a sum, which needs no pass over the rows."""
    return b if type(a) is float and a == 1 else a if type(b) is float and b == 1 else a * b


def _absorbing(a: Any, b: Any) -> Any:
    """A product in which 0 beats infinity, as where exp overflows or a branch is not taken."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _partial(
    step: Step, place: int, y: Any, values: dict[Slot, Any], factors: Mapping[str, Factor]
) -> Any:
    """Return a step's derivative in one of its arguments."""
    action, arguments = step
    if not isinstance(action, Expression):
        return RULES[str(action)][1 + place](y, *(values[each] for each in arguments))
    at = values[name := arguments[place]]
    own = np.abs(at).max() or 1.0
    # A parameter near 0 says nothing of its scale, so the step grows until it is felt.
    for size in _STEP * np.unique(np.maximum(own, [0, 1e-6, 1e-3, 1])):
        above, below = (_computed(action, values | {name: at + h}, factors) for h in (size, -size))
        if not np.abs(above - below).max() < 1e-7 * np.abs(y).max():
            break
    return (above - below) / (2 * size)


def _computed(code: Expression, values: Mapping[Slot, Any], factors: Mapping[str, Factor]) -> Any:
    """Run a computation that has no rule. Inputs go back to being labels, or True and False."""
    table, rows = {name: values[name] for name in code.columns}, 1
    for name, each in table.items():
        rows = max(rows, np.size(each))
        if name in factors and (levels := factors[name].levels) is not None:
            is_labels = factors[name].has_labels
            table[name] = Variable(name, each.astype(int), levels) if is_labels else each != 0
    result = code.learn(table, rows, USUAL)[0]
    try:
        return np.broadcast_to(np.asarray(result, dtype=float), rows)
    except (TypeError, ValueError):
        raise ModelError(f"In a curve, {code.text!r} must give one number for each row.") from None


def compile_curve(
    code: ast.expr, parameters: Iterable[str], frame: pd.DataFrame, scope: Mapping[str, Any]
) -> Program:
    """Turn a curve's tree into steps, with its other names bound to the table or the caller's."""
    compiler = _Compiler(Program(list(parameters)), frame, scope)
    compiler.slot(code)
    return compiler.program


@dataclass(eq=False)
class _Compiler:
    program: Program
    frame: pd.DataFrame
    scope: Mapping[str, Any]

    def slot(self, node: ast.expr, named: Mapping[str, Slot] | None = None) -> Slot:
        """Add the steps of a node. Within a self-starting curve, its names are those `named`."""
        match node:
            case ast.Constant(int() | float() as number):
                return self.add(Step(float(number)))
            case ast.Name(name) if named:
                return named[name]
            case ast.Name(name) if name.strip("`") in self.program.parameters:
                return name.strip("`")
            case ast.Call() if called(node) in NAMED:
                return self.self_starting(node)
            case _ if not (named or self.reads_parameter(node)):
                return self.input(node)
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                name, operands = type(operator).__name__, [left, right]
            case ast.UnaryOp(operator, operand):
                name, operands = type(operator).__name__, [operand]
            case ast.Call(ast.Name(name), operands, []):
                name = name if named else self.function(name)
            case _:
                name, operands = "", []
        if rule := rule_for(name, len(operands)):
            return self.add(Step(rule, tuple(self.slot(each, named) for each in operands)))
        return self.differenced(node)

    def add(self, step: Step) -> int:
        if len(self.program.steps) + len(self.program.inputs) > _MOST_SLOTS:
            raise ModelError(f"A curve may have {_MOST_SLOTS:,} operations and inputs at most.")
        self.program.steps.append(step)
        return len(self.program.steps) - 1

    def reads_parameter(self, node: ast.AST) -> bool:
        return not set(names_in(node)).isdisjoint(self.program.parameters)

    def function(self, name: str) -> str:
        """Return a known function's name, unless the caller has one of their own by that name."""
        is_math = getattr(self.scope.get(name), "__module__", "") == "math"  # It takes no column.
        return name if is_math else Binder((), self.scope).known(name, is_called=True) or ""

    def self_starting(self, node: ast.Call) -> Slot:
        name, (first, *others) = called(node), map(self.slot, arguments_of(node))
        slots = dict(zip(NAMED[name].parameters, others, strict=True))
        self.program.self_starts.append(SelfStart(name, first, slots))
        return self.slot(_arithmetic(name), {"input": first, **slots})

    def input(self, node: ast.expr) -> str:
        text = node.id.strip("`") if isinstance(node, ast.Name) else ast.unparse(node)
        is_column = isinstance(node, ast.Name) and text in self.frame.columns
        if text not in self.program.inputs:
            self.program.inputs[text] = (
                Expression(text) if is_column else bind_factor(text, node, self.frame, self.scope)
            )
        return text

    def differenced(self, node: ast.expr) -> int:
        """Leave a node to the evaluator, for which the parameters and inputs in it are columns."""

        def quoted(part: Any, finds_inputs: bool = True) -> Any:
            if isinstance(part, ast.Name) and part.id.strip("`") in self.program.parameters:
                return call("Q", ast.Constant(part.id.strip("`")))
            is_known = finds_inputs and isinstance(part, _VALUES) and not self.reads_parameter(part)
            if is_known and any(name in self.frame.columns for name in names_in(part)):
                return call("Q", ast.Constant(self.input(part)))
            if called(part) in NAMED:
                raise ModelError(f"Inside {text!r}, write {called(part)} out as arithmetic.")
            # Within a loop or a lambda, a part may read a name that has a value only there.
            finds_inputs &= not (isinstance(part, ast.Lambda) or hasattr(part, "generators"))
            function = part.func if called(part) else None
            return rebuilt(part, lambda x: x if x is function else quoted(x, finds_inputs))

        text = ast.unparse(node)
        code = bind_factor(text, quoted(node), self.frame, self.scope)
        for name in set(code.columns).difference(self.program.parameters):
            own = Expression(name, outside=code.outside, gaps=code.gaps)
            self.program.inputs.setdefault(name, own)
        return self.add(Step(code, code.columns))


_VALUES = (ast.Name, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call)


@lru_cache
def _arithmetic(name: str) -> ast.expr:
    return computed(Parser(NAMED[name].arithmetic).expression())
