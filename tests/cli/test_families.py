"""Other families, from the command line."""

import pytest

import longcov as lc
from cli.running import assert_refused, assert_rows, runner
from families.tables import fit, table_of

TABLE = table_of("binomial", subjects=140)
MODEL = 'binary.csv --formula "y ~ g + t" --subject id --time t --family binomial'


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("binary.csv", index=False)
    return runner(capsys)


@pytest.mark.parametrize("method", ["reml", "gee"])
def test_a_fit_and_its_report(run, method):
    expected = fit(TABLE, "un", "binomial", "y ~ g + t", link="probit", method=method)
    asked = "--pairwise g --scale response --json"
    found = run(f"fit {MODEL} --cov un --link probit --method {method} {asked} --save a").json
    assert (found["family"], found["link"], found["vcov"]) == ("binomial", "probit", "CR0")
    assert found["bse"] == pytest.approx(expected.bse.to_dict())
    assert_rows(found["pairwise"], expected.pairwise("g", scale="response"))
    assert run(f"report a {asked}").json == found


def test_structures_are_ranked_by_qic(run):
    fits = {
        str(x): fit(TABLE, x, "binomial", "y ~ g + t", method="gee")
        for x in (lc.AR1(), lc.Toeplitz())
    }
    assert_rows(run(f"compare {MODEL} --cov ar1 toep --method gee --json").json, lc.compare(**fits))
    assert_refused(run(f"compare {MODEL} --cov ar1 toep"), "no likelihood of the data")
    assert_refused(run(f"fit {MODEL} --cov car1 --method gee"), "use --method reml")


def test_separation_is_a_failure(run):
    TABLE.assign(y=TABLE["y"] * (TABLE["g"] == "a")).to_csv("binary.csv", index=False)
    result = run(f"fit {MODEL} --cov cs --plot fit.png")
    assert result.status and "always 0 where g is b" in result.err
