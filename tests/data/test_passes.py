"""The core's passes over a table, against plain Python and NumPy."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from longcov._core import core
from longcov._data.basis import orthogonalise
from longcov._data.table import variable

TEXTS = st.lists(st.none() | st.text("aB é𝄞\uffff", max_size=3), min_size=1, max_size=40)


def in_chunks(texts):
    """Arrow's chunks may be empty, and may start anywhere in their buffers."""
    whole = pa.array(["skipped", None, "too", *texts], pa.large_string())[3:]
    half = len(texts) // 2
    return pd.arrays.ArrowStringArray(pa.chunked_array([whole[:half], whole[:0], whole[half:]]))


@pytest.mark.parametrize(
    "stored",
    [in_chunks, lambda x: pd.array(x, "string[python]"), lambda x: pd.Series(x, dtype=object)],
)
@given(TEXTS.filter(any))
def test_texts_are_coded_in_sorted_order(stored, texts):
    found = variable(pd.DataFrame({"a": stored(texts)}), "a")
    levels = sorted({each for each in texts if each and each.strip()})
    assert found.levels.tolist() == levels
    assert found.values.tolist() == [levels.index(x) if x in levels else -1 for x in texts]


@pytest.mark.parametrize("count", [126, 127, 128, 129, 70_000])
def test_any_number_of_labels_keeps_its_codes(count):
    texts = np.random.default_rng(0).permutation([f"S{j}" for j in range(count)] * 2).tolist()
    found = variable(pd.DataFrame({"a": in_chunks(texts)}), "a")
    assert found.levels[found.values].tolist() == texts
    assert (found.values + 1).max() == count
    some = found[np.arange(0, count, 3)].used()
    assert some.levels[some.values].tolist() == texts[:count:3]
    assert some.levels.tolist() == sorted(set(texts[:count:3]))


def test_texts_that_have_no_utf8_are_read_too():
    found = variable(pd.DataFrame({"a": pd.Series(["b", "a\udc80", "b"], dtype=object)}), "a")
    assert found.values.tolist() == [1, 0, 1]


@given(st.integers(0, 999), st.integers(1, 2), st.sampled_from([5, 60_000]), st.booleans())
def test_rows_are_sorted_as_by_lexsort(seed, coordinates, rows, is_sorted):
    rng = np.random.default_rng(seed)
    rows = rows if seed % 10 == 0 else 30
    subject = np.unique(rng.integers(0, rows // 4 + 1, rows), return_inverse=True)[1]
    time = rng.integers(0, 4, (rows, coordinates)).astype(float)
    expected = np.lexsort((*time.T[::-1], subject))
    if is_sorted:
        subject, time = subject[expected], time[expected]
    runs = np.flatnonzero(np.diff(subject, prepend=-1, append=-1))
    starts, order = core.sort_rows(runs, subject[runs[:-1]], time, 2)
    assert starts.tolist() == [0, *np.bincount(subject).cumsum()]
    assert order is None if is_sorted else np.array_equal(order, expected)


@pytest.mark.parametrize(("rows", "width"), [(7, 0), (7, 3), (300, 40), (50_000, 5), (9000, 30)])
def test_the_basis_is_that_of_a_qr_decomposition_on_any_threads(rows, width):
    rng = np.random.default_rng(rows)
    x, y = rng.normal(1, 3, (rows, width)), rng.normal(size=(rows, 2))
    basis, other = orthogonalise(x, y, ["a", "b"]), orthogonalise(x.copy("F"), y, ["a", "b"], 3)
    r = np.linalg.qr(x, "r")
    np.testing.assert_allclose(
        basis.triangle * rows**0.5, r * np.sign(np.diag(r))[:, None], 0, 1e-9
    )
    np.testing.assert_allclose(basis.inverse @ basis.triangle, np.eye(width), 0, 1e-12)
    least_squares = np.linalg.lstsq(x, y, rcond=None)[0]
    np.testing.assert_allclose(basis.inverse @ basis.least_squares, least_squares, 0, 1e-12)
    assert np.array_equal(basis.triangle, other.triangle)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("order", "CF")
def test_one_value_that_is_not_finite_is_found_anywhere(bad, order):
    matrix = np.full((11, 3), 1.7e308, order=order)
    assert core.all_finite(matrix)
    for at in np.ndindex(matrix.shape):
        spoilt = matrix.copy(order)
        spoilt[at] = bad
        assert not core.all_finite(spoilt)


@pytest.mark.parametrize("missed", [0, 0.3])
def test_moments_by_visit(missed):
    rng = np.random.default_rng(1)
    seen = rng.random((300, 5)) >= missed
    wide = rng.normal(size=(300, 5, 2)) * seen[..., None]
    subject, visit = np.nonzero(seen)
    follows = np.diff(subject, prepend=-1) == 0
    products, squares, is_complete = core.visit_moments(wide[seen], follows, visit, 5)
    np.testing.assert_allclose(products, np.einsum("kur,kvr->uv", wide, wide) / 2)
    np.testing.assert_allclose(squares, np.einsum("kur,kv->uv", wide**2, seen) / 2)
    assert is_complete == (missed == 0)
