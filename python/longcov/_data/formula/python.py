"""A factor that holds Python of the user's own. This needs trust, and only this runs any code.

Each piece that the table of known functions lacks becomes a call of its own, whose arguments the
evaluator computes as usual. So new rows get the fit's summaries here too. A column is a Series.
"""

from __future__ import annotations

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from longcov._data.formula.arithmetic import rebuilt
from longcov._data.formula.binding import Binder, NotPlain
from longcov._data.formula.curves.named import NAMED
from longcov._data.formula.expression import (
    Call,
    Column,
    Constant,
    Evaluator,
    Expression,
    Memory,
    Node,
    is_summary,
)
from longcov._data.formula.functions import CONSTANTS, FUNCTIONS
from longcov._data.formula.operators import OPERATORS
from longcov._data.formula.scope import Scope, as_column, copied
from longcov._data.formula.state import is_stateful
from longcov._data.variable import for_pandas
from longcov._errors import ModelError, unknown

# The methods and NumPy functions that take a table of values to look up.
_LOOK_UPS = {"map", "isin", "replace", "interp", "searchsorted", "digitize"}
# Those of the table that stand in for Python's own, which take more.
_PYTHONS = {"min", "max", "abs", "float", "int", "bool"}
_NAMES = {name: each for name, each in FUNCTIONS.items() if name not in _PYTHONS} | CONSTANTS
_NAMES |= {"np": np, "contr": TRANSFORMS["contr"], "hashed": TRANSFORMS["hashed"]}


@dataclass(frozen=True, eq=False)
class Python(Call):
    """One piece of Python, in which ``_0``, ``_1``, … stand for the arguments."""

    code: Any = None


class PythonEvaluator(Evaluator):
    functions = {  # noqa: RUF012
        **Evaluator.functions,
        **OPERATORS,
        "Matrix": lambda *columns: np.column_stack(columns),
    }

    def column(self, name: str) -> Any:
        if isinstance(values := self.table[name], float):  # A curve's parameter, in every row.
            return values
        return pd.Series(for_pandas(values), name=name, copy=True)

    def called(self, node: Call, arguments: list[Any], options: dict[str, Any]) -> Any:
        if not isinstance(node, Python):
            return super().called(node, arguments, options)
        # With this module's name, a warning points past the formula, at its author.
        names = _NAMES | self.expression.scope | {"__name__": __name__}
        for place, value in enumerate(arguments):
            if is_stateful(value):
                state = self.memory.states.setdefault((node.number, place), {})
                value = partial(value, _state=state)
            names[f"_{place}"] = value
        code = ast.fix_missing_locations(ast.Expression(node.code))
        return eval(compile(code, "<formula>", "eval"), names)

    def counted(self, value: Any) -> Any:
        return value

    def at_zero(self, node: Call, place: int = 0) -> Call:
        return super().at_zero(node, isinstance(node, Python))  # The function itself comes first.


class PythonBinder(Binder):
    """Binds any factor, and lines the caller's own arrays up with the table's rows."""

    def __init__(self, frame: pd.DataFrame, visible: Mapping[str, Any]) -> None:
        super().__init__(frame.columns, visible)
        self.index, self.outside = frame.index, dict[str, pd.Series]()
        #: The nodes whose values are looked up and not lined up, as in ``id.map(table)``.
        self.tables: set[ast.AST] = set()

    def expression(self, text: str, code: ast.expr) -> Expression:
        for node in ast.walk(code := self.undotted(code)):
            if isinstance(node, ast.Subscript | ast.Attribute):
                self.tables.add(node.value)
            elif isinstance(node, ast.Call):
                given = [each.value for each in node.keywords if each.arg in ("levels", "labels")]
                given += node.args if getattr(node.func, "attr", "") in _LOOK_UPS else []
                self.tables.update(each for part in given for each in ast.walk(part))
        tree = self.bind(code)
        scope = Scope({name: copied(value) for name, value in self.scope.items()})
        return Expression(text, tree, scope, self.outside, self.gaps, PythonEvaluator)

    def undotted(self, node: Any, is_called: bool = False) -> Any:
        """Turn a dotted name into attributes, unless it is a column's or one of R's."""
        if isinstance(node, ast.Call):
            return rebuilt(node, lambda child: self.undotted(child, child is node.func))
        if not isinstance(node, ast.Name) or node.id[0] == "`" or "." not in node.id.strip("."):
            return rebuilt(node, self.undotted)
        owner, _, attribute = node.id.rpartition(".")
        is_whole = not is_called and node.id in self.columns
        if is_whole or (owner in ("as", "is", "contr") and self.known(node.id, is_called)):
            return rebuilt(node, self.undotted)
        inner = self.undotted(ast.Name(owner, ast.Load()))
        return ast.Attribute(inner, attribute, ast.Load())

    def bind(self, node: ast.expr) -> Node:
        """Bind a node. One that reads no column is settled now, as a value or as columns."""
        if isinstance(node, ast.Constant) or not self.is_callers(node):
            return self.computed(node)
        tables, scope = self.tables, Scope(self.scope)
        self.tables = tables | set(ast.walk(node))
        bound, self.tables = self.computed(node), tables
        trial = Expression("", bound, self.scope, evaluator=PythonEvaluator)
        try:
            value = trial.evaluate({}, Memory())
        except ModelError:  # The fit evaluates it again, and reports the cause.
            return bound
        root: Any = node
        while isinstance(root, ast.Attribute | ast.Subscript | ast.Call):
            root = root.func if isinstance(root, ast.Call) else root.value
        is_data = hasattr(self.visible.get(getattr(root, "id", "")), "__len__")
        if node not in tables and is_data and (columns := self.lined_up(node, value)):
            self.scope = scope
            return columns
        if is_summary(value, len(self.index)) and not isinstance(value, pd.Series):
            return Constant(copied(value))
        if node in tables or is_data:
            return bound
        self.scope = scope
        return self.computed(node)

    def is_callers(self, node: ast.expr) -> bool:
        """Whether it reads something of the caller's, and no column."""
        called = {each.func for each in ast.walk(node) if isinstance(each, ast.Call)}
        names = [(x.id, x in called) for x in ast.walk(node) if isinstance(x, ast.Name)]
        return any(name in self.visible for name, _ in names) and not any(
            name == "Q" if is_called else name.strip("`") in self.columns
            for name, is_called in names
        )

    def lined_up(self, node: ast.expr, value: Any) -> Node | None:
        """Return a value as columns, if it has an entry for each row."""
        name, is_matrix = ast.unparse(node), isinstance(value, np.ndarray) and value.ndim == 2
        parts = {name: value}
        if is_matrix:
            parts = {f"{name}[:, {j}]": each for j, each in enumerate(value.T)}
        for key, part in parts.items():
            if (found := as_column(part, name, self.index)) is None:
                return None
            self.outside[key] = found.copy()
        columns = tuple(map(Column, parts))
        return Call("Matrix", columns, {}, next(self.numbers)) if is_matrix else columns[0]

    def computed(self, node: ast.expr) -> Node:
        """Bind a node as the table's, if that has it, and else as Python."""
        match node:
            case ast.Name(name) if name.strip("`") not in self.columns and name in self.visible:
                return self.own(name, is_called=False)
            case ast.Name(name):
                try:
                    return self.named(name)
                except NotPlain:
                    return self.own(name, is_called=False)
            case ast.UnaryOp(operator, operand):
                return self.call(type(operator).__name__, [operand])
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                if type(operator).__name__ in OPERATORS:
                    return self.call(type(operator).__name__, [left, right])
            case ast.Constant() | ast.Call(ast.Name("Q"), [ast.Constant(str())], []):
                return super().bind(node)
            case ast.Call(function, arguments, keywords) if _is_simple(node):
                known = self.known(getattr(function, "id", "."), is_called=True)
                if known in FUNCTIONS and known not in _PYTHONS:
                    return self.function(known, node)
                if isinstance(function, ast.Attribute) and function.attr == "isin":
                    return self.call(".isin", [function.value, *arguments], keywords)
        return self.python(node)

    def own(self, name: str, is_called: bool) -> Node:
        """Return the value of a name that is no column's."""
        if not self.known(name, is_called):
            name = name if name in self.visible else name.replace("as.", "as_")
            if name in self.visible:
                self.scope[name] = self.visible[name]
            elif name not in _NAMES and name not in vars(builtins):
                raise ModelError(_unknown_function(name))
        return Python("", (), {}, next(self.numbers), ast.Name(name, ast.Load()))

    def python(self, whole: ast.expr) -> Python:
        """Leave a node to Python. Its parts become arguments, unless they read its variables."""
        local = {each.arg for each in ast.walk(whole) if isinstance(each, ast.arg)}
        local |= {
            x.id for x in ast.walk(whole) if isinstance(x, ast.Name) and type(x.ctx) is ast.Store
        }
        is_scope = isinstance(whole, ast.Lambda) or hasattr(whole, "generators")
        first = whole.generators[0].iter if hasattr(whole, "generators") else None
        arguments: list[Node] = []

        def argument(bound: Node) -> ast.Name:
            arguments.append(bound)
            return ast.Name(f"_{len(arguments) - 1}", ast.Load())

        def part(node: Any, parent: object) -> Any:
            is_value = isinstance(node, ast.expr) and not isinstance(node, _NOT_VALUES)
            is_local = is_scope and node is not first
            is_local = is_local and any(getattr(x, "id", None) in local for x in ast.walk(node))
            if not is_value or is_local:
                return inner(node)
            if isinstance(parent, ast.Call) and node is parent.func and isinstance(node, ast.Name):
                return argument(self.own(node.id, is_called=True))
            return argument(self.bind(node))

        def inner(node: Any) -> Any:
            if isinstance(node, ast.keyword) and node.arg:
                return ast.keyword(node.arg.replace(".", "_"), part(node.value, node))
            if isinstance(node, ast.BinOp) and (name := type(node.op).__name__) in OPERATORS:
                operands = [part(node.left, node), part(node.right, node)]
                return ast.Call(argument(Constant(OPERATORS[name])), operands, [])
            return rebuilt(node, lambda child: part(child, node))

        match whole:
            case ast.Call(ast.Attribute(ast.Name(name)) as function):
                if (
                    isinstance(self.computed(ast.Name(name)), Column)
                    and name.strip("`") not in self.columns
                ):
                    raise ModelError(_unknown_function(ast.unparse(function)))
        code = inner(whole)
        return Python("", tuple(arguments), {}, next(self.numbers), code)


_NOT_VALUES = (ast.Constant, ast.Starred, ast.Slice, ast.FormattedValue)


def _is_simple(node: ast.Call) -> bool:
    """Whether its arguments are listed one by one."""
    keys = [each.arg or "_" for each in node.keywords]
    is_listed = not any(isinstance(each, ast.Starred) for each in node.args)
    return is_listed and len({key.replace(".", "_") for key in keys if key[0] != "_"}) == len(keys)


def _unknown_function(name: str) -> str:
    if name in NAMED:
        return (
            f"{name} is a curve, and here the mean must be linear. Only fit and fit_many take one."
        )
    if name.startswith("SS"):  # R has more of them.
        return unknown("self-starting curve", name, NAMED) + " Write any other as arithmetic."
    known = (x for x in FUNCTIONS if x != "lag" and not x.startswith((".", "np.", "contr.")))
    return unknown("function", name, sorted(known))
