"""Many fits of a family: imputations, resamples, responses and other processes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from families.tables import fit, table_of

BINARY = table_of("binomial", subjects=140)


@pytest.mark.filterwarnings("ignore:With 120 subjects")
def test_odds_ratios_are_pooled_over_imputations():
    trial, roles = lc.datasets.load("three_arms"), {"subject": "id", "time": "visit"}
    setup = {"arm": "arm", "strategy": "mar", "inference": "multiple", "n": 4, "seed": 1}
    imputed, tables = lc.impute("change ~ arm * visit", trial, **roles, **setup, threads=1), []

    def analysis(table):
        own = {"cov": "ar(1)", "family": "binomial", "method": "gee"}
        result = lc.fit("I(change <= -5) ~ arm + visit", table, **roles, **own)
        tables.append(result.pairwise("arm", reference="Placebo"))
        return tables[-1]

    found = imputed.analyse(analysis, scale="response")
    logs, errors = (np.array([each[name] for each in tables]) for name in ("estimate", "se"))
    variance = (errors**2).mean(axis=0) + 1.25 * logs.var(axis=0, ddof=1)
    assert_allclose(found["estimate"], np.exp(logs.mean(axis=0)))
    assert_allclose(found["se"], found["estimate"] * np.sqrt(variance))


def test_a_resample_that_separates_is_a_failure():
    rare = BINARY.assign(
        y=BINARY["y"] * (BINARY["g"] == "a") + (BINARY["id"] == 1) * (BINARY["t"] < 3)
    )
    with pytest.warns(lc.ConvergenceWarning, match="refits failed.*Separation"):
        found = lc.bootstrap(fit(rare, "cs", "binomial", "y ~ g"), 12, seed=1, threads=1)
    assert 0 < found.n_failed < 12 and found.draws["g[T.b]"].min() > -6


def test_each_response_has_its_own_rows_and_its_own_failure():
    rng, table = np.random.default_rng(0), BINARY.assign(bad=2 * BINARY["y"])
    table = table.assign(**{x: table["y"].mask(rng.random(len(table)) < 0.1) for x in "abcde"})
    table["none"] = table["y"] * (table["g"] == "a")
    options = {"subject": "id", "time": "t", "cov": "ar(1)", "family": "binomial", "vcov": "model"}
    with pytest.warns(lc.ConvergenceWarning, match="2 of 7 fits"):
        found = lc.fit_many("~ g", table, responses=[*"abcde", "bad", "none"], **options)
    found = dict(iter(found.groupby("fit")))
    assert_allclose(found["e"]["se"][:2], lc.fit("e ~ g", table, **options).bse)
    assert "between 0 and 1" in found["bad"]["message"].iloc[0]
    assert found["none"]["se"].isna().all() and "where g is b" in found["none"]["message"].iloc[0]


@pytest.mark.parametrize("options", [{"method": "gee"}, {"random": "1"}])
def test_a_fit_is_the_same_on_any_threads_and_after_a_pickle(options):
    table = table_of("negative-binomial")
    one, other = (fit(table, "ar(1)", "negbin", threads=n, **options) for n in (1, 3))
    assert one.to_dict() == other.to_dict() == pickle.loads(pickle.dumps(one)).to_dict()


def test_a_history_may_hold_counts_of_trials_or_a_single_label():
    table = BINARY.assign(said=np.where(BINARY["y"], "yes", "no"))
    new = pd.DataFrame({"id": [0, -1], "t": 7.0, "x": 0.0})
    past, found = table[table["id"] == 0].assign(y=0, said="no"), []
    for left in ("y", "I(said == 'yes')", "cbind(y, 1 - y)"):
        result = fit(table, None, "binomial", f"{left} ~ t + x", random="1")
        found.append(result.predict(new, past).to_numpy())
    assert_allclose(found, [found[0]] * 3)
    assert found[0][0] < found[0][1] == pytest.approx(result.predict(new)[1])


def test_only_fits_of_one_kind_are_compared():
    moments = fit(BINARY, "cs", "binomial", method="gee")
    for other, words in (
        (fit(BINARY, "cs", "binomial"), "no likelihood of the data"),
        (fit(BINARY, "cs", "poisson", method="gee"), "of one family"),
        (fit(BINARY, "cs", "binomial", method="gee", weights="w"), "the same weights"),
        (fit(BINARY[1:], "cs", "binomial", method="gee"), "different rows"),
    ):
        with pytest.raises(lc.ModelError, match=words):
            lc.compare(moments, other)
    counts = [fit(BINARY, "cs", "poisson", x, method="gee") for x in ("y ~ 1", "y ~ t")]
    with pytest.warns(UserWarning, match="its own fit's dispersion"):
        lc.compare(*counts)
