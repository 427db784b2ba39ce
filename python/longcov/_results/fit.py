"""The result of a fit."""

from __future__ import annotations

import dataclasses
import math
import os
from typing import Any

import pandas as pd

from longcov._covariance.structure import Structure
from longcov._estimation.estimate import Optimization
from longcov._estimation.moments import qic
from longcov._mean.families import family_of
from longcov._report import Report
from longcov._results.conventions import Conventions
from longcov._results.notes import describe_data, notes

_SAVED = ("llf", "aic", "bic", "nobs", "n_subjects", "converged", "params", "theta", "bse")


class Fit(Conventions):
    """A fitted model, as `fit` and `Model.fit` return it. Start with `summary`."""

    __module__ = "longcov"

    @property
    def llf(self) -> float:
        """The log-likelihood, restricted under REML, with SAS's constants; NaN with a family."""
        return self._estimate.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion; smaller is better. Under REML it counts the covariance alone."""
        return self._estimate.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of subjects; of rows, if there is one subject."""
        return self._estimate.bic

    @property
    def qic(self) -> float:
        """Pan's criterion, for ``method="gee"`` and several units; else NaN. Smaller is better."""
        units = self._problem.counts.n_clusters or self.n_subjects
        if self.method != "gee" or not self.converged or units < 2:
            return math.nan
        return qic(self._estimate, self._sampling("normal", "CR0").covariance)

    @property
    def family(self) -> str:
        """The family of the responses, such as "normal" or "binomial"."""
        return getattr(family_of(self._problem.model.parts), "name", "normal")

    @property
    def link(self) -> str:
        """The link, on whose scale the coefficients are, such as "identity" or "logit"."""
        return self._problem.model.link.name

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._problem.n_rows

    @property
    def n_subjects(self) -> int:
        """The number of subjects with a row used."""
        return self._problem.n_subjects

    @property
    def method(self) -> str:
        """The likelihood or pseudo-likelihood that was maximised, "reml" or "ml"; or "gee"."""
        return self._problem.options.method

    @property
    def cov(self) -> Structure:
        """The covariance structure; of a list, the one that was used."""
        return self._problem.options.structure

    @property
    def parameter_names(self) -> list[str]:
        """The covariance's parameters that are not fixed."""
        family = family_of(self._problem.model.parts)
        own = [x for x in family.constants if x not in family.fixed] if family else []
        return self._problem.free_names + own

    @property
    def converged(self) -> bool:
        """Whether the gradient and the curvature show a maximum."""
        return self._estimate.converged

    @property
    def optimization(self) -> Optimization:
        """The optimiser's record."""
        return self._estimate.optimization

    def summary(self, ddf: str | None = None, vcov: str | None = None) -> Report:
        """Describe the fit: its data, its estimates, and anything that needs attention.

        Parameters
        ----------
        ddf, vcov : str
            As for `coef_table`.

        Returns
        -------
        Report
            Print it, or leave it as the last line of a notebook's cell.
        """
        record, (ddf, vcov) = self.optimization, self._sampling.choice(ddf, vcov)
        outcome = record.status if self.converged else f"NOT CONVERGED ({record.status})"
        effort = f", {record.iterations} iterations" if record.iterations else ""
        facts, model, method = (
            describe_data(self._problem),
            self._problem.model,
            self.method.upper(),
        )
        if model.has("likelihood"):
            facts["Likelihood"] = f"log {self.llf:.4f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}"
        elif self.method == "gee":
            facts["Criterion"], method = f"QIC {self.qic:.3f}", "moments (GEE)"
        else:
            method = f"pseudo-likelihood ({method})"
        facts["Optimiser"] = f"{outcome}: {record.method}{effort}"
        covariance = self.theta_table()
        errors = "" if vcov == "model" else f", {vcov} errors"
        tables = {
            f"Mean ({ddf.title()} df{errors}, 95% limits)": self.coef_table(ddf, vcov),
            "Covariance": covariance
            if any(covariance["note"])
            else covariance.drop(columns="note"),
        }
        kind = next((each.title for each in model.parts[::-1] if each.title), "Linear model")
        title = f"{kind} with correlated errors, by {method}"
        return Report(title, facts, tables, notes(self._estimate))

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain values that are valid JSON, with None for NaN.

        Returns
        -------
        dict
            With ``formula``, ``cov``, ``method``, ``llf``, ``aic``, ``bic``, ``nobs``,
            ``n_subjects``, ``converged``, ``n_dropped``, ``params``, ``bse``, ``theta``,
            ``optimization`` and ``notes``. With a family, or by moments, it also has ``family``,
            ``link`` and ``qic``. A curve has its ``parameters``.
        """
        record: dict[str, Any] = {
            "formula": (formula := self._problem.panel.formula),
            "cov": repr(self._problem.options.structure),
        }
        for name in ("method", "llf", "aic", "bic", "nobs", "n_subjects", "converged"):
            record[name] = getattr(self, name)
        if parameters := getattr(formula, "parameters", None):
            record |= {"formula": str(formula), "parameters": dict(parameters)}
        if family_of(self._problem.model.parts):
            record |= {"family": self.family, "link": self.link, "qic": self.qic}
        record["n_dropped"] = self._problem.counts.n_dropped
        return plain(
            record
            | {"params": self.params, "bse": self.bse, "theta": self.theta}
            | {
                "optimization": dataclasses.asdict(self.optimization),
                "notes": notes(self._estimate),
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `longcov.load` opens, in this and every later release.

        The file holds the subjects' data: every column that the model reads, for every row.

        Parameters
        ----------
        path : str or path
            By convention it ends in ``.longcov``. A file that is there is replaced, whole or not
            at all.
        """
        from longcov._storage.save import save  # Most programs never need zip files.

        save(self._estimate, plain({name: getattr(self, name) for name in _SAVED}), path)

    def __repr__(self) -> str:
        figure = f"{self.family}" if family_of(self._problem.model.parts) else f"llf {self.llf:.4f}"
        return f"<Fit of {self._problem}: {figure}, {self.optimization.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def plain(value: Any) -> Any:
    """Turn tables into dicts, and numbers that JSON lacks into None."""
    if isinstance(value, dict | pd.Series | pd.DataFrame):
        return {
            ":".join(key) if isinstance(key, tuple) else key: plain(each)
            for key, each in value.items()
        }
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
