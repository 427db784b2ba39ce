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
