"""Drawn text and drawn saved models get a result or a refusal, and run nothing but the table."""

import builtins
import contextlib
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import longcov as lc
from formula_tables import ROLES, trial
from longcov._data.formula import python
from longcov._data.formula.functions import CONSTANTS, FUNCTIONS
from longcov._data.formula.parse import read_formula
from longcov._data.formula.scope import Untrusted
from longcov._data.formula.syntax import POWERS
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._storage.version_1 import migrated
from storage.saved import rewritten

pytestmark = pytest.mark.filterwarnings("ignore")

TABLE = trial(6, complete=True)
VALUES = {"k": np.array([1.0, 2.0]), "words": ["A", "B"], "n": 3, "s": "P"}
OUTSIDERS = ["open", "eval", "exec", "__import__", "getattr", "np.load", "k.tofile", "y.to_csv"]
WORDS = [*TABLE, *VALUES, *CONSTANTS, *OUTSIDERS, "0", "1", "2", "2L", ".5", "1e9", "'A'", "."]
CALLED = [x for x in FUNCTIONS if not x.startswith(("np.", "."))] + ["np.add", "Q", *OUTSIDERS]
METHODS = [x for x in FUNCTIONS if x[0] == "."] + [".tofile", ".dump", ".__class__", ".apply"]
SIGNS = [each for each in POWERS if each[-1] != "_"]
KEYS = ["", "", "", "df=", "knots=", "levels=", "labels=", "key=", "out=", "dtype=", "_state="]


def grown(part):
    arguments = st.lists(st.tuples(st.sampled_from(KEYS), part).map("".join), max_size=3)
    listed = arguments.map(", ".join)
    return st.one_of(
        st.builds("{} {} {}".format, part, st.sampled_from(SIGNS), part),
        st.builds("{}({})".format, st.sampled_from(["", "-", "!", "~"]), part),
        st.builds("{}({}, {})".format, st.sampled_from(CALLED), part, listed),
        st.builds("({}){}({})".format, part, st.sampled_from(METHODS), listed),
        st.builds("[{}, {}]".format, part, part),
    )


CODE = st.recursive(st.sampled_from(WORDS), grown, max_leaves=8)
PIECES = st.sampled_from([*WORDS, *SIGNS, *"()[]{},~=`'\"\\ ", "lambda", "for", "I(", "cbind("])
TEXT = st.one_of(
    st.text(max_size=30),
    st.lists(PIECES, max_size=14).map(" ".join),
    st.builds("y ~ {} + I({})".format, CODE, CODE),
    st.builds("y ~ arm * I({})".format, CODE),
    st.builds("{} ~ sex".format, CODE),
)


@contextlib.contextmanager
def watched():
    """Fail if Python of the formula's is bound or run, or if much memory is taken."""
    with contextlib.ExitStack() as stack:
        spies = [stack.enter_context(mock.patch.object(python.PythonBinder, "expression"))]
        spies += [stack.enter_context(mock.patch.object(np, name)) for name in ("load", "save")]
        spies.append(stack.enter_context(mock.patch.object(builtins, "breakpoint")))
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        with contextlib.suppress(lc.DataError, lc.ModelError):
            yield
        assert tracemalloc.get_traced_memory()[1] < 3e8
        assert not any(spy.called for spy in spies)


@settings(max_examples=300)
@given(TEXT)
@example("y ~ " + "-" * 5000 + "dose")
@example("y ~ " + " * ".join(["dose"] * 5000))
@example("y ~ dose" + ".abs()" * 5000)
def test_the_parser_reads_or_refuses(text):
    with contextlib.suppress(lc.ModelError):
        formula = read_formula(text)
        assert formula.respelled(lambda mention: mention.name) == text
        assert read_formula(formula.without_bars()).mean.terms == formula.mean.terms
    with contextlib.suppress(lc.ModelError):
        assert isinstance(migrated(text)[0], str)


@settings(max_examples=400)
@given(TEXT)
@example("pmax(bs(id)) ~ 1")
def test_the_evaluator_computes_or_refuses(text):
    with watched():
        panel = prepare(text, TABLE, Roles("id", "week"), Untrusted(VALUES))
        assert np.isfinite(panel.x).all()
        assert panel.design.matrix(TABLE[:2]).shape == (2, panel.x.shape[1])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("drawn") / "fit"
    lc.fit("y ~ arm + sex + base + dose + male", TABLE, **ROLES, cov="cs").save(path)
    return path


PLAIN = st.recursive(st.integers() | st.text(max_size=3) | st.booleans(), st.lists, max_leaves=4)
CONSTANT = st.fixed_dictionaries({"value": PLAIN, "is_array": st.booleans()})
MODELS = st.fixed_dictionaries(
    {"constants": st.dictionaries(st.sampled_from([*VALUES, "np", "log", "float"]), CONSTANT)},
    optional={
        "formula": TEXT,
        "random": CODE | st.fixed_dictionaries({"diagonal": CODE}),
        "cov": CODE.map("CholeskyRegression(innovation={!r})".format),
        "functions": st.lists(st.sampled_from(OUTSIDERS), max_size=1),
    },
)


@settings(max_examples=80)
@given(model=MODELS, version=st.sampled_from([1, 2]))
def test_a_drawn_model_loads_or_is_refused(saved, model, version):
    def change(document):
        document["model"].update(model)
        document["version"] = version

    path = rewritten(saved, saved.with_name("changed"), change)
    with watched():
        assert lc.load(path).llf == lc.load(saved).llf
    assert sorted(each.name for each in saved.parent.iterdir()) == ["changed", "fit"]
