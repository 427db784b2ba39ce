"""Fits that are more than linear, each with dense algebra on the response's own scale.

To add a kind of model, give it an entry in `MODELS`, with the questions that it refuses.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

import longcov as lc
from dense import Dense
from families.tables import INVERSES, SLOPES, VARIANCES, table_of


def linear(rows, beta):
    return beta[0] + beta[1] * (rows["g"] == "b").to_numpy() + beta[2] * rows["t"].to_numpy()


def growth(rows, beta):
    return (beta[0] + beta[1] * (rows["g"] == "b").to_numpy()) * np.exp(
        beta[2] * rows["t"].to_numpy()
    )


@dataclass(eq=False)
class Case:
    family: str
    link: str
    cov: object
    options: dict
    refused: set = field(default_factory=set)
    formula: str = "y ~ g + t"
    #: η at some rows, for three coefficients.
    eta: Callable = linear

    @cached_property
    def table(self):
        return table_of(self.family, 1, 140).sort_values(["id", "t"])

    @property
    def arguments(self):
        own = {"cov": self.cov, "family": self.family, "link": self.link, **self.options}
        return {"subject": "id", "time": "t", **own}

    def refit(self, table, **changes):
        return lc.fit(self.formula, table, **self.arguments | changes)

    @cached_property
    def fit(self):
        return self.refit(self.table.sample(frac=1, random_state=0))

    @cached_property
    def beta(self):
        return self.fit.params.to_numpy()

    def inverse(self, eta):
        return INVERSES[self.link](eta)

    def mean(self, rows, beta=None):
        return self.inverse(self.eta(rows, self.beta if beta is None else beta))

    def slopes(self, function):
        """The derivatives in β of a function of it: (…, 3)."""
        steps = 1e-6 * np.eye(3)
        return (
            np.transpose([function(self.beta + h) - function(self.beta - h) for h in steps]) / 2e-6
        )

    @cached_property
    def dense(self):
        return Dense(self.cov, self.table, random=self.options.get("random"))

    @cached_property
    def effects(self):
        return (
            self.fit.random_effects["Intercept"][self.table["id"]].to_numpy()
            if self.dense.random
            else 0
        )

    @cached_property
    def system(self):
        """V, D and the residuals. With random effects, they are linearised at those."""
        table, theta, shared = self.table, self.fit.theta.to_dict(), self.effects
        eta = self.eta(table, self.beta) + shared
        mean, slope = self.inverse(eta), SLOPES[self.link](eta)
        root = np.sqrt(VARIANCES[self.family](mean, theta.get("k")))
        v = np.outer(root, root) * Dense(self.cov, table).whole(theta, table)
        together = np.equal.outer(*2 * [table["id"].to_numpy()])
        v += theta.get("random[Intercept]", 0) * together * np.outer(slope, slope)
        d = slope[:, None] * self.slopes(lambda beta: self.eta(table, beta))
        return v, d, table["y"].to_numpy() - mean + slope * shared

    @cached_property
    def solved(self):
        return np.linalg.solve(*self.system[:2])

    @cached_property
    def model_covariance(self):
        return np.linalg.inv(self.system[1].T @ self.solved)

    @cached_property
    def covariance(self):
        """Under the fit's own `vcov`."""
        if self.dense.random or (self.family == "normal" and self.options.get("method") != "gee"):
            return self.model_covariance
        ids = self.table["id"].to_numpy()
        scores = (ids == np.unique(ids)[:, None]) @ (self.solved * self.system[2][:, None])
        return self.model_covariance @ scores.T @ scores @ self.model_covariance

    def error(self, function):
        """The standard errors of a function of β, by the delta method."""
        slopes = np.atleast_2d(self.slopes(function))
        return np.sqrt(np.diag(slopes @ self.covariance @ slopes.T))


LIKELIHOODS = {
    "lr_test",
    "score_test",
    "random_intercept_test",
    "plot.likelihood_profile",
    "loglik",
}
LIKELIHOODS |= {"theta_table: profile"}
DRAWS = {"simulate", "bootstrap: parametric", "predict: prediction"}
EFFECTS = {"random_effects", "cluster_effects"}
MATRICES = {"covariance", "correlation", "autoregression", "solve", "whiten"}
WITH_FAMILY = LIKELIHOODS | DRAWS | {"scan", "cluster_effects"}
MARGINAL = WITH_FAMILY | EFFECTS | {"predict: history"}
BY_MOMENTS = {"coef_table: satterthwaite", "coef_table: kenward-roger"}

MODELS = {
    "binomial": Case("binomial", "logit", lc.AD(1), {}, MARGINAL | {"compare"}),
    "moments": Case("poisson", "log", lc.AR1(), {"method": "gee"}, MARGINAL | BY_MOMENTS),
    "negative binomial": Case(
        "negative-binomial", "identity", lc.AR1(), {}, MARGINAL | {"compare"}
    ),
    "effects": Case(
        "binomial",
        "probit",
        lc.Independent(),
        {"random": "1"},
        WITH_FAMILY | MATRICES | {"compare"},
    ),
    "normal by moments": Case(
        "normal",
        "identity",
        lc.AR1(),
        {"method": "gee"},
        LIKELIHOODS | EFFECTS | BY_MOMENTS,
    ),
    "curve": Case(
        "normal",
        "identity",
        lc.AR1(),
        {"parameters": {"top": "g", "rate": "1"}, "start": {"top": 4, "rate": 0.1}},
        EFFECTS | {"scan", "influence", "compare"},
        "y ~ top * exp(rate * t)",
        growth,
    ),
}
