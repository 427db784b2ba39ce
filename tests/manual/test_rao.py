"""The recomputed figures on docs/papers/rao.md are those that its own code gives."""

import re
from pathlib import Path

import pytest

import longcov as lc

PAGE = (Path(__file__).parents[2] / "docs/papers/rao.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def run():
    names = {}
    with pytest.warns(UserWarning, match="These are large-sample tests"):
        for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
            exec(block, names)
    return names


def quoted(heading):
    """The rows of the table whose first heading this is, as text by label."""
    lines = PAGE[PAGE.index(f"| {heading} |") :].partition("\n\n")[0].splitlines()[2:]
    cells = [line.replace("−", "-").strip("| ").split(" | ") for line in lines]
    return {label: figures for label, *figures in cells}


def check(figures, values):
    """Each leading figure is its value, to the digits quoted."""
    for figure, value in zip(figures[: len(values)], values, strict=True):
        assert figure == f"{value:.{len(figure.partition('.')[2])}f}"


@pytest.mark.parametrize(
    ("heading", "name", "columns"),
    [
        ("Profile term", "profiles", ["wilks", "p", "wilks", "p"]),
        ("Split-plot term", "univariate", ["F", "p", "p_greenhouse_geisser", "p_huynh_feldt"]),
        ("Renin term", "ratios", ["num_df", "chi2", "p"]),
        ("MANOVA term", "manova", ["wilks", "chi2", "num_df", "p"]),
    ],
)
def test_tables_of_terms(run, heading, name, columns):
    rows = quoted(heading)
    assert len(rows) >= 3
    for term, figures in rows.items():
        check(figures, list(run[name].loc[term, columns]))


def test_tables_of_single_tests(run):
    tests = [*run["logged"], run["intercept"], run["slopes"]]
    rows = quoted("Mardia's test") | quoted("Score test")
    for figures, test in zip(rows.values(), tests, strict=True):
        check(figures, [test.statistic, test.p])
    assert max(test.p for test in run["raw"]) < 1e-18


def test_table_of_unbalanced_fits(run):
    for cov, fit in run["fits"].items():
        check(quoted("V")[cov], [fit.theta["rho"], fit.llf, fit.anova()["p"].iloc[-1]])


@pytest.mark.filterwarnings("ignore:These are large-sample tests")
def test_figures_in_the_text(run):
    sheep, roles = run["sheep"], {"subject": "subject", "time": "time", "covariate": "MAP"}
    mean = lc.classical.covariate_tests("PRA ~ group", sheep, **roles, average=True).loc["time"]
    mended = sheep.copy()
    mended.loc[(sheep["subject"] == 717) & (sheep["time"] > 5), "PRA"] = [2.6, -18.4]
    ratios = lc.classical.covariate_tests("PRA ~ group", mended, **roles)["chi2"]
    markov = lc.classical.kronecker_manova(
        run["formula"], run["jaws"], **run["patients"], cov="ar(1)"
    )
    mauchly, centred, manova = run["mauchly"], run["centred"]["p"], run["manova"].attrs
    printed_g1 = 0.0636441
    for text in [
        f"p = {mauchly.p:.4f}",
        "{greenhouse_geisser:.4f} (Greenhouse-Geisser) and {huynh_feldt:.4f}".format(
            **mauchly.details
        ),
        f"here {mauchly.details['huynh_feldt_1976']:.4f}",
        f"{centred['vaccine']:.4f} for `vaccine` and {centred['visit']:.4f} for `visit`",
        "ratios of {:.4f}, {:.4f} and {:.4f}".format(*ratios),
        f"{mean['chi2']:.4f} on {mean['num_df']:.0f} df (p = {mean['p']:.4f})",
        f"{run['type_h'].statistic:.5f}, as printed, but on {run['type_h'].df} df",
        f"h1 = {manova['h1']:.5f}, as printed",
        f"ours times {printed_g1 / manova['g1']:.5f}",
        f"gives h1 = {markov.attrs['h1']:.5f}",
        f"ρ of {run['large'].theta['rho']:.4f}, epsilon is {run['epsilon']:.4f}",
    ]:
        assert text in PAGE
