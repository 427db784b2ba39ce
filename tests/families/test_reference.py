"""Results from SAS and dense algebra; the file names each one's source."""

import pandas as pd
import pytest

import longcov as lc
from shared_files import read_data, read_reference, shared_path

pytestmark = pytest.mark.filterwarnings("ignore:With .* subjects")


@pytest.mark.parametrize("case", read_reference("generalised"), ids=lambda case: case["id"])
def test_fits(case):
    fit = lc.fit(
        data=pd.read_csv(shared_path(f"{case['data']}.csv")), cov=case["cov"], **case["arguments"]
    )
    assert fit.converged
    expect = case["expect"]
    pairs = [(getattr(fit, name), expect[name]) for name in expect.keys() - {"se"}]
    pairs += [(fit.coef_table(vcov=vcov)["se"], own) for vcov, own in expect["se"].items()]
    # SAS prints four digits.
    tolerance = 1e-3 if "GLIMMIX" in case["source"] else 2e-5
    for found, expected in pairs:
        assert found[list(expected)].to_dict() == pytest.approx(expected, rel=tolerance, abs=1e-7)


def test_qic_is_sas_s():
    roles = {"subject": "id", "time": "age", "family": "binomial", "method": "gee"}
    fit = lc.fit("resp ~ smoke * age", read_data("ohio"), cov="cs", **roles)
    assert fit.qic == pytest.approx(1830.348, abs=1e-3)


def test_odds_ratios_by_visit_are_sas_s():
    """As CAMIS publishes them."""
    roles = {"subject": "subject", "time": "visit", "family": "binomial", "method": "gee"}
    fit = lc.fit("outcome ~ treat * C(visit)", read_data("respiratory"), cov="independent", **roles)
    found = fit.pairwise("treat", by="visit", reference="P", scale="response")
    assert found[["estimate", "lower", "upper"]].round(3).to_numpy().tolist() == [
        [2.254, 1.039, 4.889],
        [3.778, 1.713, 8.333],
        [3.100, 1.405, 6.840],
        [2.011, 0.944, 4.288],
    ]


def test_penalised_quasi_likelihood_is_glmmpql_s():
    """MASS 7.3.66, whose own tolerance is near a thousandth."""
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    fit = lc.fit(formula, read_data("cbpp"), family="binomial", method="ml")
    expected = [-1.32736, -1.01613, -1.14998, -1.60522, 0.230325, 0.355007, 0.379382, 0.499002]
    assert [*fit.params, *fit.bse, *fit.theta] == pytest.approx(
        [*expected, 1.40311, 0.309529], 1e-3
    )
