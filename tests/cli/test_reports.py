"""Richer covariances, a plan's tables, and saved fits."""

import shlex
from pathlib import Path

import pytest

import longcov as lc
from cases import STRUCTURES, VARIANCES, fit, ragged
from cli.running import assert_refused, assert_rows, runner
from longcov._cli.arguments import parse
from longcov._covariance.spelling import as_structure

TABLE = ragged(3, 40).round(4).reset_index(drop=True)
MODEL = "--formula 'y ~ t + x' --subject id --time t"
TRIAL = "fit trial.csv --formula 'change ~ baseline + arm * visit' --subject id --time visit"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.rename(columns=str.upper).to_csv("table.csv", index=False)
    lc.datasets.load("three_arms").to_csv("trial.csv", index=False)
    return runner(capsys)


def primary(**options):
    roles = {"subject": "id", "time": "visit", "cov": "un"}
    return lc.fit("change ~ baseline + arm * visit", lc.read_table("trial.csv"), **roles, **options)


def test_every_built_in_structure_can_be_typed():
    every = [*STRUCTURES, *(lc.CAR1(variance=each) for each in VARIANCES)]
    for cov in (x for x in every if "Custom" not in repr(x) and "Saturating" not in repr(x)):
        (typed,) = parse(["fit", "table.csv", *shlex.split(MODEL), "--cov", repr(cov)]).cov
        assert as_structure(typed) == cov


@pytest.mark.parametrize(
    ("flags", "cov", "options"),
    [
        (
            "--cluster centre --cluster-random 1",
            "CAR1",
            {"cluster": "centre", "cluster_random": "1"},
        ),
        ("--random 'Diagonal(1 + x)'", "simple", {"random": lc.Diagonal("1 + x")}),
        ("--random \"diagonal('log(w)')\"", "simple", {"random": lc.Diagonal("log(w)")}),
        ("", "AR1(variance=LevelVariance('k') * PowerVariance(of='w', by='g'))", {}),
        ("", "CAR1(variance=ExponentialVariance(of=FITTED))", {}),
        ("", "CholeskyRegression(1, '1 + log(w)')", {}),
    ],
)
def test_richer_covariances_with_names_in_any_case(flags, cov, options, run):
    record = run(f'fit table.csv {MODEL} {flags} --cov "{cov}" --json').json
    assert record["theta"] == pytest.approx(dict(fit(TABLE, cov, **options).theta), rel=1e-6)


def test_compare_takes_clusters_and_variances(run):
    covs = "cs \"CAR1(variance=LevelVariance('k'))\""
    rows = run(f"compare table.csv {MODEL} --cluster centre --cluster-random 1 --cov {covs} --json")
    assert sorted(each["parameters"] for each in rows.json) == [3, 5]


def test_a_term_with_a_bar_stands_for_flags(run):
    assert (
        "random uncorrelated Intercept + x"
        in run("fit table.csv --formula 'y ~ t + (x || ID)'").out
    )
    by_flags = run("fit table.csv --formula 'y ~ t' --subject id --time t --cov ar1 --json")
    assert run("fit table.csv --formula 'y ~ t + ar1(T | id)' --json").json == by_flags.json
    assert "stands for --cov ar1" in run("fit table.csv --formula 'y ~ ar1(t | id)' --cov cs").err


def test_the_first_structure_that_converges(run):
    ragged(0, 5).to_csv("few.csv", index=False)
    status, out, err = run(f"fit few.csv {MODEL} --cov un cs")
    assert (status, err) == (0, "")
    assert "Covariance  CompoundSymmetry()" in out
    assert "Unstructured() was tried, and failed" in out


@pytest.mark.parametrize("line", ["--cov un --cov cs table.csv", "table.csv --cov un --cov cs"])
def test_the_file_may_follow_cov_and_the_last_cov_counts(line, run):
    assert run(f"fit {MODEL} --json {line}").json["cov"] == "CompoundSymmetry()"


def test_a_plans_tables(run):
    asked = "--anova --means ARM --pairwise arm --by visit --at baseline=20 --influence subject"
    test = "--reference Placebo --adjust dunnett --alternative less --margin 1 --level 0.9"
    record = run(f"{TRIAL} --cov un --ddf kenward-roger {asked} {test} --json").json
    result, grid = primary(ddf="kenward-roger"), {"at": {"baseline": 20}, "level": 0.9}
    test = {"reference": "Placebo", "adjust": "dunnett", "alternative": "less", "margin": 1}
    assert_rows(record["pairwise"], result.pairwise("arm", "visit", **grid, **test))
    assert_rows(record["means"], result.marginal_means("arm", "visit", **grid))
    assert_rows(record["anova"], result.anova())
    assert_rows(record["influence"], result.influence())
    assert record["coef_table"]["baseline"]["se"] == pytest.approx(result.bse["baseline"])


def test_a_factor_is_held_at_a_label(run):
    record = run(f"{TRIAL} --cov un --pairwise arm --at 'visit=Week 16' --json").json
    assert_rows(record["pairwise"], primary().pairwise("arm", at={"visit": "Week 16"}))


def test_labels_do_not_hide_columns_in_json(run):
    record = run(f"fit table.csv {MODEL} --cov cs --means t --at t=2 --influence row --json").json
    assert list(record["means"][0])[:5] == ["t_", "estimate", "se", "df", "t"]
    assert [each["row"] for each in record["influence"][:2]] == [1, 2]


def test_a_saved_fit_gives_the_same_report(run):
    asked = "--pairwise arm --influence subject --plot fit.png"
    first = run(f"{TRIAL} --cov un --vcov cr2 {asked} --save fit.longcov")
    Path("fit.png").unlink()
    assert run(f"report fit.longcov {asked}") == first
    assert "CR2 errors" in first.out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    other = run("report fit.longcov --vcov model --ddf kenward-roger --json").json
    expected = primary().coef_table("kenward-roger").loc["baseline"]
    assert other["coef_table"]["baseline"] == pytest.approx(dict(expected))


def test_a_report_needs_trust_for_code(run):
    run(f"fit table.csv {MODEL.replace('x', 'I(x.rank())')} --cov cs --save fit.longcov")
    assert_refused(run("report fit.longcov"), "is code and could do anything.*pass --trusted")
    assert "I(x.rank())" in run("report fit.longcov --trusted").out


def test_a_saved_failure_is_still_one(run):
    ragged(0, 5).to_csv("few.csv", index=False)
    first = run(f"fit few.csv {MODEL} --cov un --ddf kenward-roger --anova --save fit.longcov")
    assert (first.status, run("report fit.longcov --anova")) == (3, first)


def test_a_cholesky_regression_is_drawn_with_its_regressogram(run):
    assert run(f"fit table.csv {MODEL} --cov 'CholeskyRegression(1)' --plot fit.svg").status == 0
    assert "innovation" in Path("fit.svg").read_text(encoding="utf-8").lower()


@pytest.mark.parametrize(
    ("flags", "message", "status"),
    [
        ("--cluster-random 1", "--cluster-random needs the clusters.*with --cluster", 1),
        ("--ddf kenward-roger --method ml", "Refit with --method reml", 1),
        ("--pairwise arm --adjust tukey --reference Placebo", "Use --adjust dunnett", 1),
        ("--pairwise arm --reference placebo", "Did you mean 'Placebo'", 1),
        ("--means sex", "Unknown column of the formula 'sex'", 1),
        ("--influence cluster", "cluster", 1),
        ("--save no/fit", "its folder does not exist", 1),
        ("--save ./trial.csv", "--save would replace the input", 2),
        ("--save a.png --plot a.png", "--plot would replace --save", 2),
        ("--margin 0", "--margin goes with --pairwise", 2),
        ("--by visit", "--by goes with --means or --pairwise", 2),
        ("--refit", "--refit goes with --influence", 2),
        ("--level 95", "expected a share such as 0.95", 2),
    ],
)
def test_refusals(flags, message, status, run):
    assert_refused(run(f"{TRIAL} --cov cs {flags}"), message, status)


def test_a_report_of_what_is_no_fit(run):
    assert_refused(run("report trial.csv"), "Cannot load 'trial.csv'.*not a saved fit")
    assert_refused(run(f"fit {MODEL} --cov un cs"), "required: FILE", 2)
