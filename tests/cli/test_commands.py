"""The command line gives the library's answer, or one line that names the cause."""

import doctest
import gzip
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import longcov as lc
from cli.running import assert_refused, runner
from longcov._cli import commands
from shared_files import SHARED, race76

RACE = lc.datasets.load("race_synthetic").round(2)
ROLES = "--subject runner --time section"
MODEL = f"--formula 'minutes ~ section' {ROLES}"
FIT = f"fit race.csv {MODEL} --cov CAR1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RACE.to_csv("race.csv", index=False)
    return runner(capsys)


def library(data=RACE, formula="minutes ~ section", time="section", cov="CAR1", **options):
    return lc.fit(formula, data, subject="runner", time=time, cov=cov, **options)


def assert_same(record, fit):
    assert record["llf"] == pytest.approx(fit.llf, abs=1e-8)
    for name in ("params", "theta"):
        assert record[name] == pytest.approx(fit.to_dict()[name], rel=1e-6)


def test_demo_needs_no_extra_and_agrees_with_the_paper(run, monkeypatch):
    for module in ("matplotlib", "python_calamine", "pyreadstat"):
        monkeypatch.setitem(sys.modules, module, None)
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert "Synthetic" in out
    ours, printed = np.array([line.split()[1:] for line in out.splitlines()[-6:]], dtype=float).T
    np.testing.assert_allclose(ours, printed, rtol=5e-3)


def test_version_and_help(run):
    assert run("--version") == (0, f"longcov {lc.__version__}\n", "")
    assert "Python code" in " ".join(run("fit -h").out.split())


def test_every_option_reaches_the_fit(run):
    data = RACE.assign(arm=RACE["runner"] % 2, w=1 + RACE["section"] % 3)
    data.to_csv("race.csv", index=False)
    options = {"group": "arm", "weights": "w", "random": "1", "method": "ml", "optimizer": "bfgs"}
    fit = library(data, fixed={"rho[0]": 0.7}, start={"sigma2": 90}, threads=1, **options)
    line = " ".join([FIT, *(f"--{name} {value}" for name, value in options.items())])
    line += " --fixed rho[0]=0.7 --start sigma2=90 --threads 1 --ddf Normal --vcov cr2"
    assert run(line) == (0, f"{fit.summary('normal', 'CR2')}\n", "")
    record = run(f"{line} --json").json
    assert {name: record[name] for name in fit.to_dict()} == fit.to_dict()
    expected = fit.coef_table("normal", "CR2").loc["section"].to_dict()
    assert record["coef_table"]["section"] == expected | {"df": None}


def test_json_is_alone_on_standard_output(run):
    formula = "minutes ~ section + I(print(12345) or 2 * section)"
    result = run(f"fit race.csv --formula '{formula}' {ROLES} --cov cs --json")
    assert list(result.json["params"].values())[-1] is None
    assert "12345" in result.err


def test_several_responses_and_coordinates(run):
    data = RACE.assign(pulse=RACE["minutes"].to_numpy()[::-1], lane=RACE["section"] % 2)
    data.to_csv("race.csv", index=False)
    line = "--formula 'minutes + pulse ~ 1' --subject runner --time section,LANE --cov 'sp(exp)'"
    record = run(f"fit race.csv {line} --json --plot both.svg").json
    fit = library(data, "minutes + pulse ~ 1", ["section", "lane"], "sp(exp)")
    assert record["llf"] == pytest.approx(fit.llf)
    assert list(record["coef_table"]) == ["minutes:Intercept", "pulse:Intercept"]
    assert "Semivariance of pulse" in Path("both.svg").read_text(encoding="utf-8")


def csv(data, **options):
    return data.to_csv(index=False, lineterminator="\n", **options)


def dated(data, spelling):
    return data.assign(day=data["day"].dt.strftime(spelling))


FORMS = {
    **{
        name: lambda d, name=name: csv(d).encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
    },
    "gzip": lambda d: gzip.compress(csv(d).encode()),
    "tabs": lambda d: csv(d, sep="\t"),
    "decimal commas": lambda d: csv(d, sep=";", decimal=","),
    "thousands commas": lambda d: csv(d, float_format="{:,.1f}".format),
    "thousands points": lambda d: csv(d, sep=";", float_format="{:,.1f}".format).translate(
        str.maketrans(",.", ".,")
    ),
    "crlf": lambda d: csv(d).replace("\n", "\r\n"),
    "cr": lambda d: csv(d).replace("\n", "\r"),
    "spaces": lambda d: csv(d).replace(",", " , "),
    "title": lambda d: "100 km, 1984\n\n" + csv(d),
    "empty rows": lambda d: csv(d).replace("\n2", "\n\n,,,,\n2") + "\n\n",
    "NA": lambda d: csv(d, na_rep="NA"),
    "dot": lambda d: csv(d, na_rep="."),
    "capitals": lambda d: csv(d.rename(columns=str.upper)),
    **{
        spelling: lambda d, spelling=spelling: csv(dated(d, spelling))
        for spelling in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y")
    },
    "xlsx": lambda d: d.to_excel("saved.xlsx", index=False),
    "parquet": lambda d: d.to_parquet("saved.parquet"),
    "xpt": lambda d: pyreadstat.write_xport(d, "saved.xpt"),
}
DATED = "--formula 'seconds ~ day + club' --subject runner --time day --cov SAD --json"


@pytest.fixture(scope="module")
def clean():
    """The race, with a gap, an accent, dates and thousands for the forms to act on."""
    race = race76() if SHARED.is_dir() else RACE
    data = pd.DataFrame(
        {
            "runner": race["runner"],
            "club": np.where(race["runner"] % 2, "Zürich", "Biel"),
            "day": pd.Timestamp("1984-06-07") + pd.to_timedelta(race["section"], unit="D"),
            "seconds": (race["minutes"] * 60).round(1).mask(race.index == 5),
        }
    )
    return data, library(data, "seconds ~ day + club", "day", "SAD")


def save(content):
    Path("saved.csv").write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_race_gives_the_clean_fit(run, clean, form):
    data, fit = clean
    if (content := FORMS[form](data)) is not None:
        save(content)
    result = run(f"fit {next(Path().glob('saved.*'))} {DATED}")
    assert_same(result.json, fit)
    warning = r"longcov: warning: .*Zürich.* with --encoding cp1252, .*\n"
    assert re.fullmatch(warning if form == "cp1252" else "", result.err)


def two_sheets(data):
    with pd.ExcelWriter(book := io.BytesIO()) as writer:
        data.to_excel(writer, sheet_name="Men's (all)", index=False)
        data.head().to_excel(writer, sheet_name="Notes")
    return book.getvalue()


@pytest.mark.parametrize(
    ("form", "flag"),
    [
        (lambda d: csv(dated(d, "%d/%m/%y")), "--dayfirst"),
        (lambda d: csv(d, sep="~"), "--sep"),
        (lambda d: "Biel,100 km,June,final\n" + csv(d), "--header 2"),
        (
            lambda d: csv(
                d.assign(runner="Бег" + d["runner"].astype(str), club="a"),
            ).encode("cp1251"),
            "--encoding",
        ),
        (two_sheets, '--sheet "Men\'s (all)"'),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(run, clean, form, flag):
    save(form(clean[0]))
    line = f"fit saved.csv {DATED.replace(' + club', '')}"
    result = run(line)
    assert_refused(result, re.escape(flag))
    assert "=" not in result.err
    value = {"--sep": "'~'", "--encoding": "cp1251"}.get(flag, "")
    assert_same(
        run(f"{line} {flag} {value}").json, library(clean[0], "seconds ~ day", "day", "SAD")
    )


def test_doubtful_decimal_marks_and_dates(run):
    data = RACE.assign(minutes=(RACE["minutes"] * 100).round())
    save(csv(data, sep=";", float_format="{:,.0f}".format))
    line = f"fit saved.csv {MODEL} --cov CAR1 --json"
    assert_refused(run(line), 'with --decimal "." or --decimal ","')
    assert_same(run(f"{line} --decimal .").json, library(data))
    save(csv(RACE.assign(section=RACE["section"].map("06/{:02}/1984".format))))
    assert_refused(run(line), "with --dayfirst or --monthfirst")
    assert_same(run(f"{line} --monthfirst").json, library())


def recased(name):
    return st.tuples(*(st.sampled_from([c.lower(), c.upper()]) for c in name)).map("".join)


@settings(max_examples=5, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(recased("minutes"), recased("section"), recased("section"), recased("runner"))
def test_names_match_in_any_case(run, y, t, other, who):
    formula = f"log({y}) ~ {t} + I((`{other}` - {other}.mean()) ** 2)"
    record = run(
        f"fit race.csv --formula '{formula}' --subject {who} --time {other} --cov cs --json"
    )
    fit = library(RACE, "log(minutes) ~ section + I((section - 5.5) ** 2)", cov="cs")
    assert record.json["llf"] == pytest.approx(fit.llf)
    assert record.json["params"][t] == pytest.approx(fit.params["section"])


def test_case_leaves_functions_contrasts_and_strings_alone(run):
    arm = np.where(RACE["runner"] % 2, "SECTION", "c")
    data = RACE.assign(treatment=arm, c=1, LOG=1, REFERENCE=1, NP=1)
    data.to_csv("race.csv", index=False)
    formula = "np.log(minutes) ~ log(Q('{}')) + C({}, Treatment(reference='SECTION'))"
    line = f'--formula "{formula.format("Section", "TREATMENT")}" {ROLES} --cov cs --json'
    fit = library(data, formula.format("section", "treatment"), cov="cs")
    assert list(run(f"fit race.csv {line}").json["params"].values()) == pytest.approx(
        list(fit.params)
    )


def test_an_exact_name_wins_and_a_doubtful_one_is_refused(run):
    RACE.assign(Minutes=-RACE["minutes"]).to_csv("race.csv", index=False)
    assert_same(run(f"{FIT} --json").json, library())
    assert_refused(run(FIT.replace("minutes", "MINUTES")), "'minutes', 'Minutes'")


@pytest.mark.parametrize(
    "wide",
    [
        "--wide KM --subject runner",
        "--wide 'minutes=k*'",
        f"--wide {','.join(f'KM{k}' for k in range(1, 11))} --times 1,2,3,4,5,6,7,8,9,10",
    ],
)
def test_wide_files(run, wide):
    table = RACE.pivot(index="runner", columns="section", values="minutes").add_prefix("km")
    table.rename_axis("Runner").to_csv("wide.csv")
    line = f"fit wide.csv --formula 'minutes ~ section' --time section --cov CAR1 --json {wide}"
    assert_same(run(line).json, library())


def test_the_order_of_visits(run):
    labels = ["Start, flat", *"zyxwvuts", "End"]
    data = RACE.assign(section=pd.Categorical.from_codes(RACE["section"] - 1, labels, ordered=True))
    data.to_csv("race.csv", index=False)
    line = f"fit race.csv {MODEL} --cov 'ar(1)' --json"
    assert_refused(run(line), "no evident order.*--visits")
    visits = '"Start, flat", z,y,x,w,v,u,t,s'
    assert_same(run(f"{line} --visits '{visits},End'").json, library(data, cov="ar(1)"))
    assert_refused(run(f"{line} --visits '{visits},end'"), "leaves out 'End'")
    assert_refused(run(f"{line} --visits z,z"), "'z' more than once", 2)


def test_compare(run):
    rows = run(f"compare race.csv {MODEL} --cov cs 'ar(1)' --cov SAD CS --json --plot a.PDF").json
    expected = lc.compare(*(library(cov=cov) for cov in ("cs", "ar(1)", "SAD")))
    pd.testing.assert_frame_equal(pd.DataFrame(rows).set_index("model"), expected)
    assert Path("a.PDF").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("line", "message", "status"),
    [
        ("", "required", 2),
        ("fit race.csv --cov un", "required: --formula", 2),
        (FIT.replace("--subject runner", ""), "--subject", 2),
        (f"{FIT} --ddf kenward", "Did you mean 'kenward-roger'", 2),
        (f"{FIT} --fixed rho", "NAME=NUMBER", 2),
        (f"{FIT} --times 1,2", "goes with --wide", 2),
        (FIT.replace("race.csv", "absent.csv"), "Cannot read 'absent.csv'", 1),
        (FIT.replace("minutes", "minuets"), "Did you mean 'minutes'", 1),
        (FIT.replace("~", "~ ("), "Cannot read the formula", 1),
        (f'{FIT} --cov \'AD(open("ran", "w"))\'', "Unknown name 'open'", 1),
        (f"{FIT} --fixed rho=2", "--fixed rho is 2", 1),
        (f"{FIT} --threads 0", "--threads must", 1),
        (f"{FIT} --sheet 2", "--sheet does not apply", 1),
        (f"{FIT} --visits 2,1", "holds numbers", 1),
        (f"{FIT} --wide x", "one row per subject.*--subject", 1),
        (f"{FIT} --method ml --ddf kenward-roger", "--method reml, or use --ddf satterthwaite", 1),
        (f"{FIT} --cov 'Unstructured(nugget=True)'", "--fixed tau2=VALUE", 1),
        (f"{FIT} --plot absent/a.png", "folder does not exist", 1),
        (f"{FIT} --plot race.csv", "must end in", 1),
        (f"compare race.csv {MODEL} --cov CAR1 un --random 1", r"Fitting Unstructured\(\)", 1),
    ],
)
def test_bad_input_is_one_line(run, line, message, status):
    assert_refused(run(line), message, status)
    assert os.listdir() == ["race.csv"]


def test_a_plot_that_fails_late_does_not_cost_the_result(run):
    status, out, err = run(f"{FIT} --time section,runner --cov Exponential --plot {'a' * 300}.png")
    assert (status, "Likelihood" in out) == (1, True)
    assert re.fullmatch("longcov: error: Cannot write the plot .*\n", err)


def test_rows_are_counted_from_one(run):
    save("runner,s1,s2\n7,50,51\n8,52,inf\n9,49,55\n")
    assert_refused(run(f"fit saved.csv {MODEL} --cov cs --wide s"), "counted from 1: 2[.]")


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert_refused(run(f"{FIT} --plot a.png"), r"pip install.*\[plot\]")


def test_a_fit_that_did_not_converge_fails_after_its_output(run):
    RACE.query("runner < 5 and section < 6").to_csv("race.csv", index=False)
    status, out, err = run(f"fit race.csv {MODEL} --cov un --json")
    assert (status, json.loads(out)["converged"]) == (3, False)
    assert re.fullmatch("longcov: error: .*Do not rely on this fit.*\n", err)
    status, out, err = run(f"compare race.csv {MODEL} --cov un cs")
    assert (status, "converged" in out) == (3, True)
    assert re.fullmatch(r"longcov: error: Did not converge: Unstructured\(\)\..*\n", err)


def test_ctrl_c(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "fit", interrupt)
    assert_refused(run(FIT), "Interrupted", 130)


def test_the_module_runs_without_matplotlib_and_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    code = "sys.modules['matplotlib'] = None; runpy.run_module('longcov', run_name='__main__')"
    command = [sys.executable, "-c", f"import runpy, sys; {code}", "demo"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_labels_suit_the_terminal(run, monkeypatch):
    labels = np.array(["a", "λ² é 男\x1b[2J"])
    RACE.assign(arm=labels[RACE["runner"] % 2]).to_csv("race.csv", index=False)
    for encoding, expected in [("ascii", r"lambda2 e \u7537\x1b[2J"), ("cp1252", "lambda² é")]:
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), encoding))
        assert run(FIT.replace("~", "~ arm +")).status == 0
        assert expected in raw.getvalue().decode(encoding)


def test_the_manual(run):
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    session = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL)).replace("\\\n", "")
    examples = session.split("$ longcov ")[1:]
    assert len(examples) == page.count("$ ")
    for example in examples:
        line, _, expected = example.partition("\n")
        _, out, err = run(line)
        assert doctest.OutputChecker().check_output(expected, err + out, doctest.ELLIPSIS), (
            err + out
        )
    assert Path("race.png").read_bytes().startswith(b"\x89PNG")
