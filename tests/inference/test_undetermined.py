"""Standard errors that the data do not determine are NaN, and the others stay."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcov as lc
from formula_tables import fit, trial

TABLE = trial(complete=True).assign(centre=lambda rows: rows.id % 4)
FORMULA = "y ~ C(centre) + week"


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger", "residual"])
def test_a_centres_variance_that_the_mean_absorbs(ddf):
    plain = fit(FORMULA, TABLE)
    result = fit(FORMULA, TABLE, cluster="centre", cluster_random="1")
    assert np.isnan(result.theta["cluster[Intercept]"])
    assert result.bse.dropna().index.tolist() == ["week"]
    assert_allclose(result.anova(ddf=ddf).loc["week"], plain.anova(ddf=ddf).loc["week"], rtol=1e-4)
    assert np.isnan(result.anova(ddf=ddf).p["C(centre)"])
    pairs = result.pairwise("centre", ddf=ddf, reference=0, adjust="dunnett")
    assert pairs.p.isna().all()
    assert_allclose(pairs.estimate, plain.params.iloc[1:4], rtol=1e-5)


@pytest.mark.parametrize("vcov", ["CR0", "CR2", "CR3"])
def test_a_sandwich_for_each_clusters_own_coefficient(vcov):
    result = fit(FORMULA, TABLE, cluster="centre")
    with pytest.warns(UserWarning, match="residuals say nothing"):
        errors = result.coef_table(vcov=vcov).se
    assert errors.dropna().index.tolist() == ["Intercept", "week"]
    with pytest.warns(UserWarning, match="sandwich test"):
        assert np.isnan(result.anova(vcov=vcov).p["C(centre)"])


@pytest.mark.parametrize("vcov", ["CR0", "CR2", "CR3"])
@pytest.mark.parametrize("subjects", [40, 400])
def test_a_sandwich_warns_of_a_mean_that_rests_on_one_subject(subjects, vcov):
    row = np.arange(3 * subjects)
    table = pd.DataFrame({"id": row // 3, "v": row % 3, "arm": row // 3 % 2, "y": np.sin(row**2)})
    table = table.assign(y=table.y + np.sin(table.id**2)).query("v < 2 or id < 2")
    result = lc.fit("y ~ C(arm) * C(v)", table, subject="id", time="v", cov="cs")
    result.pairwise("arm", at={"v": 1}, vcov=vcov)
    with pytest.warns(UserWarning, match="rests on one of the subjects"):
        result.pairwise("arm", at={"v": 2}, vcov=vcov)
