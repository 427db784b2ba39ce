"""Resolve each name in a factor: to a column, else to the caller's value, else to a known one.

A factor is *plain* if that leaves only columns, plain values and the table of known functions.
"""

from __future__ import annotations

import ast
import builtins
import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from longcov._data.formula.expression import Call, Column, Constant, Expression, Node
from longcov._data.formula.functions import CONSTANTS, FUNCTIONS, TYPES
from longcov._data.formula.operators import GUARDED
from longcov._data.formula.scope import Scope, copied, plain_value

# In pandas' hands these give a NumPy array, whose standard deviation divides by n and not n − 1.
_ARRAY_MAKERS = {"ifelse", "np.where", "center", "scale", "standardize", "poly", "c", "quantile"}


class NotPlain(Exception):
    """The factor holds Python of the user's own."""


class Binder:
    """Binds a plain factor. The tree that it makes can name nothing outside the table."""

    def __init__(self, columns: Collection[Any], visible: Mapping[str, Any]) -> None:
        self.columns, self.visible, self.numbers = columns, visible, itertools.count()
        self.scope, self.gaps = Scope(), dict[str, str]()

    def expression(self, text: str, code: ast.expr) -> Expression:
        return Expression(text, self.bind(code), self.scope, gaps=self.gaps)

    def bind(self, node: ast.expr) -> Node:
        match node:
            case ast.Constant(value):
                return Constant(value)
            case ast.Name(name):
                return self.named(name)
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return Column(name)
            case ast.List(entries) | ast.Tuple(entries):
                return self.call("List", entries)
            case ast.UnaryOp(operator, operand):
                return self.operation(operator, operand)
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                return self.operation(operator, left, right)
            case ast.Call(ast.Name(name)) if known := self.known(name, is_called=True):
                return self.function(known, node)
            case ast.Call(ast.Name(name)) if "." in name.strip(".") and name[0] != "`":
                owner, _, method = name.rpartition(".")
                return self.method(ast.Name(owner), method, node)
            case ast.Call(ast.Attribute(owner, method)):
                return self.method(owner, method, node)
        raise NotPlain

    def named(self, word: str) -> Node:
        name = word.strip("`")
        if name in self.columns or name != word:
            return Column(name)
        if (known := self.known(name, is_called=False)) in CONSTANTS:
            return Constant(CONSTANTS[known])
        if name not in self.scope and plain_value(self.visible.get(name)) is not None:
            self.scope[name] = copied(self.visible[name])
        if name in self.scope:
            return Constant(self.scope[name])
        if known or self.is_defined(name):
            raise NotPlain
        return Column(name)  # The table says that it has none, and suggests others.

    def known(self, name: str, is_called: bool) -> str | None:
        """Return a name as the table has it, unless the caller means something else by it."""
        root, dot, rest = name.partition(".")
        spelled = f"{root}_{rest}" if root in ("as", "is") else root
        if self.visible.get(root) is np and root in ("np", "numpy"):
            name = f"np{dot}{rest}"
        elif spelled in self.visible:
            own = self.visible[spelled]
            # patsy's namesakes would not remember the fit, and a number cannot be what is called.
            is_ours = str(getattr(own, "__module__", "")).startswith(("patsy.", "formulaic."))
            is_ours |= isinstance(own, np.ufunc) and own is vars(np).get(name)
            if not (is_ours or (is_called and not dot and not callable(own))):
                return None
        return name if name[0] != "." and (name in FUNCTIONS or name in CONSTANTS) else None

    def is_defined(self, name: str) -> bool:
        """Whether Python could give a value to a name, or to what comes before one of its dots."""
        root = name.partition(".")[0]
        if root != name and any(name.startswith(f"{each}.") for each in self.columns):
            return True
        return root in self.visible or root in ("np", "contr", "hashed") or root in vars(builtins)

    def operation(self, operator: ast.AST, *operands: ast.expr) -> Node:
        if (name := type(operator).__name__) not in GUARDED:
            raise NotPlain
        bound = self.call(name, operands)
        # Python joins and repeats lists, and repeats and formats text.
        sequences = {"Add": (list, tuple), "Mult": (list, tuple, str), "Mod": (str,)}.get(name, ())
        for each in bound.arguments:
            is_list = isinstance(each, Call) and each.name == "List"
            if isinstance([] if is_list else getattr(each, "value", None), sequences):
                raise NotPlain
        return bound

    def function(self, name: str, node: ast.Call) -> Node:
        if name not in FUNCTIONS:
            raise NotPlain
        arguments = list(node.args)
        match name, arguments:
            case "C", [_, ast.Name(short), *_] if f"contr.{short}" in CONSTANTS:
                if short not in self.visible:  # R's C(arm, sum).
                    arguments[1] = ast.Name(f"contr.{short}", ast.Load())
        bound = self.call(name, arguments, node.keywords)
        match bound:
            case Call("is.na", (Column(column),)) if not bound.options:
                self.gaps[f"is.na({column})"] = column
                return Column(f"is.na({column})")
        return bound

    def method(self, owner: ast.expr, name: str, node: ast.Call) -> Node:
        given = [*node.args, *(each.value for each in node.keywords)]
        is_odd_type = name == "astype" and any(
            ast.unparse(x).strip("'") not in TYPES for x in given
        )
        if f".{name}" not in FUNCTIONS or is_odd_type:
            raise NotPlain
        bound = self.call(f".{name}", [owner, *node.args], node.keywords)
        if name == "std" and _is_series(bound.arguments[0]):
            bound.options.setdefault("ddof", Constant(1))
        return bound

    def call(
        self, name: str, arguments: Collection[ast.expr], keywords: Collection[ast.keyword] = ()
    ) -> Call:
        keys = [str(each.arg or "_").replace(".", "_") for each in keywords]
        if any(key.startswith("_") for key in keys) or len(set(keys)) < len(keys):
            raise NotPlain
        values = tuple(map(self.bind, arguments))
        options = {key: self.bind(each.value) for key, each in zip(keys, keywords, strict=True)}
        return Call(name, values, options, next(self.numbers))


def _is_series(node: Node) -> bool:
    """Whether pandas would hold it as a Series."""
    if isinstance(node, Call):
        return node.name not in _ARRAY_MAKERS and any(map(_is_series, node.arguments))
    return isinstance(node, Column)
