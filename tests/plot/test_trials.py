"""The forest plot, the tipping point and the pattern of missing visits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from longcov import plot
from pictures import draw, says, texts

TRIAL, EVENTS = (lc.datasets.load(name) for name in ("three_arms", "three_arms_events"))
MEAN, ROLES = "change ~ baseline + arm * visit", {"subject": "id", "time": "visit"}
COLUMNS = ROLES | {"response": "change", "arm": "arm"}
LIMITS = ["estimate", "lower", "upper"]


def impute(strategy, table=TRIAL, events=EVENTS):
    options = {"arm": "arm", "reference": "Placebo", "events": events, "strategy": strategy}
    return lc.impute(MEAN, table, **ROLES, **options)


@pytest.fixture(scope="module")
def imputed():
    return impute("j2r")


@pytest.fixture(scope="module")
def mmrm():
    return lc.fit(MEAN, TRIAL, cov="un", **ROLES)


def lines_of(ax):
    """Each line of a forest: its name, and the estimate and ends drawn at its height."""
    found = []
    for y, name in zip(ax.get_yticks(), ax.get_yticklabels(), strict=True):
        own = [line.get_xdata() for line in ax.lines if set(line.get_ydata()) == {y}]
        found.append((name.get_text(), [*own[1], *own[0]] if own else None))
    return found


def test_a_forest_has_each_effect_at_the_last_visit(imputed, mmrm):
    tables = {"J2R": imputed.ancova(), "MAR": impute("mar").ancova()}
    tables["MMRM"] = mmrm.pairwise("arm", by="visit", reference="Placebo")
    ax = draw(plot.forest, tables)
    names, values = zip(*lines_of(ax), strict=True)
    assert names == ("High - Placebo", *tables, "Low - Placebo", *tables)
    for first in (0, 4):
        rows = [tables[name].loc["Week 16", names[first]] for name in ("J2R", "MAR")]
        rows.append(tables["MMRM"].loc[names[first], "Week 16"])
        assert_allclose(values[first + 1 : first + 4], [row[LIMITS] for row in rows])
    assert "Week 16" in ax.get_title() and says(ax, "of J2R, MAR: frequentist")


def test_one_table_with_chosen_visits_and_terms(imputed, mmrm):
    table = imputed.ancova(level=0.9)
    ax = draw(plot.forest, table, visit=["Week 2", "Week 8"], term="Low")
    expected = table.xs("Low", level="term").loc[["Week 2", "Week 8"], LIMITS]
    assert [name for name, _ in lines_of(ax)] == ["visit = Week 2", "visit = Week 8"]
    assert_allclose([values for _, values in lines_of(ax)], expected)
    assert (ax.get_title(), ax.get_xlabel()) == ("Low", "Estimate, with 90% limits")
    assert "{:.2f} ({:.2f}, {:.2f})".format(*expected.iloc[0]).replace("-", "−") in texts(ax)
    names = [name for name, _ in lines_of(draw(plot.forest, table, visit=["Week 2", "Week 8"]))]
    assert names[::3] == ["High - Placebo", "Low - Placebo"] and len(names) == 6
    table = mmrm.pairwise("arm", by="visit")
    found = [values for _, values in lines_of(draw(plot.forest, table)) if values]
    assert_allclose(found, table[LIMITS])
    found = [values for _, values in lines_of(draw(plot.forest, table, visit="Week 4"))]
    assert_allclose(found, table.xs("Week 4", level="visit")[LIMITS])
    table = mmrm.pairwise("arm")
    assert [name for name, _ in lines_of(draw(plot.forest, table))] == list(table.index)


@pytest.mark.parametrize(("alternative", "side"), [("less", 0), ("greater", 1)])
def test_an_infinite_limit_ends_in_an_arrow_at_the_edge(imputed, alternative, side):
    table = imputed.ancova(alternative=alternative, margin=1.5)
    ax = draw(plot.forest, table, term="Low - Placebo")
    expected = table.loc["Week 16", "Low - Placebo"][LIMITS].to_numpy(float, copy=True)
    expected[1 + side] = ax.get_xlim()[side]
    assert np.isfinite(expected).all()
    assert_allclose(lines_of(ax)[0][1], expected)
    (arrow,) = (line for line in ax.lines if line.get_marker() in ("<", ">"))
    assert (arrow.get_marker(), arrow.get_xdata()[0]) == ("<>"[side], expected[1 + side])
    assert ax.lines[-1].get_xdata()[0] == 1.5 < ax.get_xlim()[1]


def test_an_effect_that_is_not_estimable_says_so(mmrm):
    table = mmrm.pairwise("arm")
    table.iloc[1] = np.nan
    assert texts(draw(plot.forest, table)).count("not estimable") == 1


def p_at(imputed, deltas, **options):
    table = imputed.ancova(delta=lc.Delta(deltas), **options)
    return table.loc["Week 16", "High - Placebo"]["p"]


@pytest.mark.parametrize("test", [{}, {"alternative": "less", "margin": -1.0}])
def test_the_curve_tips_where_p_is_alpha(imputed, test):
    deltas = {"Low": [1], "High": np.arange(20.0)[::-1]}
    table = imputed.tipping_point(None, deltas, term="High - Placebo", **test)
    ax = draw(plot.tipping_point, table)
    curve, null, tip = ax.lines
    assert_allclose(curve.get_data(), [np.arange(20), table["estimate"].to_numpy()[::-1]])
    assert null.get_ydata()[0] == pytest.approx(test.get("margin", 0))
    at = {"Low": 1, "High": tip.get_xdata()[0]}
    assert p_at(imputed, at, **test) == pytest.approx(0.05, abs=5e-4)
    corners = ax.collections[0].get_paths()[0].vertices
    assert np.isfinite(corners).all() and set(table["upper"]) <= set(corners[:, 1])
    assert says(ax, "Delta in Low is 1")


def test_the_map_has_each_p_and_a_boundary_at_alpha(imputed):
    deltas = {"High": [0, 6, *range(8, 21), -2, 3], "Placebo": range(2, -9, -1)}
    table = imputed.tipping_point(None, deltas, alpha=0.1)
    ax = draw(plot.tipping_point, table)
    mesh, boundary = ax.collections
    assert_allclose(mesh.get_array(), table["p"].unstack(0).sort_index().sort_index(axis=1))
    assert ((mesh.norm(table["p"].to_numpy()) < 3) == table["significant"].to_numpy()).all()
    for x, y in boundary.get_paths()[0].vertices[::5]:
        assert p_at(imputed, {"High": x, "Placebo": y}) == pytest.approx(0.1, abs=3e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Delta in High", "Delta in Placebo")


@pytest.mark.parametrize("others", [{}, {"Placebo": [0, 0.1]}])
def test_a_grid_without_a_boundary_says_so(imputed, others):
    for sizes, words in [([0, 0.1], "every delta"), ([17, 18], "no delta")]:
        table = imputed.tipping_point(None, {"High": sizes} | others)
        assert table["significant"].all() == (words == "every delta")
        assert says(draw(plot.tipping_point, table), f"significant at {words}")


def subjects_drawn(mesh):
    counts = np.diff(mesh.get_coordinates()[:, 0, 1]).round().astype(int)
    return np.repeat(np.asarray(mesh.get_array()), counts, axis=0).tolist()


def kinds(seen, first_event=5):
    return [
        int(v >= first_event) if seen[v] else 2 if any(seen[v:]) else 3 for v in range(len(seen))
    ]


def test_missingness_has_each_subjects_pattern(imputed):
    seen = TRIAL.pivot(index=["arm", "id"], columns="visit", values="change").notna()
    events = dict(zip(EVENTS["id"], EVENTS["visit"].cat.codes, strict=True))
    for ax, known in [
        (draw(plot.missingness, imputed), events),
        (draw(plot.missingness, TRIAL.sample(frac=1, random_state=0), **COLUMNS), {}),
    ]:
        names, shares = [], []
        for mesh, (arm, own) in zip(ax.collections[:3], seen.groupby("arm"), strict=True):
            expected = [kinds(list(row), known.get(who, 5)) for (_, who), row in own.iterrows()]
            assert sorted(found := subjects_drawn(mesh)) == sorted(expected)
            assert (np.diff([row.count(3) for row in found]) >= 0).all()
            names.append(f"{arm}\nn = {len(own)}")
            shares += [f"{share:.0%}" for share in own.mean()]
        assert [text.get_text() for text in ax.get_yticklabels()] == names
        assert [text.get_text() for text in ax.texts][:15] == shares
        assert says(ax, "after event") == bool(known)


def test_absent_rows_and_a_visit_that_nobody_made_are_missing():
    table = {"id": [*"aaabbc"], "t": [1, 2, 3, 2, 3, None], "y": [1, 2, None, 4, None, None]}
    ax = draw(plot.missingness, table, response="y", subject="id", time="t")
    assert subjects_drawn(ax.collections[0]) == [[0, 0, 3], [2, 0, 3], [3, 3, 3]]


def test_refusals(imputed, mmrm):
    ancova, grid = imputed.ancova(), imputed.tipping_point(None, {"High": [0, 1]})
    cube = imputed.tipping_point(None, dict.fromkeys(["High", "Low", "Placebo"], (0, 1)))
    bare = pd.DataFrame(grid.to_numpy(float), grid.index, grid.columns)
    rows = np.arange(len(TRIAL))
    for function, first, options, message in [
        (plot.forest, {}, {}, "at least one table"),
        (plot.forest, {"J2R": imputed}, {}, "not a Imputation"),
        (plot.forest, TRIAL, {}, "no column of numbers 'estimate'"),
        (plot.forest, ancova.iloc[:0], {}, "is empty"),
        (plot.forest, mmrm.coef_table(), {}, "no level named 'term'"),
        (plot.forest, ancova, {"visit": "Week 17"}, "Unknown visit 'Week 17'"),
        (plot.forest, ancova, {"term": "High - placebo"}, "Did you mean 'High - Placebo'"),
        (plot.forest, mmrm.pairwise("arm"), {"visit": "Week 2"}, "no visits"),
        (plot.forest, dict.fromkeys(range(40), ancova), {}, "82 lines"),
        (plot.tipping_point, ancova, {}, "Imputation.tipping_point"),
        (plot.tipping_point, bare, {}, "attrs"),
        (plot.tipping_point, grid.iloc[:1], {}, "single delta"),
        (plot.tipping_point, cube, {}, "one or two arms"),
        (plot.missingness, imputed, {"arm": "sex"}, "knows its columns"),
        (plot.missingness, mmrm, {}, "Pass its table"),
        (plot.missingness, TRIAL, {"subject": "id"}, "needs response=, time="),
        (plot.missingness, TRIAL, COLUMNS | {"response": "chang"}, "Did you mean 'change'"),
        (plot.missingness, TRIAL, COLUMNS | {"arm": "visit"}, "changes within"),
        (plot.missingness, TRIAL, COLUMNS | {"arm": "id"}, "120 arms"),
        (plot.missingness, TRIAL.assign(arm=TRIAL.arm.where(rows > 4)), COLUMNS, "for 'S001'"),
        (plot.missingness, TRIAL.assign(visit=rows), COLUMNS, "Round the times"),
        (plot.missingness, TRIAL.assign(change=np.nan), COLUMNS, "no observed value"),
        (plot.missingness, TRIAL.assign(id=TRIAL.id.where(rows < 99)), COLUMNS, "no subject"),
        (plot.missingness, pd.concat([TRIAL, TRIAL]), COLUMNS, "several responses"),
    ]:
        with pytest.raises((lc.DataError, lc.ModelError), match=message):
            draw(function, first, **options)


@pytest.fixture(scope="module")
def logs():
    table = TRIAL.assign(score=TRIAL["baseline"] + TRIAL["change"] + 10)
    return lc.fit("log(score) ~ sex * arm * visit", table, cov="cs", **ROLES)


def test_ratios_lie_on_a_log_axis_about_one(logs):
    asked = {"reference": "Placebo", "scale": "response", "at": {"visit": "Week 16"}}
    table = logs.pairwise("arm", alternative="equivalence", margin=1.25, **asked)
    ax = draw(plot.forest, table)
    guides = [line.get_xdata()[0] for line in ax.lines if list(line.get_ydata()) == [0, 1]]
    assert (ax.get_xscale(), guides) == ("log", [1, 0.8, 1.25])
    assert ax.get_xlabel() == "Ratio, with 90% limits"
    assert_allclose([values for _, values in lines_of(ax)], table[LIMITS])
    one_sided = draw(plot.forest, logs.pairwise("arm", alternative="less", **asked))
    assert one_sided.get_xlim()[0] > 0.5 and "<" in [line.get_marker() for line in one_sided.lines]
    with pytest.raises(lc.ModelError, match="cannot share an axis"):
        plot.forest({"ratio": table, "difference": logs.pairwise("arm")})


def test_subgroups_are_labelled_by_their_level(logs):
    asked = {"reference": "Placebo", "at": {"visit": "Week 16"}}
    tables = {"All": logs.pairwise("arm", **asked), "Sex": logs.pairwise("arm", "sex", **asked)}
    names, values = zip(*lines_of(draw(plot.forest, tables, term="Low - Placebo")), strict=True)
    assert names == ("All", "Sex", "F", "M")
    assert_allclose(values[2:], tables["Sex"].loc["Low - Placebo", LIMITS])


def test_means_on_the_response_scale(logs):
    ax = draw(plot.marginal_means, logs, "arm", scale="response")
    assert_allclose(ax.lines[0].get_ydata(), np.exp(logs.marginal_means("arm")["estimate"]))
    assert "back-transformed" in " ".join(ax.get_ylabel().split())


def test_the_plot_of_power_names_the_planned_test():
    plan = {"arm": [0, 0, 1, 1], "t": [0, 1] * 2, "y": [0, 0, 0, 0.1]}
    assumed = {"subject": "arm", "time": "t", "cov": "cs", "theta": {"sigma2": 1, "rho": 0.5}}
    test = {"test": "arm:t", "alternative": "equivalence", "margin": 0.5, "alpha": 0.025}
    result = lc.power("y ~ arm * t", plan, **assumed, **test, n=50)
    assert says(draw(plot.power, result), "Equivalence test at level 0.025")


@pytest.mark.parametrize(
    ("asked", "margin"),
    [
        ({"alternative": "less"}, "1"),
        ({"alternative": "equivalence", "margin": 1.25}, "0.8 and 1.25"),
    ],
)
def test_a_ratio_tips_where_its_limit_crosses_the_margin(asked, margin):
    table = TRIAL.assign(score=TRIAL["baseline"] + TRIAL["change"] + 10)
    setup = {"arm": "arm", "reference": "Placebo", "events": "dropout", "cov": "cs"}
    imputed = lc.impute("log(score) ~ arm * visit", table, **ROLES, **setup)
    line = imputed.tipping_point(
        None, {"High": np.arange(-10, 40) / 100}, scale="response", **asked
    )
    ax = draw(plot.tipping_point, line)
    (change,) = np.flatnonzero(np.diff(line["significant"]))
    assert line.index[change] < ax.lines[-1].get_xdata()[0] < line.index[change + 1]
    assert says(ax, f"Margin, {margin}")
