"""How the scale of a model's coefficients follows from that of its response.

A family says so by its link. Otherwise it is read from the left side of the formula.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from longcov._data.formula.expression import Call, Column, Constant, Node, nodes
from longcov._data.formula.terms import Terms
from longcov._data.panel import Panel
from longcov._links import IDENTITY, LINKS, Link
from longcov._types import Floats

_LINKS = LINKS | {
    "sqrt": Link("sqrt", np.sqrt, lambda eta: eta.clip(0) ** 2, lambda eta: 2 * eta.clip(0))
}
_ARITHMETIC = {"I", "Add", "Sub", "Mult", "Div", "USub"}


class Transform(NamedTuple):
    """η = outer × g(inner × y + shift) + constant, for the link g. It is plain data."""

    link: str = "identity"
    outer: float = 1.0
    constant: float = 0.0
    inner: float = 1.0
    shift: float = 0.0

    @property
    def sign(self) -> float:
        """1 if η rises with y, and else −1."""
        return math.copysign(1, self.outer * self.inner)

    @property
    def effect(self) -> str | None:
        """The effect that is a multiple of a difference in η, if any."""
        is_plain = self.inner > 0 and not self.shift
        ratios = {"log": "ratio", "logit": "odds-ratio"} if is_plain else {}
        return "difference" if self.link == "identity" else ratios.get(self.link)

    def as_link(self) -> Link:
        """Return the link from y to `sign` × η, which rises."""
        g, outer = _LINKS[self.link], self.outer * self.sign
        constant, inner, shift = self.constant * self.sign, self.inner, self.shift

        def slope(eta: Floats) -> Floats:
            return g.slope((eta - constant) / outer) / (outer * inner)

        return Link(
            self.link,
            lambda y: outer * g.apply(inner * y + shift) + constant,
            lambda eta: (g.inverse((eta - constant) / outer) - shift) / inner,
            slope,
        )


def transforms_of(panel: Panel, link: Link) -> dict[str, Transform | None]:
    """Return each response's transform, if it is known. Under a link, that is all of it."""
    names, left = panel.response_names, panel.responses
    if link is not IDENTITY or left is None or len(left.terms.terms) != len(names):
        return dict.fromkeys(names, Transform(link.name))
    return {name: read_transform(left.terms, j)[0] for j, name in enumerate(names)}


def read_transform(left: Terms, number: int = 0) -> tuple[Transform | None, str | None]:
    """Return a response's transform if it is known, and the column that it takes, if it is one.

    What it takes may also be arithmetic on several columns, as in ``log(y / baseline)``.
    """
    term = left.terms[number]
    if len(term.factors) > 1:
        return Transform(), None
    expression = left.expressions[term.factors[0]]
    if expression.tree is None:
        return Transform(outer=term.scale), expression.text
    outer, constant, node = _line(expression.tree)
    link, base, node = _link(node)
    inner, shift, node = _line(node)
    calls = {each.name for each in nodes(node) if isinstance(each, Call)}
    is_event = link == "identity" and getattr(node, "name", "") in ("Lt", "LtE", "Gt", "GtE", "Eq")
    # What is left of a single column, as in 1 / y, is a transform too.
    columns = {each.name for each in nodes(node) if isinstance(each, Column)}
    is_response = calls <= _ARITHMETIC and (len(columns) > 1 or not calls)
    if not (is_response or is_event) or not outer * base * inner * term.scale:
        return None, None
    found = Transform(link, term.scale * outer * base, term.scale * constant, inner, shift)
    return found, node.name if isinstance(node, Column) else None


def _number(node: Node) -> float | None:
    match node:
        case Constant(int() | float() as value):
            return float(value)
        case Call("USub", (Constant(int() | float() as value),)):
            return -float(value)
        case Call("exp" | "np.exp", (Constant(int() | float() as value),)):
            return math.exp(value)
    return None


def _line(node: Node) -> tuple[float, float, Node]:
    """Write a node as slope × rest + intercept."""
    if not isinstance(node, Call) or node.options:
        return 1.0, 0.0, node
    step: Any = None
    match node.name, [x if (n := _number(x)) is None else n for x in node.arguments]:
        case "I", [rest]:
            step = 1, 0, rest
        case "USub", [rest]:
            step = -1, 0, rest
        case ("Add", [float(c), rest]) | ("Add", [rest, float(c)]):
            step = 1, c, rest
        case "Sub", [rest, float(c)]:
            step = 1, -c, rest
        case "Sub", [float(c), rest]:
            step = -1, c, rest
        case ("Mult", [float(c), rest]) | ("Mult", [rest, float(c)]):
            step = c, 0, rest
        case "Div", [rest, float(c)] if c:
            step = 1 / c, 0, rest
    if step is None or isinstance(step[2], float):
        return 1.0, 0.0, node
    slope, intercept, rest = _line(step[2])
    return step[0] * slope, step[0] * intercept + step[1], rest


def _link(node: Node) -> tuple[str, float, Node]:
    """Write a node as a multiple of a link of the rest."""
    if not isinstance(node, Call) or node.options.keys() - {"base"}:
        return "identity", 1.0, node
    match node.name.removeprefix("np."), [*node.arguments, *node.options.values()]:
        case "log", [Call("Div", (Column(y), Call("Sub", (Constant(1), Column(z)))))] if y == z:
            return "logit", 1.0, Column(y)
        case "log", [rest]:
            return "log", 1.0, rest
        case "log", [rest, given] if (base := _number(given)) and 0 < base != 1:
            return "log", 1 / math.log(base), rest
        case "log2" | "log10" as name, [rest]:
            return "log", 1 / math.log(int(name[3:])), rest
        case "log1p", [rest]:
            return "log", 1.0, Call("Add", (rest, Constant(1)))
        case "qlogis" | "sqrt" as name, [rest]:
            return name.replace("qlogis", "logit"), 1.0, rest
        case "Sub", [after, before]:  # A change in the logarithm is that of a ratio.
            (link, base, a), (other, other_base, b) = _link(after), _link(before)
            if link == other == "log" and base == other_base:
                return "log", base, Call("Div", (a, b))
    return "identity", 1.0, node
