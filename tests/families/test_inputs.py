"""Other spellings of a response give the same fit, and bad input says what is wrong."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from families.tables import fit, table_of
from pictures import draw

BINARY, COUNTS = table_of("binomial", subjects=120), table_of("poisson", subjects=60)
METHODS = pytest.mark.parametrize("method", ["reml", "gee"])


@METHODS
def test_each_spelling_of_a_binary_response(method):
    expected = fit(BINARY, "ar(1)", "binomial", method=method)
    table = BINARY.assign(flag=BINARY["y"] == 1, said=np.where(BINARY["y"], "yes", "no"))
    others = [
        fit(table, "ar(1)", "binomial", f"{left} ~ t + x", method=method)
        for left in ("flag", "I(said == 'yes')", "said != 'no'", "cbind(y, 1 - y)")
    ]
    others += [
        fit(each, "ar(1)", "Binary", link="LOGIT", method=method.upper())
        for each in (table.sort_values("t"), pl.from_pandas(table), table.convert_dtypes())
    ]
    for each in others:
        assert_allclose([each.params, each.bse], [expected.params, expected.bse], rtol=1e-9)


def test_counts_of_events_are_shares_with_their_trials():
    table = COUNTS.assign(trials=COUNTS["y"] + 1 + COUNTS["id"] % 7)
    formula = "cbind(y, trials - y) ~ t + offset(x / 3)"
    both = fit(table, "cs", "binomial", formula, weights="w")
    table["weight"] = table["trials"] * table["w"]
    shares = fit(table, "cs", "binomial", "y / trials ~ t + offset(x / 3)", weights="weight")
    assert_allclose([both.params, both.bse], [shares.params, shares.bse])
    assert_allclose(both.resid + both.fittedvalues, table["y"] / table["trials"], atol=1e-12)
    many = lc.fit_many(formula, table, subject="id", cov="cs", family="binomial", weights="w")
    assert_allclose(many["estimate"], [*both.params, *both.theta], rtol=1e-6)
    with pytest.warns(UserWarning, match="each row counts as one trial"):
        fit(table, "cs", "binomial", "y / trials ~ t")


@METHODS
def test_a_missed_visit_counts_in_the_lags(method):
    blank = BINARY.assign(y=BINARY["y"].mask(BINARY["t"] == 2))
    gap = fit(blank, "ar(1)", "binomial", method=method)
    closed = fit(blank.dropna(), "ar(1)", "binomial", method=method)
    assert gap.correlation().loc[1, 3.5] == pytest.approx(gap.theta["rho"] ** 2)
    assert closed.correlation().loc[1, 3.5] == pytest.approx(closed.theta["rho"])


@METHODS
def test_aliased_columns_and_large_covariates(method):
    plain = fit(BINARY, "cs", "binomial", "y ~ t + I(t**2) + x", method=method)
    formula = "y ~ I(t + 2000) + I((t + 2000)**2) + x + I(2 * x)"
    hard = fit(BINARY, "cs", "binomial", formula, method=method)
    assert hard.converged and np.isnan(hard.params.iloc[-1])
    assert_allclose(hard.fittedvalues, plain.fittedvalues, rtol=1e-6)


def without_events(table, rows, value=0):
    return table.assign(y=table["y"].mask(rows, value))


@pytest.mark.parametrize(
    "options", [{"cov": "un"}, {"cov": "un", "method": "gee"}, {"random": "1"}]
)
@pytest.mark.parametrize(
    ("family", "link", "value"),
    [
        *(("binomial", link, y) for link in ("logit", "probit", "cloglog") for y in (0, 1)),
        ("binomial", "log", 0),
        ("poisson", "log", 0),
        ("negative-binomial", "log", 0),
    ],
)
def test_an_arm_with_no_events_at_a_visit(family, link, value, options):
    table = BINARY if family == "binomial" else COUNTS
    table = without_events(table, (table["g"] == "b") & (table["t"] == 4), value)
    roles = {"subject": "id", "time": "t", "family": family, "link": link, **options}
    with pytest.warns(lc.ConvergenceWarning, match=f"always {value} where g is b and t is 4, so"):
        result = lc.fit("y ~ g * C(t)", table, **roles)
    assert not result.converged and "g[T.b]:C(t)[T.4.0]" in result.optimization.message
    assert result.bse.isna().all() and result.coef_table(vcov="CR2")["p"].isna().all()
    assert result.pairwise("g", by="t", scale="response")["lower"].isna().all()
    assert result.anova()["p"].isna().all() and "Separation" in str(result.summary())


@METHODS
@pytest.mark.parametrize(
    ("formula", "y", "words"),
    [
        ("y ~ g * C(t)", "y * (t != 1)", "always 0 where t is 1, so .* of 'Intercept'"),
        ("y ~ g + x", "g == 'a'", "follows exactly from the terms where g is a, and where g is b"),
        ("y ~ g + x", "x > 0.3", "follows exactly from the terms in every row"),
        ("y ~ g + pmax(x, 1)", "(y == 1) | (x > 1)", r"always 1 in \d+ rows"),
        ("y ~ g * k + x", "y * ((g == 'b') | (k != 'p'))", "where g is a and k is p"),
    ],
)
def test_other_separations(formula, y, words, method):
    with pytest.warns(lc.ConvergenceWarning, match=words):
        result = fit(BINARY.assign(y=BINARY.eval(y)), "un", "binomial", formula, method=method)
    assert not result.converged and result.bse.isna().all()


def test_extreme_rows_are_no_separation():
    table = without_events(BINARY, far := BINARY["id"] == 0, 1)
    table["x"] += 2 * table["y"] + 1e4 * far
    with_far, without = (fit(x, "independent", "binomial") for x in (table, table[~far]))
    assert with_far.converged and with_far.fittedvalues.max() == 1
    assert_allclose(with_far.params, without.params, rtol=1e-6)


def test_moments_take_a_visit_with_no_events_where_the_mean_does_not_fit_it():
    table = without_events(BINARY, BINARY["t"] == 1)
    assert fit(table, "un", "binomial", "y ~ t", method="gee").converged


@METHODS
@pytest.mark.parametrize(("link", "value"), [("identity", 0), ("identity", 1), ("log", 1)])
def test_a_mean_at_the_end_of_its_range(link, value, method):
    table = without_events(BINARY, BINARY["g"] == "b", value)
    with pytest.warns(lc.ConvergenceWarning, match=f"reaches {value}, .* where g is b"):
        result = fit(table, "cs", "binomial", "y ~ g", link=link, method=method)
    assert result.bse.isna().all()


def test_a_correlation_that_is_not_positive_definite_is_a_failure():
    alike = COUNTS.assign(y=COUNTS.groupby("id")["y"].transform("first"))
    with pytest.warns(lc.ConvergenceWarning, match="not positive definite. Pseudo-likelihood"):
        result = fit(alike, lc.Toeplitz(bands=2), "poisson", method="gee")
    assert not result.converged and np.isnan(result.qic)
    planned = fit(COUNTS, [lc.Toeplitz(bands=3), "cs"], "poisson", "y ~ 1", method="gee")
    assert planned.converged


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (COUNTS, {"family": "binomial"}, "between 0 and 1, but 'y' is not in these rows"),
        (COUNTS.assign(y=COUNTS["y"].mask(COUNTS.index == 7, -1)), {}, "0 or more.*rows: 7\\."),
        (BINARY, {"family": "gamma"}, "above 0"),
        (COUNTS.assign(y=0), {}, "is 0 in every row"),
        (COUNTS.assign(y=np.exp(COUNTS["t"])), {}, "follows exactly"),
        (BINARY.assign(y=BINARY["g"]), {}, r"I\(y == 'b'\), with family='binomial'"),
        (BINARY, {"formula": "cbind(y, 0 * y) ~ t", "family": "binomial"}, "negative, or both 0"),
        (BINARY, {"formula": "y + w ~ t", "family": "binomial"}, "takes one response"),
        (COUNTS[COUNTS["id"] < 3], {"cov": "un", "method": "gee"}, "more pairs of rows"),
    ],
)
def test_a_table_is_refused(table, options, words):
    with pytest.raises(lc.DataError, match=words):
        fit(table, **{"cov": "cs", "family": "poisson"} | options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": pd.Series}, "family must be text"),
        ({"link": "inverse"}, "Unknown link"),
        ({"link": "logit"}, "cannot reach the mean"),
        ({"method": "pql"}, "'reml', 'ml', 'gee'"),
        ({"method": "gee", "cov": "ante(1)"}, "Pseudo-likelihood takes every"),
        ({"method": "gee", "cov": "csh"}, "no variance function"),
        ({"method": "gee", "cov": "ar(1)", "random": "1"}, "no estimates with random"),
        ({"method": "gee", "group": "g"}, "no estimates with group"),
        ({"method": "gee", "ddf": "kenward-roger"}, "not defined under GEE"),
        ({"fixed": {"k": 1}}, "Unknown parameter 'k'"),
        ({"family": "negbin", "fixed": {"k": -1}}, "k must be 0 or more"),
    ],
)
def test_a_model_is_refused(options, words):
    with pytest.raises(lc.ModelError, match=words):
        fit(COUNTS, **{"cov": "cs", "family": "poisson"} | options)


@pytest.mark.parametrize("option", [{"optimizer": "bfgs"}, {"start": {"rho": 0.2}}])
def test_moments_warn_of_what_they_do_not_use(option):
    with pytest.warns(UserWarning, match="is not used: moment estimates need no search"):
        fit(COUNTS, "cs", "poisson", method="gee", **option)


def test_only_fit_and_fit_many_take_a_family():
    import dask.dataframe as dd

    with pytest.raises(lc.ModelError, match="Unknown method 'gee'"):
        lc.Model("y ~ t", COUNTS, subject="id", cov="cs", method="gee")
    with pytest.raises(lc.ModelError, match="A Dask table takes only a linear mean"):
        fit(dd.from_pandas(COUNTS, 1), "cs", "poisson")


def test_the_normal_family_is_the_linear_fit():
    named, plain = fit(COUNTS, "ar(1)", "gaussian", link="identity"), fit(COUNTS, "ar(1)", None)
    assert named.to_dict() == plain.to_dict()


@pytest.mark.parametrize(
    ("table", "options", "words", "inference"),
    [
        (BINARY, {"family": None}, "use family='binomial'", "model, satterthwaite"),
        (BINARY[BINARY["id"] < 39], {}, "With 39 subjects, CR0 errors are too", "CR0, normal"),
        (BINARY, {"random": "1"}, "a subject's and not the population's", "model, normal"),
        (BINARY, {"ddf": "kr"}, "", "model, kenward-roger"),
        (BINARY, {"vcov": "CR3"}, "", "CR3, normal"),
        (COUNTS, {"family": None, "method": "gee"}, "", "CR0, normal"),
        (COUNTS, {"family": None, "link": "log"}, "", "model, satterthwaite"),
    ],
)
def test_the_defaults_of_inference_and_the_notes(table, options, words, inference):
    result = fit(table, **{"cov": "independent", "family": "binomial"} | options)
    notes = result.to_dict()["notes"]
    assert result.cov_type == inference and len(notes) == bool(words) and words in "".join(notes)


def test_random_effects_that_run_off_are_a_failure():
    with pytest.warns(lc.ConvergenceWarning):
        result = fit(
            table_of("binomial", 54, 15), None, "binomial", "y ~ g * k + x", random="1 + t"
        )
    assert not result.converged and result.bse.isna().all()
    assert "Separation" not in result.optimization.message


@pytest.mark.parametrize("options", [{"method": "gee"}, {"link": "logit"}], ids=str)
def test_any_normal_fit_of_a_binary_response_points_to_family(options):
    assert "family='binomial'" in str(fit(BINARY, "cs", None, **options).summary())


def test_a_fit_may_start_from_anothers_theta_with_its_k():
    first = fit(COUNTS, "cs", "negative-binomial")
    assert_allclose(fit(COUNTS, "cs", "nb", start=first.theta).theta, first.theta, 1e-5)


def test_a_single_series_has_a_summary_and_no_qic():
    found = lc.fit("y ~ x", COUNTS, subject=None, cov="independent", family="poisson", method="gee")
    assert "QIC nan" in str(found.summary())
    assert found.to_dict()["qic"] is None


@pytest.mark.parametrize(
    ("family", "link", "end"),
    [("normal", "log", 0), ("normal", "logit", 1), ("poisson", "logit", 1)],
)
def test_a_link_alone_can_separate(family, link, end):
    table = BINARY.assign(y=BINARY["y"].where(BINARY["t"] != BINARY["t"].max(), end))
    with pytest.warns(lc.ConvergenceWarning, match=f"Separation: 'y' is always {end} where t is"):
        assert not fit(table, "cs", family, "y ~ C(t)", link=link).converged


@pytest.mark.parametrize("at", [None, {"weeks": 1}, {"weeks": 2}], ids=str)
@pytest.mark.parametrize("term", ["post", "C(t)"])
def test_means_compare_rates_where_each_period_has_its_length(term, at):
    table = COUNTS.assign(post=1 * (COUNTS["t"] > COUNTS["t"].min()))
    table["weeks"] = 8 - 6 * table["post"]
    found = fit(table, "cs", "poisson", f"y ~ {term} + offset(log(weeks))")
    means = found.marginal_means(term.strip("C()"), at=at)["estimate"]
    weeks, first = at["weeks"] if at else table["weeks"].mean(), found.params["Intercept"]
    assert_allclose(means, first + np.log(weeks) + np.append(0, found.params.iloc[1:]))


def test_a_binary_response_is_drawn_as_its_means():
    axes = draw(lc.plot.profiles, fit(BINARY, "cs", "binomial"), by=None)
    assert len(axes.lines) == 2
