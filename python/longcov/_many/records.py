"""What `fit_many` keeps of each fit, and the one table that it makes of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longcov._errors import held_warnings
from longcov._estimation.estimate import criteria
from longcov._inference import theta
from longcov._inference.sampling import Samplings
from longcov._inference.satterthwaite import satterthwaite_df, variances
from longcov._inference.wald import T_COLUMNS, Question, coefficient_contrasts, t_columns, t_figures
from longcov._many.refits import FAULTS, Attempt, Refits
from longcov._types import Floats

# The places of a covariance parameter's estimate, standard error and limits among `T_COLUMNS`.
_OF_THETA = [0, 1, 5, 6]
_UNDETERMINED = "Some standard errors are NaN: they depend on a parameter that is not identified."


class Record(NamedTuple):
    """One fit's rows of the table."""

    #: Each row's part and term.
    labels: list[tuple[str | None, str | None]]
    rows: Floats
    #: llf, aic, bic and nobs.
    figures: Any
    converged: bool
    #: Why it failed; or else anything that its reader should know.
    message: str


@dataclass(frozen=True)
class Tabulator:
    """Turns estimates into records."""

    ddf: str
    vcov: str

    @property
    def takes_batches(self) -> bool:
        """Whether a batch's own arrays hold all that its tests need."""
        return self.vcov == "model" and not self.ddf.startswith("kenward-roger")

    def one(self, estimate: Attempt) -> Record:
        if isinstance(estimate, str):
            return Record([(None, None)], np.full((1, 7), np.nan), (np.nan,) * 4, False, estimate)
        problem = estimate.problem
        try:
            with held_warnings() as cautions:
                sampling = Samplings(estimate, warns=self.vcov != "model")(self.ddf, self.vcov)
                mean = t_columns(sampling, *coefficient_contrasts(problem.basis), Question())
        except FAULTS as error:
            return self.one(str(error))
        rest = np.full((len(theta.theta_names(problem)), 7), np.nan)
        rest[:, _OF_THETA] = theta.theta_columns(estimate, "wald", 0.95)
        figures = estimate.llf, estimate.aic, estimate.bic, problem.n_rows
        message = estimate.optimization.message
        if estimate.converged:
            cautions += [problem.unattended_note(), _UNDETERMINED * (not estimate.determines_mean)]
            message = " ".join(filter(None, cautions))
        return Record(
            _labels(problem), np.vstack([mean, rest]), figures, estimate.converged, message
        )

    def many(self, batch: Refits, afresh: Callable[[int], Attempt]) -> list[Record]:
        """Return the records of refits to other responses; `afresh` gives any one by itself."""
        is_plain, problem = batch.is_done & self.takes_batches, batch.refitter.first.problem
        if is_plain.any():
            try:
                rows, llf = self._rows(batch), batch.found["llf"]
            except FAULTS as error:
                return [self.one(str(error))] * len(is_plain)
            own = criteria(problem, llf, len(problem.free))
            figures = np.transpose([llf, *own[1:], batch.found["rows"]])
        labels, caution = _labels(problem), problem.unattended_note()
        return [
            Record(labels, rows[j], figures[j], True, caution) if plain else self.one(afresh(j))
            for j, plain in enumerate(is_plain.tolist())
        ]

    def _rows(self, batch: Refits) -> Floats:
        first, found = batch.refitter.first, batch.found
        contrasts, kept = coefficient_contrasts(first.problem.basis)
        contrasts, size = contrasts[kept], len(kept)
        variance = variances(contrasts, found["covariance"])
        if self.ddf == "satterthwaite":
            df = satterthwaite_df(variance, variances(contrasts, found["derivatives"]))
        else:
            df = np.broadcast_to(
                Samplings(first)(self.ddf, self.vcov).df(contrasts), variance.shape
            )
        rows = np.full((len(variance), size + len(first.stored), 7), np.nan)
        rows[:, np.flatnonzero(kept)] = t_figures(
            found["gamma"] @ contrasts.T, np.sqrt(variance), df, Question()
        )
        held, z = np.ones(batch.stored.shape, dtype=bool), theta.normal_quantile(0.95)
        held[:, first.problem.free] = found["resting"]
        rows[:, size:, _OF_THETA] = theta.wald_columns(
            first.problem, batch.stored, batch.stored_root, held, z
        )
        return rows


def _labels(problem: Any) -> list[tuple[str | None, str | None]]:
    mean = [("mean", name) for name in problem.panel.coefficient_names]
    return [*mean, *(("covariance", name) for name in theta.theta_names(problem))]


def tidy(labels: list[Any], records: list[Record]) -> pd.DataFrame:
    """Return a row for each fit and parameter."""
    names, rows, figures, converged, messages = zip(*records, strict=True)
    fit = np.repeat(np.arange(len(records)), list(map(len, names)))
    parts, terms = zip(*(each for own in names for each in own), strict=True)
    table = {"fit": pd.Index(labels, tupleize_cols=False)[fit], "part": parts, "term": terms}
    table |= dict(zip(T_COLUMNS, np.concatenate(rows).T, strict=True))
    table |= dict(zip(["llf", "aic", "bic", "nobs"], np.array(figures)[fit].T, strict=True))
    table |= {"converged": np.array(converged)[fit], "message": pd.Index(messages)[fit]}
    return pd.DataFrame(table).astype({"nobs": pd.Int64Dtype()})
