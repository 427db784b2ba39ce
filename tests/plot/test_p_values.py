"""The QQ plot of p-values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import longcov as lc
from cases import fit, ragged
from longcov import plot
from pictures import draw, says

GENES = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.3, (30, 200))).assign(same=1)
SCAN = fit(ragged(0, 30), "ar(1)").scan(GENES, "1 + t")


def test_each_term_of_a_scan_is_a_series_with_its_inflation():
    ax = draw(plot.qq, SCAN)
    for line, term in zip(ax.lines, ["Intercept", "t"], strict=False):
        own = SCAN.xs(term, level="term").dropna()
        expected = [-np.log10(np.arange(0.5, 200) / 200), -np.log10(np.sort(own.p))]
        assert_allclose(line.get_data(), expected)
        assert says(ax, f"{term}: λ = {np.median(own.t**2) / stats.chi2.median(1):.2f}")
    assert says(ax, "Left out as NaN: 2")
    for form in (SCAN, SCAN.p, SCAN.reset_index()):
        assert_allclose(draw(plot.qq, form, "t").lines[0].get_ydata(), expected[1])


def test_many_points_are_thinned_but_for_the_smallest():
    p = np.append(np.random.default_rng(0).random(100_000), 0)
    ax = draw(plot.qq, p)
    heights = ax.lines[0].get_ydata()
    assert len(heights) <= 2000 and np.isfinite(heights).all()
    assert_allclose(heights[1:150], -np.log10(np.sort(p)[1:150]))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        -np.log10(stats.beta.ppf(0.025, 1, len(p)))
    )
    assert says(ax, "Too small")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([SCAN.t], "between 0 and 1"),
        ([SCAN.drop(columns="p")], "no column 'p'"),
        ([[np.nan]], "no p-value"),
        ([SCAN, "time"], "Unknown term"),
        ([pd.DataFrame({"term": range(9), "p": 0.5})], "9 terms"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises((lc.DataError, lc.ModelError), match=cause):
        draw(plot.qq, *arguments)
