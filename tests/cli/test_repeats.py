"""Flags that are given twice, or quoted for another shell."""

import re

import pytest

import longcov as lc
from cli.running import assert_refused, assert_rows, runner
from longcov._cli import commands
from longcov._cli.output import Output
from longcov._errors import warn

TRIAL = lc.datasets.load("three_arms")
MEAN = "change ~ baseline + arm * visit"
FIT = f"fit trial.csv --formula '{MEAN}' --subject id --time visit --json"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv", index=False)
    return runner(capsys)


def test_a_columns_values_in_at_are_all_used(run):
    flags = "--pairwise arm --at 'visit=Week 12' --at 'VISIT=Week 16' --at baseline=20"
    fit = lc.fit(MEAN, TRIAL, subject="id", time="visit", cov="un")
    expected = fit.pairwise("arm", at={"visit": ["Week 12", "Week 16"], "baseline": 20})
    assert_rows(run(f"{FIT} --cov un {flags}").json["pairwise"], expected)


@pytest.mark.parametrize(
    ("flag", "earlier", "last"),
    [
        ("--cov", "un", "ar1"),
        ("--method", "ml", "reml"),
        ("--level", "0.8", "0.9"),
        ("--fixed", "rho=0.1", "rho=0.2"),
    ],
)
def test_a_value_that_a_later_one_replaces_is_warned_of(flag, earlier, last, run):
    line = FIT + " --cov cs" * (flag != "--cov")
    twice, same = (run(f"{line} {flag} {first} {flag} {last}") for first in (earlier, last))
    assert re.fullmatch(f"longcov: warning: {flag} .*only the last is used.*\n", twice.err)
    assert (twice.json, same.err) == (same.json, "")


def test_single_quotes_that_the_shell_left(run):
    assert run(f"{FIT} --cov \"'ar(1)'\"").json["cov"] == "AR1()"
    assert_refused(run(f'{FIT} --cov cs --random "\'1" + "x\'"'), "use double ones", 2)


@pytest.mark.parametrize("command", ["fit", "compare", "report", "impute"])
def test_the_helps_examples_have_double_quotes(command, run):
    assert not re.search(r"(as|or|,)\s+'", run(f"{command} -h").out)


def test_a_failure_that_the_command_does_not_report_is_shown(run, monkeypatch):
    def demo(options):
        warn("3 of 20 refits failed.", lc.ConvergenceWarning)
        return Output("Done.")

    monkeypatch.setitem(commands.COMMANDS, "demo", demo)
    assert run("demo") == (0, "Done.\n", "longcov: warning: 3 of 20 refits failed.\n")


def test_an_arms_second_reference_is_warned_of(run):
    line = FIT.replace("fit", "impute", 1) + " --arm arm --events dropout --reference Low=High"
    arms = "".join(f" --reference {arm}=Placebo" for arm in ("Low", "High", "Placebo"))
    assert "--reference gives 'Low' more than once" in run(line + arms).err
