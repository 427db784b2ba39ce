"""A scan equals generalised least squares with each candidate added."""

import io
import sys
import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import longcov as lc
from cases import STRUCTURES, drawn, fit, plausible, ragged
from dense import Dense
from longcov._inference import candidates

TABLE, THETA = drawn(lc.CAR1(), random="1")
FIT = fit(TABLE, lc.CAR1(), random="1")
IDS = np.arange(60)
GENES = np.random.default_rng(0).binomial(2, 0.3, (60, 40)).astype(np.int8)
FRAME = pd.DataFrame(GENES, IDS)


@settings(max_examples=60)
@given(
    cov=st.sampled_from(STRUCTURES),
    random=st.sampled_from([None, "1", "1 + t"]),
    of_centres=st.sampled_from([None, "1", "1 + t"]),
    terms=st.sampled_from([("1",), ("1", "t"), ("0", "x"), ("1", "t", "I(t * x)")]),
    flags=st.tuples(*4 * [st.booleans()]),
    seed=st.integers(0, 1000),
)
def test_every_structure_and_option_equals_dense_algebra(
    cov, random, of_centres, terms, flags, seed
):
    by_row, group, weights, several = flags
    table, rng = ragged(seed, 14), np.random.default_rng(seed)
    options = "g" if group else None, "w" if weights else None, random, ("y", "y2")[: 1 + several]
    dense = Dense(cov, table, "reml", *options, of_centres)
    try:
        theta = plausible(lc.Model(**dense.arguments).parameter_names, rng)
    except lc.ModelError:
        assume(False)
    assume(np.isfinite(dense.loglik(theta)))
    result = lc.fit(**dense.arguments, fixed=theta)
    labels = table.index if by_row else pd.RangeIndex(14)
    values = pd.DataFrame(rng.normal(3, 1, (len(labels), 2)), labels).sample(frac=1, random_state=0)
    arguments = values, " + ".join(terms)
    found = result.scan(*arguments, by="row" if by_row else "subject")
    joint = result.scan(*arguments, by="row" if by_row else "subject", joint=True)

    (v, x, y), rows = dense.system(theta), dense.table
    columns = {"1": 1 + 0 * rows.t, "t": rows.t, "x": rows.x, "I(t * x)": rows.t * rows.x}
    own = np.column_stack([columns[each] for each in terms if each != "0"])
    for name in values:
        g = values[name].loc[rows.index if by_row else rows.id].to_numpy()
        wide = np.hstack([x, np.kron(np.eye(1 + several), g[:, None] * own)])
        phi, new = np.linalg.inv(wide.T @ np.linalg.solve(v, wide)), slice(x.shape[1], None)
        beta = (phi @ wide.T @ np.linalg.solve(v, y))[new]
        assert_allclose(found.loc[name].estimate, beta, 1e-7, 1e-10)
        assert_allclose(found.loc[name].se, np.sqrt(np.diag(phi)[new]), 1e-7)
        wald = beta @ np.linalg.solve(phi[new, new], beta)
        expected = [wald / len(beta), len(beta), np.inf, stats.chi2.sf(wald, len(beta)), 0]
        assert_allclose(joint.loc[name], expected, 1e-6)


def refitted(table, formula, result=FIT, **options):
    own = fit(table, lc.CAR1(), formula, fixed=result.theta, random="1", **options)
    return own.coef_table(ddf="normal").filter(like="gene", axis=0)


def test_it_is_the_table_of_a_fit_with_theta_held():
    found = FIT.scan(FRAME.add_prefix("g"), "1 + t")
    expected = refitted(TABLE.assign(gene=GENES[TABLE.id, 7]), "y ~ t + x + gene + gene:t")
    assert list(found.columns) == [*expected.columns, "missing"]
    assert found.index.names == ["candidate", "term"]
    assert list(found.index[:3]) == [("g0", "Intercept"), ("g0", "t"), ("g1", "Intercept")]
    assert_allclose(found.loc["g7", expected.columns], expected, 1e-8)
    assert found.loc[("g12", "t"), "p"] == found.p.iloc[25]


def test_terms_may_be_factors_or_a_table():
    result = fit(TABLE, lc.CAR1(), "y ~ t + k", random="1")
    expected = refitted(TABLE.assign(gene=GENES[TABLE.id, 0]), "y ~ t + k + gene + gene:k", result)
    found = result.scan(FRAME[0], "k")
    assert list(found.loc[0].index) == ["Intercept", "k[T.q]", "k[T.r]"]
    assert_allclose(found[expected.columns], expected, 1e-8)
    terms = pd.get_dummies(TABLE.k).assign(p=1).sort_index()
    assert_allclose(result.scan(FRAME[0], terms), found, 1e-8)


def test_far_origins_lose_no_digits():
    table = TABLE.assign(year=TABLE.t + 2000)
    result = fit(table, lc.CAR1(), "y ~ year + x", random="1", fixed=FIT.theta)
    found, expected = result.scan(FRAME + 1e7, "1 + year"), FIT.scan(FRAME, "1 + t")
    assert_allclose(found.iloc[1::2], expected.iloc[1::2], 1e-6)


def test_every_container_and_thread_count_gives_one_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(candidates, "_PER_READ", 60 * 16)
    monkeypatch.setattr(candidates, "_PER_LAZY_READ", 60 * 16)
    expected = FIT.scan(FRAME, "1 + t", threads=1)
    assert_frame_equal(FIT.scan(FRAME, "1 + t", threads=3), expected, check_exact=True)
    np.save(tmp_path / "genes.npy", GENES)
    arrays = [GENES.tolist(), np.asfortranarray(GENES, np.float32)]
    arrays += [
        np.load(tmp_path / "genes.npy", mmap_mode="r"),
        dask.array.from_array(GENES, (25, 7)),
    ]
    for array in arrays:
        assert_frame_equal(FIT.scan(array, "1 + t", subjects=IDS), expected)
    more = pd.concat([FRAME, FRAME.set_axis(IDS + 100) + 5]).sample(frac=1, random_state=0)
    named = FRAME.add_prefix("g").assign(id=IDS)[::-1].reset_index(drop=True)
    tables = [more, FRAME.astype("Int8"), FRAME.astype(object), named, pl.from_pandas(named)]
    for table in tables:
        assert_allclose(FIT.scan(table, "1 + t"), expected)
    assert_allclose(FIT.scan(GENES[TABLE.id], "1 + t", by="row"), expected)
    assert FIT.scan(FRAME.iloc[:, :0], "1 + t").shape == (0, 8)


def test_a_wide_array_is_never_held_whole():
    wide = np.broadcast_to(GENES[:, :1].repeat(40, 0), (2400, 10_000))
    tracemalloc.start()
    FIT.scan(wide, subjects=np.arange(2400), threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < wide.size / 2


def test_gaps_are_filled_with_the_mean_and_counted():
    gaps = np.random.default_rng(1).random(GENES.shape) < 0.1
    holed = FRAME.mask(gaps)
    expected = FIT.scan(holed.fillna(holed.mean()), "1 + t").assign(missing=gaps.sum(0).repeat(2))
    for form in (holed, holed.astype("Int8"), np.ma.masked_array(GENES, gaps)):
        assert_frame_equal(FIT.scan(form, "1 + t", subjects=IDS), expected)
    assert holed.isna().any(axis=None)


@pytest.mark.parametrize("formula", ["y ~ t * g", "y ~ g"])
def test_constant_and_aliased_candidates_are_nan(formula):
    odd = {"zero": 0, "tenth": 0.1, "empty": np.nan, "arm": 3 - IDS % 2, "sound": GENES[:, 0]}
    result = fit(TABLE, lc.CAR1(), formula)
    for joint in (False, True):
        found = result.scan(pd.DataFrame(odd, IDS), "1 + t", joint=joint)
        assert found.drop("sound").drop(columns="missing").isna().all(axis=None)
        assert found.loc[["sound"]].notna().all(axis=None)


def test_ids_that_recur_in_clusters_and_a_saved_fit(tmp_path):
    options = {"cluster": "centre", "cluster_random": "1", "fixed": {"cluster": 0.5}}
    expected = fit(TABLE, lc.CAR1(), **options).scan(FRAME, "1 + t")
    fit(TABLE.assign(id=TABLE.id % 3), lc.CAR1(), **options).save(tmp_path / "fit.longcov")
    result = lc.load(tmp_path / "fit.longcov")
    assert_allclose(result.scan(FRAME.assign(id=IDS % 3, centre=IDS // 3), "1 + t"), expected, 1e-5)
    with pytest.raises(lc.DataError, match="known by 'centre', 'id'"):
        result.scan(FRAME)


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("longcov._process._DELAY", 0)
    FIT.scan(FRAME)
    assert "Scan" in terminal.getvalue() and "/40" in terminal.getvalue()


def test_no_option_is_dropped_in_silence():
    with pytest.warns(UserWarning, match="joint test has none"):
        FIT.scan(FRAME, joint=True, level=0.9)
    with pytest.warns(UserWarning, match="not the fit's CR0"):
        fit(TABLE, lc.CAR1(), vcov="CR0").scan(FRAME)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: FIT.scan(FRAME.drop([3, 17])), "no row for subject 3, 17"),
        (lambda: FIT.scan(FRAME.rename(index=str)), "labelled '0'"),
        (lambda: FIT.scan(pd.concat([FRAME, FRAME[5:6]])), "several rows for subject 5"),
        (lambda: FIT.scan(GENES), "subjects"),
        (lambda: FIT.scan(GENES.T, subjects=IDS), "60 IDs"),
        (lambda: FIT.scan(GENES, by="row"), "as resid has"),
        (lambda: FIT.scan(GENES, by="row", subjects=IDS), "by='row'"),
        (lambda: FIT.scan(FRAME, by="rows"), "'row'"),
        (lambda: FIT.scan(FRAME.assign(sex="F")), "'sex'"),
        (lambda: FIT.scan(FRAME.assign(big=np.inf)), "'big' has infinite"),
        (lambda: FIT.scan(FRAME, "1 + w"), "as a table"),
        (lambda: FIT.scan(FRAME, "t + I(2 * t)"), "follows from the others"),
        (lambda: FIT.scan(FRAME, "0"), "term"),
        (lambda: FIT.scan(FRAME, ["1", "t"]), "terms must"),
        (lambda: FIT.scan(FRAME, threads=0), "threads"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((lc.ModelError, lc.DataError), match=cause):
        call()


def test_models_that_are_not_one_linear_problem_are_refused():
    power = lc.CAR1(variance=lc.PowerVariance(of=lc.FITTED))
    with pytest.raises(lc.ModelError, match="variance of the fitted mean"):
        fit(TABLE.assign(y=TABLE.y + 20 + 3 * TABLE.t), power).scan(FRAME)
    with pytest.raises(lc.ModelError, match="family"):
        fit(TABLE.assign(y=1 * (TABLE.y > 0)), "ar(1)", family="binomial").scan(FRAME)
    with pytest.raises(lc.ModelError, match="curve"):
        fit(TABLE, "ar(1)", "y ~ a * x", parameters={"a": "1"}, start={"a": 1}).scan(FRAME)
