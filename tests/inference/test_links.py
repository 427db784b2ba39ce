"""Means and effects under a family's link, against algebra on the coefficients."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import longcov as lc
from shared_files import read_data
from three_arms import LAST, ROLES, TRIAL, delta_method, rows_at

INVERSES = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
}
EFFECTS = {"difference": np.positive, "ratio": np.log, "odds-ratio": special.logit}
ASKED = {"at": LAST, "scale": "response"}
DATA = TRIAL.assign(
    better=(TRIAL["change"] < -1).astype(float).where(TRIAL["change"].notna()),
    count=(TRIAL["score"] / 8).round(),
    days=20 + TRIAL["baseline"].round() % 7,
)


@cache
def binary(link="logit"):
    formula = "better ~ baseline + arm * visit"
    return lc.fit(formula, DATA, **ROLES, cov="cs", family="binomial", link=link)


@pytest.mark.parametrize("link", INVERSES)
@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("weights", ["equal", "counterfactual"])
def test_effects_on_the_response_scale(link, effect, weights):
    fit, inverse, scale = binary(link), INVERSES[link], EFFECTS[effect]
    held = {"baseline": 28} if weights == "equal" else {}
    rows = rows_at(fit, **LAST, **held)

    def tested(each):
        return scale(each[2].mean()) - scale(each[0].mean())

    value, se = delta_method(fit, lambda beta: np.array([tested(inverse(rows @ beta))]))
    # Each subject's part in the effect, by moving the averages a little towards them.
    each = inverse(rows @ fit.params.to_numpy())
    mean = each.mean(axis=1, keepdims=True)
    parts = [(tested(mean + 1e-7 * (x[:, None] - mean)) - value) / 1e-7 for x in each.T]
    se = np.sqrt(se**2 + np.var(parts, ddof=1) / len(parts))
    asked = {"effect": effect, "weights": weights, "scale": "response", "at": LAST | held}
    found = fit.pairwise("arm", reference="Placebo", **asked).iloc[1]
    shown = np.positive if effect == "difference" else np.exp
    limits = shown(value + se * stats.norm.ppf([0.5, 0.025, 0.975]))
    assert_allclose(found[["estimate", "lower", "upper"]], limits, 1e-5)
    assert found["p"] == pytest.approx(2 * stats.norm.sf(abs(value / se))[0], 1e-4)


def test_each_link_has_its_own_effect():
    odds, linear = binary().pairwise("arm", **ASKED), binary().pairwise("arm", at=LAST)
    assert odds.index[0] == "Low / Placebo" and odds.attrs["effect"] == "odds-ratio"
    assert_allclose(odds[["estimate", "upper"]], np.exp(linear[["estimate", "upper"]]))
    with pytest.raises(lc.ModelError, match="no odds ratio"):
        binary().contrast("arm", {"doses": [0, 0.5, 0.5]}, **ASKED)
    assert "On the logit scale" in repr(linear)
    assert binary("probit").pairwise("arm", **ASKED).index[0] == "Low - Placebo"


def test_g_computation_averages_shares_on_either_scale():
    fit, asked = binary(), {"weights": "counterfactual", "at": LAST}
    shares = fit.marginal_means("arm", scale="response", **asked)
    assert_allclose(
        shares["estimate"], special.expit(rows_at(fit, **LAST) @ fit.params.values).mean(1)
    )
    assert_allclose(special.expit(fit.marginal_means("arm", **asked)["upper"]), shares["upper"])


def test_an_average_marginal_effect():
    fit = binary()
    rows, j = rows_at(fit, **LAST), list(fit.params.index).index("baseline")
    expected = (stats.logistic.pdf(rows @ fit.params.values) * fit.params.iloc[j]).mean(axis=1)
    found = fit.marginal_means("arm", slope="baseline", weights="counterfactual", **ASKED)
    assert_allclose(found["estimate"], expected, 1e-6)


def test_an_offset_is_held_as_a_covariate_is():
    fit = lc.fit("count ~ arm + offset(log(days))", DATA, **ROLES, cov="cs", family="poisson")
    rates = fit.marginal_means("arm", scale="response", at={"days": 1})["estimate"]
    assert rates.iloc[0] == pytest.approx(np.exp(fit.params["Intercept"]))
    for weights, rows in (("equal", DATA.dropna()), ("counterfactual", DATA)):
        counts = fit.marginal_means("arm", scale="response", weights=weights)
        assert_allclose(counts["estimate"], rates * rows["days"].mean())


def test_odds_ratios_are_pooled_as_their_logarithms():
    tables = [binary().pairwise("arm", at=LAST)] * 2
    assert_allclose(lc.pool(tables, "response"), binary().pairwise("arm", **ASKED))
    with pytest.raises(lc.ModelError, match="pool those differences"):
        lc.pool([binary("probit").pairwise("arm", at=LAST)] * 2, "response")
    risks = binary("probit").pairwise("arm", **ASKED)
    assert_allclose(lc.pool([risks] * 2), risks)


def test_published_odds_ratios():
    """SAS's GENMOD, as the CAMIS project gives it."""
    table, roles = read_data("respiratory"), {"subject": "subject", "time": "visit"}
    options = {"cov": "independent", "family": "binomial", "method": "gee"}
    fit = lc.fit("outcome ~ treat * C(visit)", table, **roles, **options)
    found = fit.pairwise("treat", "visit", reference="P", scale="response")
    expected = [
        [2.254, 1.039, 4.889],
        [3.778, 1.713, 8.333],
        [3.1, 1.405, 6.84],
        [2.011, 0.944, 4.288],
    ]
    assert_allclose(found[["estimate", "lower", "upper"]], expected, atol=6e-4)
