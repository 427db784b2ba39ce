"""Contrasts, ratios, the report's table and power, from the command line."""

from pathlib import Path

import pandas as pd
import pytest

import longcov as lc
from cli.running import assert_refused, assert_rows, runner
from three_arms import LAST, ROLES, TRIAL

MEAN = "log(score) ~ baseline + sex * arm * visit"
MODEL = f"trial.csv --formula '{MEAN}' --subject id --time visit --cov cs"
PLAN = pd.DataFrame({"arm": [0, 0, 0, 1, 1, 1], "t": [0, 2, 5] * 2, "y": [0, 0, 0, 0, 1, 2.5]})
POWER = "power plan.csv --formula 'y ~ arm * t' --subject arm --time t --test arm:t"
THETA = "--cov cs --theta sigma2=100,rho=0.5"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv", index=False)
    PLAN.to_csv("plan.csv", index=False)
    return runner(capsys)


def test_contrasts_ratios_and_the_reports_table(run):
    line = f"fit {MODEL} --means arm --pairwise arm --report arm --decimals 3 --reference Placebo"
    line += (
        " --contrast ARM --weigh 'doses: Low=1/2, High=0.5, Placebo=-1' --weigh up:High=1,Low=-1"
    )
    line += " --by visit --scale response --mean-weights counterfactual --adjust hochberg"
    line += " --adjust-over all --alternative equivalence --margin 1.25 --slice 'visit=Week 16'"
    record, fit = (
        run(f"{line} --json").json,
        lc.fit(MEAN, lc.read_table("trial.csv"), **ROLES, cov="cs"),
    )
    grid = {"by": "visit", "scale": "response", "weights": "counterfactual"}
    test = grid | {"adjust": "hochberg", "adjust_over": "all", "alternative": "equivalence"}
    test["margin"] = 1.25
    doses = {"doses": {"Low": 0.5, "High": 0.5, "Placebo": -1}, "up": {"High": 1, "Low": -1}}
    assert_rows(record["means"], fit.marginal_means("arm", **grid))
    assert_rows(record["pairwise"], fit.pairwise("arm", reference="Placebo", **test))
    assert_rows(record["contrast"], fit.contrast("arm", doses, **test))
    assert_rows(record["report"], fit.report("arm", reference="Placebo", decimals=3, **test))
    assert_rows(record["slice"], fit.anova(at=LAST))
    text = run(line).out
    assert "Ratios (equivalence; Hochberg adjusted, as one family; 90% limits)" in text
    assert "Averaged over the covariates of 120 subjects." in text


def test_slopes_and_cells_of_several_factors(run):
    cells = "--contrast arm,sex --weigh 'gap:High F=1,High M=-1'"
    record = run(f"fit {MODEL} {cells} --means arm --slope BASELINE --scale response --json").json
    fit, asked = lc.fit(MEAN, lc.read_table("trial.csv"), **ROLES, cov="cs"), {"slope": "baseline"}
    gap = {"gap": {("High", "F"): 1, ("High", "M"): -1}}
    assert_rows(record["contrast"], fit.contrast(["arm", "sex"], gap, scale="response", **asked))
    assert_rows(record["means"], fit.marginal_means("arm", scale="response", **asked))


def test_ratios_after_imputation(run):
    line = f"impute {MODEL} --arm arm --reference Placebo --events dropout --scale response"
    line += " --alternative less --margin 1.1 --json"
    (record,) = run(f"{line} --tipping High=0,0.1").json
    assert record["tipping_point"]["term"] == record["ancova"][-2]["term"] == "High / Placebo"
    assert record["tipping_point"]["grid"][0]["p"] == pytest.approx(record["ancova"][-2]["p"])
    (adjusted,) = run(f"{line} --adjust bonferroni --adjust-over all").json
    assert adjusted["ancova"][-2]["p"] == pytest.approx(10 * record["ancova"][-2]["p"])


def test_power(run):
    assert run(f"{POWER} {THETA} --power 0.8 --json").json["n"] == 249
    flags = "--n 90 --retention 0=1,0.9,0.8 --retention 1=1,1,0.7 --alternative equivalence"
    result = run(
        f"{POWER} {THETA} {flags} --margin 1.5 --alpha 0.1 --simulations 20 --seed 1 --plot p.png"
    )
    asked = {
        "alternative": "equivalence",
        "margin": 1.5,
        "alpha": 0.1,
        "simulations": 20,
        "seed": 1,
    }
    asked |= {"retention": {0: [1, 0.9, 0.8], 1: [1, 1, 0.7]}, "theta": {"sigma2": 100, "rho": 0.5}}
    expected = lc.power(
        "y ~ arm * t", PLAN, subject="arm", time="t", cov="cs", test="arm:t", n=90, **asked
    )
    assert result.out.strip() == str(expected) and Path("p.png").stat().st_size


def test_power_from_a_pilot(run):
    pilot = lc.fit("change ~ arm", TRIAL, **ROLES, cov="cs")
    pilot.save("pilot.longcov")
    theta = f"--cov cs --theta sigma2={pilot.theta['sigma2']},rho=0.2"
    found = run(f"{POWER} --pilot pilot.longcov --theta rho=0.2 --n 50 --json").json
    assert found == run(f"{POWER} {theta} --n 50 --json").json


@pytest.mark.parametrize(
    ("line", "message", "status"),
    [
        (f"fit {MODEL} --contrast arm", "goes with --weigh", 2),
        (f"fit {MODEL} --contrast arm --weigh Low=1", "expected NAME:LEVEL=WEIGHT", 2),
        (f"fit {MODEL} --contrast arm --weigh a:Low=1/0", "expected NAME:LEVEL=WEIGHT", 2),
        (f"fit {MODEL} --contrast arm --weigh a:Low=1,Low=2", "names a level twice", 1),
        (f"fit {MODEL} --contrast arm --weigh a:Low=1 --weigh a:High=1", "same name", 1),
        (f"fit {MODEL} --contrast arm --weigh a:Lwo=1", "Did you mean 'Low'", 1),
        (f"fit {MODEL} --scale response", "goes with --means", 2),
        (f"fit {MODEL} --pairwise arm --effect ratio", "Add --scale response", 1),
        (f"fit {MODEL} --pairwise arm --alternative equivalence", "needs --margin", 1),
        (f"{POWER} {THETA}", "--n --power is required", 2),
        (f"{POWER} --cov cs --n 9", "--theta", 2),
        (f"{POWER} {THETA} --n 9 --method ml", "by REML", 2),
        (f"{POWER} {THETA} --n 9 --retention 1,1,1 --retention 0=1,1,1", "once for all", 2),
    ],
)
def test_refusals(run, line, message, status):
    assert_refused(run(line), message, status)
