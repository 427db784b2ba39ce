"""Every public question of a fit that is more than linear is answered rightly, or is refused.

None may fall through to the answer of the last linear problem.
"""

import inspect
import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import longcov as lc
from families.models import MODELS
from pictures import draw, heights, says

NEW = pd.DataFrame({"id": [0, 1], "g": ["a", "b"], "t": [2.0, 6.0]})
AT_4 = NEW.assign(t=4.0)
QUESTIONS = {}
close = partial(assert_allclose, rtol=2e-5, atol=1e-6)


def question(*names):
    """Register a check of these public names; after a colon comes one of a name's options."""

    def register(check):
        QUESTIONS.update(dict.fromkeys(names, check))
        return check

    return register


def by_row(case, values):
    return values.loc[case.table.index]


@question("params", "fe_params", "converged", "optimization")
def _(case, fit):
    close(case.model_covariance @ case.solved.T @ case.system[2], 0)
    assert fit.converged and fit.optimization.status == "converged"
    assert fit.fe_params.equals(fit.params)


@question("bse", "bse_fe", "cov_params", "coef_table", "tvalues", "pvalues", "conf_int", "t_test")
def _(case, fit):
    se, table = np.sqrt(np.diag(case.covariance)), fit.coef_table()
    close([fit.bse, fit.bse_fe, table["se"], fit.t_test(np.eye(3))["se"]], [se] * 4)
    close(fit.cov_params(vcov="model"), case.model_covariance)
    close(fit.tvalues, case.beta / se)
    close(fit.pvalues, 2 * stats.t.sf(np.abs(case.beta / se), table["df"].clip(upper=1e9)))
    close(fit.conf_int()[1], case.beta + se * stats.t.ppf(0.975, table["df"].clip(upper=1e9)))


@question("coef_table: satterthwaite")
def _(case, fit):
    assert fit.coef_table("satterthwaite", "model")["df"].between(50, 2 * len(case.table)).all()


@question("coef_table: kenward-roger")
def _(case, fit):
    adjusted = fit.coef_table("kenward-roger", "model")["se"]
    close(adjusted, np.sqrt(np.diag(case.model_covariance)), rtol=0.03)


@question("coef_table: sandwiches")
def _(case, fit):
    errors = [fit.coef_table("satterthwaite", vcov)["se"] for vcov in ("CR0", "CR2", "CR3")]
    assert (np.diff(errors, axis=0) > 0).all() and (errors[2] < 1.05 * errors[0]).all()


@question("test", "f_test", "wald_test")
def _(case, fit):
    wald = case.beta[1:] @ np.linalg.solve(case.covariance[1:, 1:], case.beta[1:])
    close([ask(np.eye(3)[1:]).statistic for ask in (fit.test, fit.f_test, fit.wald_test)], wald / 2)


@question("anova")
def _(case, fit):
    of_g = fit.anova()["F"].filter(like="g").iloc[0]
    close(of_g, case.beta[1] ** 2 / case.covariance[1, 1])


@question("marginal_means")
def _(case, fit):
    for scale, function in (("linear", case.eta), ("response", case.mean)):
        found = fit.marginal_means("g", at={"t": 4}, scale=scale)
        close(found["estimate"], function(AT_4, case.beta))
        close(found["se"], case.error(partial(function, AT_4)))
    averaged = fit.marginal_means("g", scale="response", weights="counterfactual")
    each = pd.DataFrame({g: case.mean(case.table.assign(g=g)) for g in "ab"})
    close(averaged["estimate"], each.groupby(case.table["id"].to_numpy()).mean().mean())


@question("pairwise", "contrast", "report")
def _(case, fit):
    def difference(beta):
        return np.diff(case.mean(AT_4, beta))

    options = {"at": {"t": 4}, "scale": "response", "effect": "difference"}
    for found in (
        fit.pairwise("g", **options),
        fit.contrast("g", {"": {"b": 1, "a": -1}}, **options),
    ):
        close(found[["estimate", "se"]].iloc[0], [*difference(case.beta), *case.error(difference)])
    assert (
        f"{difference(case.beta)[0]:.2f} (" in fit.report("g", reference="a", **options).to_string()
    )


@question("design")
def _(case, fit):
    close(fit.design(NEW), case.slopes(partial(case.eta, NEW)))


@question("fittedvalues", "resid", "predict")
def _(case, fit):
    mean, found = case.mean(case.table), fit.predict(NEW, interval="confidence", ddf="normal")
    close([by_row(case, fit.fittedvalues), fit.predict(case.table)], [mean] * 2)
    close(by_row(case, fit.resid), case.table["y"] - mean)
    close(found["se"], case.error(partial(case.mean, NEW)))
    half = stats.norm.ppf(0.975) * case.error(partial(case.eta, NEW))
    close(found["upper"], case.inverse(case.eta(NEW, case.beta) + half))


@question("predict: prediction")
def _(case, fit):
    found = fit.predict(NEW, interval="prediction")["se"]
    close(found**2, case.error(partial(case.mean, NEW)) ** 2 + fit.theta["sigma2"])


@question("predict: history")
def _(case, fit):
    if case.dense.random:
        own = case.inverse(case.eta(case.table, case.beta) + case.effects)
        close(fit.predict(case.table, case.table), own)
        limits = fit.predict(case.table, case.table, "confidence")
        assert ((limits["lower"] < own) & (own < limits["upper"])).all()
    else:
        found, (v, _, r) = fit.predict(case.table[:1], case.table[1:]), case.system
        close(found, case.mean(case.table[:1]) + v[0, 1:] @ np.linalg.solve(v[1:, 1:], r[1:]))


@question("residuals", "resid_pearson")
def _(case, fit):
    v, _, r = case.system
    close(by_row(case, fit.resid_pearson), r / np.sqrt(np.diag(v)))
    close(by_row(case, fit.residuals("whitened")), np.linalg.solve(np.linalg.cholesky(v), r))


@question("solve", "whiten")
def _(case, fit):
    v, b = case.system[0], case.table["x"]
    close(fit.solve(b), np.linalg.solve(v, b))
    close(fit.whiten(b), np.linalg.solve(np.linalg.cholesky(v), b))


@question("covariance", "correlation", "autoregression")
def _(case, fit):
    matrix = case.dense.matrix(fit.theta.to_dict(), case.table[:5])
    close(fit.covariance(), matrix)
    close(fit.correlation(), matrix / np.sqrt(np.outer(*2 * [np.diag(matrix)])))
    close(fit.autoregression()["innovation_variance"], np.diag(np.linalg.cholesky(matrix)) ** 2)


@question("theta", "theta_table", "cov_theta", "parameter_names", "cov_re")
def _(case, fit):
    table, spread = fit.theta_table(), fit.cov_theta()
    assert list(fit.theta.index) == fit.parameter_names == list(table.index)
    close(table["estimate"], fit.theta)
    close(table["se"][spread.index], np.sqrt(np.diag(spread)))
    assert table["se"].isna().all() == (fit.method == "gee")
    close(fit.cov_re.to_numpy().ravel(), fit.theta.filter(like="random"))


@question("theta_table: profile")
def _(case, fit):
    close(fit.theta_table("profile")["upper"], fit.theta_table()["upper"], rtol=0.02)


@question("random_effects")
def _(case, fit):
    found, (v, d, r) = fit.random_effects["Intercept"], case.system
    sums = pd.Series(d[:, 0] * np.linalg.solve(v, r)).groupby(case.table["id"].to_numpy()).sum()
    close(found, fit.theta["random[Intercept]"] * sums)


@question("cluster_effects")
def _(case, fit):
    assert len(fit.cluster_effects) == case.table["centre"].nunique()


@question("llf", "aic", "bic", "qic")
def _(case, fit):
    assert np.isfinite(fit.qic) == (fit.method == "gee")
    if "lr_test" in case.refused:
        assert np.isnan([fit.llf, fit.aic, fit.bic]).all()
    else:
        v, _, r = case.system
        restricted = np.linalg.slogdet(case.model_covariance * 2 * np.pi)[1] / 2
        close(fit.llf, stats.multivariate_normal.logpdf(r, cov=v) + restricted)


@question("loglik")
def _(case, fit):
    v, _, r = case.system
    close(fit.loglik(case.table).sum(), stats.multivariate_normal.logpdf(r, cov=v))


@question("scan")
def _(case, fit):
    found, (v, d, r) = fit.scan(case.table[["x"]], by="row"), case.system
    d = np.column_stack([d, case.table["x"]])
    solved = np.linalg.solve(v, d)
    close(found["estimate"], np.linalg.solve(solved.T @ d, solved.T @ r)[-1])


@question("influence")
def _(case, fit):
    (v, d, r), kept = case.system, (case.table["id"] != 0).to_numpy()
    solved = np.linalg.solve(v[kept][:, kept], d[kept])
    move = np.linalg.solve(solved.T @ d[kept], solved.T @ r[kept])
    found, own = fit.influence().loc[0], case.table[~kept]
    close(found["cook"], move @ np.linalg.solve(case.model_covariance, move) / 3)
    close(found["press"], ((own["y"] - case.mean(own, case.beta + move)) ** 2).sum(), rtol=1e-3)


@question("influence: refit")
def _(case, fit):
    table = case.table[case.table["id"] < 40]
    small = case.refit(table)
    move = case.refit(table[table["id"] != 0]).params - small.params
    found = small.influence(refit=True, threads=1).loc[0]
    close(
        found["cook"], move @ np.linalg.solve(small.cov_params(vcov="model"), move) / 3, rtol=1e-3
    )
    assert np.isnan(found["likelihood_distance"]) == np.isnan(small.llf)
    assert np.isnan(found["cook_theta"]) == (fit.method == "gee")


@question("simulate")
def _(case, fit):
    noise = by_row(case, fit.simulate(seed=1)) - case.mean(case.table)
    white = np.linalg.solve(np.linalg.cholesky(case.system[0]), noise)
    assert stats.kstest(white, "norm").pvalue > 0.01


@question("bootstrap")
def _(case, fit):
    found = lc.bootstrap(fit, 2, seed=1, threads=1)
    close(found.estimates, [*fit.params, *fit.theta])
    subjects = np.unique(case.table["id"])
    rng = np.random.default_rng(np.random.default_rng(1).integers(2**63))
    drawn = subjects[rng.integers(0, len(subjects), len(subjects))]
    rows = (case.table[case.table["id"] == each].assign(id=j) for j, each in enumerate(drawn))
    again = case.refit(pd.concat(rows))
    close(found.draws.iloc[0], [*again.params, *again.theta])


@question("bootstrap: parametric")
def _(case, fit):
    found = lc.bootstrap(fit, 40, kind="parametric", seed=1, threads=1).summary()
    close(found["se"][:3], np.sqrt(np.diag(case.model_covariance)), rtol=0.35)


@question("fit_many")
def _(case, fit):
    table = case.table.assign(**dict.fromkeys("abcde", case.table["y"]))
    for data, names in ((table, list("abcde")), ([table], None)):
        found = lc.fit_many(case.formula, data, responses=names, threads=1, **case.arguments)
        last = found[found["fit"] == found["fit"].iloc[-1]]
        close(last["estimate"], [*fit.params, *fit.theta])
        close(last["se"][:3], fit.bse)
        close(last["llf"], fit.llf)


@question("compare")
def _(case, fit):
    other, name = case.refit(case.table, cov="independent"), "qic" if fit.method == "gee" else "aic"
    found = lc.compare(one=fit, other=other)[name]
    assert found.is_monotonic_increasing
    close(found[["one", "other"]], [getattr(fit, name), getattr(other, name)], rtol=1e-4)


@question("lr_test")
def _(case, fit):
    small, large = (
        case.refit(case.table, cov=cov, method=fit.method.replace("reml", "ml"))
        for cov in ("independent", "ar(1)")
    )
    close(lc.lr_test(small, large).statistic, 2 * (large.llf - small.llf))


@question("score_test")
def _(case, fit):
    assert lc.score_test(case.refit(case.table, cov="independent"), fit).p < 1e-6


@question("random_intercept_test")
def _(case, fit):
    assert lc.random_intercept_test(fit).p < 0.01


@question("summary", "to_dict", "family", "link", "method", "cov", "cov_type", "endog_names")
@question("nobs", "n_subjects", "df_model", "df_resid")
def _(case, fit):
    text, record = str(fit.summary()), json.loads(json.dumps(fit.to_dict()))
    assert ("AIC" in text) == np.isfinite(fit.llf) and ("QIC" in text) == (fit.method == "gee")
    assert (fit.family, fit.link, fit.cov, fit.endog_names) == (
        case.family,
        case.link,
        case.cov,
        "y",
    )
    assert record.get("family", "normal") == case.family and record["bse"] == fit.bse.to_dict()
    assert fit.cov_type.startswith("model") == (case.covariance is case.model_covariance)
    assert (fit.nobs, fit.n_subjects) == (len(case.table), case.table["id"].nunique())
    assert fit.df_resid == fit.nobs - 3 and fit.df_model in (2, 3)


@question("save")
def _(case, fit):
    fit.save("fit.longcov")
    again = lc.load("fit.longcov")
    assert str(again.summary()) == str(fit.summary()) and again.to_dict() == fit.to_dict()
    close(*(each.predict(NEW, interval="confidence") for each in (again, fit)), rtol=1e-9)


@question("plot.profiles")
def _(case, fit):
    drawn = heights(draw(lc.plot.profiles, fit, by=None))
    means = case.table.assign(mean=case.mean(case.table)).groupby("t")[["y", "mean"]].mean()
    close(drawn[-2:], means.T)


@question("plot.curve")
def _(case, fit):
    ends = case.mean(pd.DataFrame({"g": ["b", "b"], "t": [1, 6]}))
    drawn = heights(draw(lc.plot.curve, fit, by="g"))
    assert any(np.allclose(each[[0, -1]], ends) for each in drawn if len(each))


@question("plot.marginal_means")
def _(case, fit):
    ax = draw(lc.plot.marginal_means, fit, "g", at={"t": 4}, scale="response")
    close(np.array(heights(ax)[0], float), case.mean(AT_4))


@question("plot.diagnostics")
def _(case, fit):
    points = draw(lc.plot.diagnostics, fit).child_axes[0].lines[0].get_xydata()
    close(np.sort(points.T), np.sort([case.mean(case.table), fit.residuals("whitened")]))


@question("plot.variances")
def _(case, fit):
    ax = draw(lc.plot.variances, fit)
    assert says(ax, "Pearson residuals") == ("simulate" in case.refused)
    if not case.dense.random:
        scales = np.diag(fit.covariance())
        sample = by_row(case, fit.resid_pearson).groupby(case.table["t"]).var() * scales
        close(heights(ax)[:2], [sample, scales])


@question(
    *(
        f"plot.{x}"
        for x in ["correlations", "lag_correlations", "prism", "regressogram", "variogram"]
    )
)
def _(case, fit):
    """They see the rows as `variances` does."""
    for name in ("correlations", "lag_correlations", "prism", "regressogram", "variogram"):
        assert draw(getattr(lc.plot, name), fit).figure.findobj(lambda x: hasattr(x, "get_xydata"))


@question("plot.likelihood_profile")
def _(case, fit):
    assert says(draw(lc.plot.likelihood_profile, fit, "sigma2"), f"{fit.theta['sigma2']:.3g}")


def first_name(check):
    return next(name for name, each in QUESTIONS.items() if each is check)


@pytest.mark.parametrize("name", [x for x, check in QUESTIONS.items() if x == first_name(check)])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:With 40 subjects", "ignore:A scan's errors are the model's")
def test_it_is_right_or_refused(model, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = MODELS[model]
    if name not in case.refused:
        QUESTIONS[name](case, case.fit)
    else:
        with pytest.raises(lc.ModelError):
            QUESTIONS[name](case, case.fit)


@pytest.mark.parametrize("name", ["whiten", "correlation", "autoregression"])
def test_what_shares_a_check_is_refused_by_itself_too(name):
    fit = MODELS["effects"].fit
    with pytest.raises(lc.ModelError, match="no one covariance matrix"):
        getattr(fit, name)(*[fit.resid] * (name == "whiten"))


def test_every_public_question_is_asked():
    def taking_a_fit(module, prefix):
        functions = ((x, getattr(module, x)) for x in module.__all__)
        return {
            prefix + name
            for name, each in functions
            if inspect.isfunction(each)
            and any("Fit" in str(x.annotation) for x in inspect.signature(each).parameters.values())
        }

    public = {name for name in dir(lc.Fit) if not name.startswith("_")}
    assert (
        public | taking_a_fit(lc, "") | taking_a_fit(lc.plot, "plot.")
    ) - QUESTIONS.keys() == set()
