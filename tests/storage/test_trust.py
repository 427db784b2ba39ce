"""A plain formula opens at once; any other is not run until the caller trusts the file."""

import numpy as np
import pytest
from numpy import log  # noqa: F401 - a formula uses it

import longcov as lc
from cases import ragged
from storage.saved import rewritten

TABLE = ragged(1, 14)
ROLES = {"subject": "id", "time": "t", "cov": "cs"}
KNOTS, DEGREE, BASE, c = np.array([-0.5, 0.5]), 2, "q", 3
WRITES = "I(x + len([open('ran', 'w').close()]))"


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 2, raw=T) + C(k, sum) + I(t %in% 2:4 & !is.na(w)) + plogis(2L * w)",
        "I(w / w.std()) + x.clip(lower=0) + I(t.between(1, 2)) + {k.astype(str) + g.astype(str)}",
        "g * C(t) + np.sqrt(w) + log(w) + I(x ^ 2) + {1 / w}",
        "I(x - x.mean()) + scale(w) + I((k == 'p') * t) + Q('y2')",
        "relevel(k, 'q') + cut(x, c(-Inf, 0, Inf)) + ifelse(t > 2, w, 0) + I(c * y2)",
        "bs(x, knots=KNOTS) + poly(w, DEGREE) + C(k, Treatment(BASE))",
        "C(centre.astype(str), contr.sum) + I(k.isin(['p']).astype(int))",
    ],
)
def test_a_plain_formula_opens(terms, tmp_path):
    result = lc.fit(f"y ~ {terms}", TABLE, **ROLES)
    result.save(tmp_path / "fit")
    assert lc.load(tmp_path / "fit").predict(TABLE[:5]).equals(result.predict(TABLE[:5]))


@pytest.mark.parametrize(
    "change",
    [
        {"formula": f"y ~ {WRITES}"},
        {"formula": f"{WRITES} ~ x"},
        {"formula": f"y ~ {WRITES} ~ x"},
        {"random": f"{WRITES} ~ x"},
        {"cov": f"CholeskyRegression(innovation={WRITES + ' ~ x'!r})"},
        {"random": {"diagonal": WRITES}},
        {"cluster": "t", "cluster_random": WRITES},
        {"cov": f"CholeskyRegression(innovation={WRITES!r})"},
    ],
)
def test_code_anywhere_is_not_run(change, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lc.fit("y ~ x", TABLE, **ROLES).save("fit")
    rewritten("fit", "changed", lambda x: x["model"].update(change))
    with pytest.raises(
        lc.DataError, match=r"is code and could.*trusted=True|more than one|many parts"
    ):
        lc.load("changed")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "code",
    [
        "x.to_csv('f')",
        "np.load('f')",
        "I(x.__class__)",
        "I([v for v in x])",
        "max(['1'], key=eval)",
        "max(['this'], key=`__import__`)",
        "I('a' * 10000000000)",
        "x.astype('U1000000000')",
        "I(x * f'{x}')",
        "C(x, log)",
        "lag(x, _state=1)",
        "I(x + `__import__`('os'))",
    ],
)
def test_what_is_not_plain(code, tmp_path):
    with pytest.raises(lc.DataError, match="is code and could"):
        load_with(code, tmp_path)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("I(x + 9 ** 9 ** 9)", "infinite"),
        ("I(x.astype(str) * 10000000000)", "needs numbers"),
        ("np.multiply('a', 10000000000)", "needs numbers"),
        ("poly(x, 100000)", "the limit is 2000"),
        ("poly(x, many)", "the limit is 2000"),
        ("bs(x, knots=1:99999)", "the limit is 2000"),
        ("bs(x, degree=1999)", "at most 30"),
        ("cr(x, df=many)", "the limit is 2000"),
        ("cut(x, many)", "a count from 0"),
        ("I(x %in% (1:1e12))", "a count from 0"),
        ("I(poly(1:99999, 1999))", "too much memory"),
        ("I(poly(1:99999, 1) + 1:99999)", "cannot be combined"),
        ("I(x + round(5, -10 ** 9))", "agree|not those"),
        ("interaction(x, w, sep=long)", "more than 1,000 letters"),
        ("ifelse(x > 0, long, 'a'):ns(w, 2):C(x)", "names of 100,0"),
        ("np.log(w, w)", "read-only"),
        ("(x + w + t + y2 + C(k))^9 * " + " * ".join(f"I(x + {j})" for j in range(20)), "too many"),
        ("(" * 100 + "x" + ")" * 100, "nested"),
        ("I(" + " + ".join(["x"] * 5000) + ")", "too long"),
    ],
    ids=lambda value: value[:30],
)
def test_a_plain_formula_is_bounded(code, message, tmp_path):
    with pytest.raises(lc.DataError, match=message):
        load_with(code, tmp_path)


def load_with(term, folder):
    constants = {"many": {"value": 10**6, "is_array": False}}
    constants["long"] = {"value": "a" * 10**5, "is_array": False}
    lc.fit("y ~ x + w + y2 + k", TABLE, **ROLES).save(folder / "fit")
    change = {"formula": f"y ~ x + {term}", "constants": constants}
    return lc.load(rewritten(folder / "fit", folder / "new", lambda x: x["model"].update(change)))


@pytest.mark.parametrize(
    ("value", "column", "term"),
    [
        ([1, 2], "[1, 2].tofile", "max(['ran'], key=k.tofile)"),
        ([1, 2], "[1, 2].dump", "min(['ran'], key=k.dump)"),
        ([1, 2], "[1, 2].T.tofile", "I(x + k.T.tofile)"),
    ],
)
def test_a_column_cannot_vouch_for_a_method(value, column, term, tmp_path, monkeypatch):
    def change(saved):
        saved["model"]["constants"] = {"k": {"value": value, "is_array": True}}
        saved["model"]["formula"] = f"y ~ x + {term}"
        saved["table"]["columns"].append({"name": column, "kind": "labels", "values": [0] * rows})

    monkeypatch.chdir(tmp_path)
    table = TABLE.dropna()
    rows = len(table)
    lc.fit("y ~ x", table, **ROLES).save("fit")
    rewritten("fit", "changed", change)
    with pytest.raises(lc.DataError, match="is code and could"):
        lc.load("changed")
    assert not (tmp_path / "ran").exists()


def test_a_function_of_ones_own_needs_trust_and_its_definition(tmp_path):
    def bent(x):
        return np.tanh(x)

    result = lc.fit("y ~ bent(x)", TABLE, **ROLES)
    result.save(path := tmp_path / "fit")
    with pytest.raises(lc.DataError, match=r"'bent\(x\)', which is code"):
        lc.load(path)
    with pytest.raises(lc.ModelError, match="trusted must be True or False, not 'no'"):
        lc.load(path, trusted="no")
    assert lc.load(path, trusted=True).params.equals(result.params)
    bent = np.sin  # noqa: F811
    with pytest.raises(lc.DataError, match=r"do not agree.*define that as it was"):
        lc.load(path, trusted=True)
    del bent
    with pytest.raises(lc.DataError, match="uses 'bent', which the file does not hold"):
        lc.load(path, trusted=True)
