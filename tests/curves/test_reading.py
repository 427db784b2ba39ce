"""A curve's tree: its value and derivatives, against NumPy and finite differences."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from longcov._data.formula.curves.reading import with_parameters
from longcov._data.formula.curves.rules import RULES
from longcov._data.prepare import prepare
from longcov._data.roles import Roles

T = np.tile(np.linspace(0, 2, 6), 4)
TABLE = pd.DataFrame({"id": np.repeat(range(4), 6), "t": T, "arm": np.repeat(["p", "q"], 12)})
TABLE["y"], TABLE["dose mg"], IS_Q = np.cos(np.arange(24)), T + 1, np.repeat([0, 1], 12)
KNOT, AB = 0.9, {"a": "1", "b": "1"}


def read(curve, parameters=AB, table=TABLE):
    return prepare(with_parameters(f"y ~ {curve}", parameters), table, Roles("id", "t"))


def check(panel, beta, expected=None):
    design, x, beta = panel.design, panel.x, np.array(beta, dtype=float)
    value, jacobian = design.linearised(x, beta)
    if expected is not None:
        np.testing.assert_allclose(value, expected(*beta), rtol=1e-12, atol=1e-14)
    steps = 1e-6 * np.eye(len(beta))
    slopes = [(design.value(x, beta + h) - design.value(x, beta - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(jacobian, np.transpose(slopes), rtol=1e-5, atol=1e-7)


def by_arm(t, arm, top, rate):
    return np.where(arm == "q", 2, 1) * top * math.exp(rate) * t


@pytest.mark.parametrize("name", [name for name in RULES if name.islower()])
def test_each_function_has_its_derivative(name):
    arguments = ["a * (t + 1) / 4", "b", "a * b"][: len(RULES[name]) - 1]
    arguments[0] += " > 0.3" * (name == "ifelse")
    panel = read(f"b * {'np.' * (name == 'square')}{name}({', '.join(arguments)})")
    assert not panel.design.program.differenced
    check(panel, [0.7, 0.4])


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ("a", None),
        ("-a^2 + b^-t", lambda a, b: -(a**2) + b**-T),
        ("a * t^b", lambda a, b: a * T**b),
        ("1 / (1 + (a / t)^b)", lambda a, b: T**b / (T**b + a**b)),
        ("(t / a)^b", lambda a, b: (T / a) ** b),
        ("a / (1 + exp(2000 * (b - t)))", lambda a, b: a * special.expit(2000 * (T - b))),
        ("a - b - t - 1", lambda a, b: a - b - T - 1),
        ("a * (t > b) * (t - b)", lambda a, b: a * np.maximum(T - b, 0)),
        ("ifelse(t < b, a, sqrt(t - b))", lambda a, b: np.where(b > T, a, abs(T - b) ** 0.5)),
        ("a * sin(2 * pi * t + b)", lambda a, b: a * np.sin(2 * np.pi * T + b)),
        ("a * np.exp(b * (t - mean(t)))", lambda a, b: a * np.exp(b * (T - 1))),
        ("a * (arm == 'q') + b * `dose mg` * KNOT", lambda a, b: a * IS_Q + b * (T + 1) * KNOT),
    ],
)
def test_arithmetic_is_differentiated_from_its_tree(curve, expected):
    panel = read(curve, AB if expected else {"a": "1"})
    assert not panel.design.program.differenced
    check(panel, [0.7, 0.45] if expected else [2], expected)


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ("a * special.ndtr(t - b)", lambda a, b: a * special.ndtr(T - b)),
        ("by_arm(t, arm, a, rate=b)", lambda a, b: (1 + IS_Q) * a * np.exp(b) * T),
        ("np.hypot(a, b * center(t))", lambda a, b: np.hypot(a, b * (T - 1))),
        ("b * log(t + 1, base=a)", lambda a, b: b * np.log(T + 1) / np.log(a)),
        ("sum(a * t**k for k in (1, 2)) + b", lambda a, b: a * (T + T**2) + b),
    ],
)
def test_other_functions_are_differenced(curve, expected):
    check(read(curve), [0.7, 0.45], expected)
    check(read(curve), [0.7, 1e-13], expected)


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ("SSlogis(t, A, m, s)", lambda a, m, s: a / (1 + np.exp((m - T) / s))),
        ("SSlogis(t, scal=s, Asym=A, xmid=m)", lambda a, m, s: a / (1 + np.exp((m - T) / s))),
        ("SSfpl(t, A, B, m, s)", lambda a, b, m, s: a + (b - a) / (1 + np.exp((m - T) / s))),
        ("SSgompertz(t, A, b2, b3)", lambda a, b2, b3: a * np.exp(-b2 * b3**T)),
        ("SSasymp(t, A, R0, k)", lambda a, r, k: a + (r - a) * np.exp(-np.exp(k) * T)),
        ("SSasympOff(t, A, k, c)", lambda a, k, c: a * (1 - np.exp(-np.exp(k) * (T - c)))),
        (
            "SSbiexp(t, A, k, B, m)",
            lambda a, k, b, m: a * np.exp(-np.exp(k) * T) + b * np.exp(-np.exp(m) * T),
        ),
        ("SSmicmen(t + 1, V, K)", lambda v, k: v * (T + 1) / (k + T + 1)),
    ],
)
def test_the_self_starting_curves_are_rs(curve, expected):
    check(read(curve, None), [1.3, 0.8, 0.6, 0.2][: expected.__code__.co_argcount], expected)


_TREES = st.recursive(
    st.sampled_from(["a", "b", "t", "2"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "tanh", "-", "plogis"]), inner)
        | st.builds("({} / (2 + cos({})))".format, inner, inner)
    ),
    max_leaves=8,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(_TREES)
def test_any_tree_has_its_derivatives(tree):
    check(read(f"{tree} + a * b", {"a": "arm", "b": "1"}), [0.7, -0.2, 0.4])


def test_each_parameter_has_its_own_formula_in_new_rows_too():
    panel = read("SSmicmen(t - min(t) + 1, V, K)", {"K": "0 + arm", "V": "~ arm + center(t)"})
    design, beta = pickle.loads(pickle.dumps(panel.design)), np.array([2, 1, 0.5, 3, 4])
    names = ["V[Intercept]", "V[arm[T.q]]", "V[center(t)]", "K[arm[p]]", "K[arm[q]]"]
    assert design.coefficient_names == names
    x = design.matrix(pd.DataFrame({"t": [5, 3], "arm": ["q", None]}))
    np.testing.assert_allclose(design.value(x, beta), [5 * 6 / (4 + 6), np.nan])
    check(panel, beta)
