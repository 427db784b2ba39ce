"""Curves on the command line."""

import pytest

import dense_curves as dense
from cli.running import assert_refused, runner
from longcov._cli.flags import named_formulas

MODEL = "--subject plant --time day --method ml --cov 'CAR1(variance=PowerVariance())'"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dense.PLANTS.rename(columns=str.upper).to_csv("plants.csv", index=False)
    return runner(capsys)


@pytest.mark.parametrize(
    "curve",
    [
        f"--formula '{dense.FORMULA}' --parameters top=variety --parameters 'mid ~ variety'",
        "--formula 'height ~ top / (1 + exp((mid - day) / width))' --start top=60,mid=30,width=9 "
        "--parameters top=variety,mid=variety,width",
    ],
)
def test_a_curve_is_fitted_saved_and_drawn(run, curve, tmp_path):
    found = run(f"fit plants.csv {curve} {MODEL} --json --save a.longcov --plot a.png").json
    assert found["params"] == pytest.approx(dense.fit().params.to_dict(), rel=1e-6)
    assert run("report a.longcov --json").json["params"] == pytest.approx(found["params"])
    assert (tmp_path / "a.png").stat().st_size


def test_a_self_starting_curve_needs_no_flag(run):
    line = f"compare plants.csv --formula '{dense.FORMULA}' {MODEL} CAR1"
    assert run(f"{line} --json").json[0]["llf"] == pytest.approx(dense.fit(parameters=None).llf)
    assert_refused(run(line.replace("--method ml", "")), "REML fits of curves.*--method ml")


def test_a_curve_without_its_parameters_names_the_flag(run):
    assert_refused(run(f"fit plants.csv --formula 'height ~ a * day^b' {MODEL}"), "--parameters")


def test_a_comma_inside_a_call_parts_no_parameters():
    expected = [("a", "bs(x, df=4) + g"), ("b", "1"), ("c", "0 + g")]
    assert named_formulas("a=bs(x, df=4) + g, b,c ~ 0 + g") == expected
