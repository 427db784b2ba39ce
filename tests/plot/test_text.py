"""Labels stay literal, and stay apart when a plot is one panel of a figure."""

import io
import itertools
import pickle
from functools import partial
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import longcov as lc
from longcov import plot
from pictures import draw

TRIAL = lc.datasets.load("three_arms")
OF_A_FIT = ["profiles", "variances", "correlations", "lag_correlations", "variogram", "prism"]
OF_A_FIT += ["diagnostics", "regressogram"]
NAMES = [name for name in plot.__all__ if name != "nonstationarity"] + ["tipping_map"]
ODD = "_$\\x{$\x01\x1b<&"
SHOWN = r"_$\x{$\x01\x1b<&"


def every_plot(table, time="visit", subject="id"):
    roles, (one, other, control) = {"subject": subject, "time": time}, np.unique(table["arm"])
    fit = lc.fit("change ~ arm * week", table, cov="AD(1)", group="arm", **roles)
    options = {"arm": "arm", "cov": "ar1", "reference": control, "events": "dropout"}
    imputed = lc.impute("change ~ arm * week", table, **roles, **options)
    plan = {"arm": [0, 0, 1, 1], "t": [0, 1] * 2, "y": [0, 0, 0, 1]}
    design = {"subject": "arm", "time": "t", "cov": "cs", "theta": {"sigma2": 4, "rho": 0.5}}
    arguments = {name: [fit] for name in OF_A_FIT} | {
        "curve": [lc.fit("change ~ arm * baseline", table, cov="cs", **roles)],
        "marginal_means": [fit, "week", "arm"],
        "likelihood_profile": [fit, fit.parameter_names[0]],
        "forest": [dict.fromkeys([one, "J2R"], imputed.ancova())],
        "tipping_point": [imputed.tipping_point(None, {one: range(12), other: [0]})],
        "missingness": [imputed],
        "qq": [fit.coef_table().assign(term=one)],
        "influence": [fit.influence()],
        "power": [lc.power("y ~ arm * t", plan, test="arm:t", power=0.8, **design)],
    }
    grid = imputed.tipping_point(None, {one: range(12), control: range(-6, 3)})
    found = {name: partial(getattr(plot, name), *own) for name, own in arguments.items()}
    return found | {"tipping_map": partial(plot.tipping_point, grid)}


@pytest.fixture(scope="module")
def plain():
    return every_plot(TRIAL.assign(week=TRIAL["visit"]))


@pytest.fixture(scope="module")
def odd():
    visits = TRIAL["visit"].cat.rename_categories(lambda label: ODD + label[5:])
    table = TRIAL.assign(arm=ODD + TRIAL["arm"], week=visits, id=ODD + TRIAL["id"])
    table = table.assign(**{f"t{ODD}": visits, f"s{ODD}": table["id"]})
    return every_plot(table, f"t{ODD}", f"s{ODD}")


@pytest.mark.parametrize("name", [n for n in NAMES if n not in ("power", "lag_correlations")])
def test_labels_stay_text_in_a_valid_svg(odd, name):
    ax, file = draw(odd[name]), io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    written = ElementTree.fromstring(file.getvalue()).iter("{http://www.w3.org/2000/svg}text")
    assert any(SHOWN in each.text for each in written)


def test_the_names_of_fits_stay_text(plain):
    ax = draw(plot.lag_correlations, **{ODD: plain["variances"].args[0]})
    ax.figure.draw_without_rendering()
    assert ax.get_legend().texts[1].get_text() == SHOWN


def test_labels_stay_text_on_axes_that_share_them():
    labels = ["$0_$5", "$5_$10", "$10_$20", "$20_$50"]
    visits = pd.Categorical.from_codes(np.arange(240) % 4, labels, ordered=True)
    y = np.random.default_rng(0).normal(size=240)
    table = {"id": np.arange(240) // 4, "t": visits, "y": y}
    upper, lower = Figure().subplots(2, sharex=True)
    plot.variances(lc.fit("y ~ t", table, subject="id", time="t", cov="cs"), ax=upper)
    upper.figure.savefig(io.BytesIO(), format="png")
    assert [text.get_text() for text in lower.get_xticklabels()] == labels
    assert not any(text.get_parse_math() for text in lower.get_xticklabels())


def visible_texts(ax):
    """The labels, legends and notes of some axes and of their panels."""
    found = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
    found += ax.get_legend().texts if ax.get_legend() else []
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_major_ticks(), axis.get_majorticklocs(), strict=False)
        found += [tick.label1 for tick, at in ticks if low <= at <= high]
    found = [text for text in found if text.get_visible() and text.get_text()]
    return found + [text for child in ax.child_axes for text in visible_texts(child)]


@pytest.mark.parametrize(("shape", "size"), [((2, 2), (7, 5.5)), ((2, 3), (11, 6.5))], ids=str)
@pytest.mark.parametrize("first", range(0, len(NAMES), 4))
def test_no_text_collides_in_a_grid(plain, shape, size, first):
    figure = Figure(size, layout="constrained")
    for ax, name in zip(figure.subplots(*shape).flat, (2 * NAMES)[first:], strict=False):
        plain[name](ax=ax)
    figure.draw_without_rendering()
    found = [text for ax in figure.axes for text in visible_texts(ax)]
    boxes = [Text.get_window_extent(text).padded(-1) for text in found]
    assert min(text.get_fontsize() for text in found) >= 5
    for text, box in zip(found, boxes, strict=True):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
    for (a, one), (b, other) in itertools.combinations(zip(found, boxes, strict=True), 2):
        # The upright boxes of slanted labels overlap where their letters do not.
        assert not one.overlaps(other) or a.get_rotation() == b.get_rotation() == 40, (a, b)


@pytest.mark.parametrize("name", ["diagnostics", "regressogram"])
def test_the_labels_of_small_panels_stay_readable(plain, name):
    ax = plain[name](ax=Figure((3, 2.5), layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    found = [text for panel in ax.child_axes for text in visible_texts(panel)]
    assert min(text.get_fontsize() for text in found) == 8


def test_panels_survive_pickling_a_subfigure_and_shared_axes(plain):
    figure = Figure((12, 5), layout="constrained")
    left, right = figure.subfigures(1, 2)[1].subplots(1, 2, sharey=True)
    plain["regressogram"](ax=right)
    assert len(left.get_yticks()) > 2
    figure = pickle.loads(pickle.dumps(figure))
    figure.draw_without_rendering()
    whole = figure.axes[1]
    for panel in whole.child_axes:
        assert whole.bbox.padded(1).count_contains(panel.bbox.corners()) == 4
