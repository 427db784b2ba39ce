"""Write the files of a new version of the format, with their answers.

Run ``python -m storage.released`` in the tests' folder, once for each version. Files that have been
released are never written again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import longcov as lc
from cases import ragged
from longcov._storage.archive import VERSION

KNOTS = np.array([-0.5, 0.5])


def answers(fit):
    """Labels and numbers that do not depend on a release's wording, or on its random draws."""
    tables = {"params": fit.params, "theta": fit.theta, "resid": fit.resid[:6]}
    if fit.converged:
        tables |= {"coef_table": fit.coef_table(), "whitened": fit.residuals("whitened")[:6]}
        tables["theta_table"] = fit.theta_table().drop(columns="note")
    found = {
        name: {
            "rows": list(map(str, table.index)),
            "values": [None if np.isnan(x) else x for x in np.ravel(table).tolist()],
        }
        for name, table in tables.items()
    }
    facts = {name: getattr(fit, name) for name in ("llf", "aic", "bic", "nobs", "converged")}
    return {"facts": facts, "tables": found}


def fits_of_version_3():
    """Only a fit that is more than a linear model by ML or REML is written in version 3."""
    table, roles = ragged(3, 60), {"subject": "id", "time": "t"}
    table["count"] = np.floor(np.exp(table["y"] / 2))
    table["others"] = np.ceil(np.abs(table["y2"]))
    table["cured"] = np.where(table["y"] > 2, "yes", "no")
    counts, shares = "count ~ t + offset(log(w))", "cbind(count, others) ~ t + g"
    binomial = {"family": "binomial", **roles}
    curve = {"subject": "plant", "time": "day", "parameters": {"top": "variety", "base": "1"}}
    curve |= {"cov": lc.CAR1(variance=lc.PowerVariance(of=lc.FITTED)), "start": {"base": 0}}
    plants = lc.datasets.load("plants_synthetic").query("plant % 3 == 0")
    return {
        "curve": lc.fit("height ~ base + SSlogis(day - 40, top, mid, width)", plants, **curve),
        "moments": lc.fit(shares, table, cov="ar(1)", method="gee", link="probit", **binomial),
        "counts": lc.fit(counts, table, cov="ar(1)", family="negative-binomial", **roles),
        "effects": lc.fit(
            "I(cured == 'yes') ~ t", table, random="1", fixed={"sigma2": 1}, **binomial
        ),
        "separated": lc.fit("I((y > 2) * (g == 'a')) ~ g", table, cov="cs", **binomial),
    }


def fits_of_version_2():
    """Only a formula that version 1 would misread is written in version 2."""
    table, roles = ragged(3, 24), {"subject": "id", "time": "t", "cov": "cs"}
    return {
        "intercept": lc.fit("y ~ x + I(2 * t %% 3) + (-1)", table, **roles),
        "responses": lc.fit("cbind(y - x, pmax(y2, w)) ~ t", table, **roles),
    }


def fits_of_version_1():
    table, roles = ragged(3, 24), {"subject": "id", "time": "t"}
    table["flag"] = (table["x"] > 0).astype("boolean").mask(table["x"] > 1.8)
    table["bins"] = pd.cut(table["w"], [0, 1.2, 2])
    dated = table.assign(t=pd.Timestamp("2020-02-27") + pd.to_timedelta(table["t"] * 2, "D"))
    days = pd.date_range("2020-01-01", periods=len(table), tz="Europe/Berlin")
    odd = [days, days.tz_localize(None).to_period("M"), table["k"], [(1, b"a")] * len(table)]
    dated = dated.set_axis(pd.MultiIndex.from_arrays(odd))
    trial = lc.datasets.load("three_arms").iloc[:240]
    plan = {"cov": [lc.Unstructured(nugget=True), "un"], "ddf": "kenward-roger"}
    power = lc.LevelVariance("g") * lc.ExponentialVariance(of=lc.FITTED)
    years = "1 + I(t + 2000) + I((t + 2000) ** 2)"
    splines = "y ~ bs(x, knots=KNOTS) + poly(t, 2) + ns(w, 2) + C(k, Sum) + offset(log(w))"
    nested = {"random": lc.Diagonal("1 + x"), "cluster": "centre", "cluster_random": "1"}
    held = {"group": "g", "weights": "w", "fixed": {"lambda": 0.5}, "method": "ml", "vcov": "CR2"}
    arrays = {"subject": table["id"], "time": table["t"], "random": table[["w"]], "cov": "ar(1)"}
    return {
        "trial": lc.fit(
            "change ~ baseline + arm * visit", trial, subject="id", time="visit", **plan
        ),
        "groups": lc.fit(splines, table, cov=lc.SAD(variance=lc.PowerVariance()), **held, **roles),
        "dates": lc.fit("y ~ flag + bins + I(2 * x) + x", dated, cov="CAR1", **nested, **roles),
        "fitted": lc.fit("y ~ t", table, cov=lc.AR1(variance=power), **roles),
        "years": lc.fit("y ~ t", table, cov="Independent", random=years, **roles),
        "responses": lc.fit("y + y2 ~ t", table, cov="AD(1)", **roles),
        "regression": lc.fit("y ~ t", table, cov=lc.CholeskyRegression(1, "1 + x"), **roles),
        "arrays": lc.Model.from_arrays(table["y"], table[["x", "t"]], **arrays).fit(),
        "failure": lc.fit("y ~ t", ragged(0, 5), cov="un", **roles),
    }


if __name__ == "__main__":
    (folder := Path(__file__).parent / f"version_{VERSION}").mkdir()
    warnings.simplefilter("ignore")
    for name, fit in globals()[f"fits_of_version_{VERSION}"]().items():
        fit.save(folder / f"{name}.longcov")
        (folder / f"{name}.json").write_text(json.dumps(answers(fit)) + "\n")
