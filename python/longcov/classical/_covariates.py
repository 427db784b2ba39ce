"""Likelihood-ratio tests with covariates that change over time: Y = A ξ + X diag(γ) + error."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from longcov._covariance.unstructured import Unstructured
from longcov._covariance.visits import MAX_PARAMETERS
from longcov._data.basis import data_factor, independent_columns
from longcov._data.formula.guards import MAX_COLUMNS
from longcov._data.formula.parse import quoted
from longcov._data.readers import ModelMatrix
from longcov._errors import DataError, ModelError, check_choice, first_few, warn
from longcov._estimation.estimate import Estimate
from longcov._inference.multivariate import f_row
from longcov._types import Floats
from longcov.classical._complete import complete_subjects
from longcov.classical._regression import (
    Regression,
    balanced_panel,
    contrasts,
    failure,
    maximum,
    mean_row,
    subject_matrix,
)

# With fewer subjects per coefficient than this, a second start guards against a lower maximum.
_AMPLE = 10
# At these excesses, a test at the 5% level rejects about 7% and 11% of true hypotheses.
_TOO_SMALL, _FAR_TOO_SMALL = 0.1, 0.2


def covariate_tests(
    formula: str,
    data: Any,
    *,
    subject: Hashable,
    time: Hashable,
    covariate: str | Sequence[str],
    average: bool = False,
) -> pd.DataFrame:
    """Test groups and time by likelihood ratio, given covariates that change over time.

    Each visit has its own coefficients for the terms and its own slope on each covariate, and the
    covariance is unstructured. This is Patel's model, or seemingly unrelated regressions. Every
    parameter is refitted under each hypothesis, and means are compared with covariates at zero.

    Parameters
    ----------
    formula, data, subject, time
        As for `split_plot`, with at most 50 visits.
    covariate : str or list of str
        The columns that change over time.
    average : bool, default False
        By default, a term is tested at all visits jointly, and time in all groups jointly. If
        true, a term is tested on the mean over the visits, and time on the mean over the groups.

    Returns
    -------
    pandas.DataFrame
        Rows and ``attrs["note"]`` as from `split_plot`; then two rows for each covariate, such
        as "dose" (no slope at any visit) and "visit:dose" (the same slope at all). ``chi2`` is
        the likelihood-ratio statistic, on ``num_df``; ``F`` is their ratio, with infinite
        ``den_df``; ``llf`` is the maximum under the hypothesis. ``attrs`` has the full model's
        ``llf``, its ``coefficients`` by name and visit, and its ``covariance`` as nested lists.

    Examples
    --------
    >>> import longcov as lc
    >>> sheep = lc.datasets.load("renin")
    >>> table = lc.classical.covariate_tests(
    ...     "PRA ~ group", sheep, subject="subject", time="time", covariate="MAP"
    ... )
    >>> table["chi2"].head(3).round(2).to_dict()
    {'group': 4.89, 'time': 6.58, 'time:group': 1.16}
    """
    check_choice("average", average, (False, True))
    varying = ModelMatrix(_as_terms(covariate))
    complete = complete_subjects("covariate_tests", formula, data, subject, time, varying=varying)
    complete.panel.require_one_response("covariate_tests")
    model = _Model(Regression.of(complete))
    full, nulls = model.fit_all(model.hypotheses(average))
    return complete.table(
        {name: {} if null is None else _row(full, null) for name, null in nulls.items()},
        failure(full, *filter(None, nulls.values())),
        model.caution(),
        llf=float(full.llf),
        coefficients=model.coefficients(full),
        covariance=subject_matrix(full).tolist(),
    )


def _as_terms(covariate: Any) -> str:
    names = list(covariate) if isinstance(covariate, list | tuple) else [covariate]
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"covariate must name a column, or list several, not {covariate!r}.")
    return " + ".join(["1", *map(quoted, names)])


def _row(full: Estimate, null: Estimate) -> dict[str, float]:
    df = full.problem.basis.rank - null.problem.basis.rank
    if not df:
        return {}
    statistic = max(2 * (full.llf - null.llf), 0.0)
    return f_row(statistic / df, df, math.inf) | {"chi2": statistic, "llf": null.llf}


class _Model:
    """The design. Its coefficients run over the terms' basis, then the covariates, by visit."""

    def __init__(self, regression: Regression) -> None:
        panel, (n, t, _) = regression.data.panel, regression.data.shape
        self._regression, self._data = regression, regression.data
        (self._varying,) = panel.roles.covariates
        self._names = panel.sites.labels[self._varying][1:]
        z = panel.sites[self._varying][:, 1:].reshape(n, t, -1)
        self._width = regression.basis.rank + z.shape[2]
        self.size = self._width * t
        if self.size > MAX_COLUMNS:
            raise ModelError(
                f"covariate_tests would have {self.size} coefficients, {self._width} at each "
                f"visit; the limit is {MAX_COLUMNS}. Use fewer terms, covariates or visits."
            )
        if t * (t + 1) // 2 > MAX_PARAMETERS:
            raise DataError(f"covariate_tests takes at most 50 visits, and there are {t}.")
        self._refuse_aliased(z)
        self._require_maximum(z)
        columns = np.concatenate([np.repeat(regression.q[:, None], t, axis=1), z], axis=2)
        self._x = (columns[..., None] * np.eye(t)[:, None]).reshape(n * t, self.size)

    def caution(self) -> str:
        """Say if the subjects are too few for a chi-square, and warn if they are far too few."""
        n, t, _ = self._data.shape
        # Bartlett's correction would shrink the statistic by about this share.
        excess = (self._width + t / 2) / n
        note = (
            f"These are large-sample tests, and with {n} subjects p is too small. longcov.fit with "
            "Kenward-Roger's df suits a small sample."
        )
        if excess > _FAR_TOO_SMALL:
            warn(note)
        return note * (excess > _TOO_SMALL)

    def hypotheses(self, average: bool) -> dict[str, Floats]:
        """Return each hypothesis as independent rows over the coefficients."""
        regression, t = self._regression, len(self._data.visits)
        rank, unit, within = regression.basis.rank, np.eye(self._width), regression.within
        time, levels = next(iter(within)), mean_row(t) if average else np.eye(t)
        if not average:
            within[time] = np.eye(rank)
        found = {
            name: np.kron(each @ unit[:rank], levels) for name, each in regression.between.items()
        }
        found |= {name: np.kron(each @ unit[:rank], contrasts(t)) for name, each in within.items()}
        design = self._data.panel.readings[self._varying].design
        assert design is not None
        for term, _, at in design.coded[1:]:
            slopes = unit[rank - 1 :][at]
            found[term.name] = np.kron(slopes, levels)
            found[f"{time}:{term.name}"] = np.kron(slopes, contrasts(t))
        return found

    def fit_all(self, hypotheses: dict[str, Floats]) -> tuple[Estimate, dict[str, Estimate | None]]:
        """Fit the full model, then each hypothesis that is estimable."""
        nothing = np.empty((0, self.size))
        full = self._fit(nothing, [None])
        few = self._data.panel.n_subjects < _AMPLE * self.size
        nulls = {
            name: self._fit(rows, [full, None] if few else [full]) if len(rows) else None
            for name, rows in hypotheses.items()
        }
        if higher := [null for null in nulls.values() if null and null.llf > full.llf]:
            full = self._fit(nothing, higher)
        return full, nulls

    def _fit(self, zero: Floats, starts: Sequence[Estimate | None]) -> Estimate:
        """Maximise the likelihood where the rows `zero` of coefficients vanish."""
        # Only the coefficients concerned are mixed, since covariates have scales of their own.
        bound = (zero != 0).any(axis=0)
        free = np.linalg.qr(zero[:, bound].T, mode="complete")[0][:, len(zero) :]
        x = np.hstack([self._x[:, ~bound], self._x[:, bound] @ free])
        panel = balanced_panel(self._data, self._data.panel.y.reshape(self._data.shape), x)
        return maximum(self._data, panel, Unstructured(), starts)

    def coefficients(self, full: Estimate) -> dict[str, dict[str, float]]:
        """Return the full model's ξ and γ, by column and visit; NaN where aliased."""
        basis, labels = self._regression.basis, self._data.labels
        values = np.where(full.problem.basis.kept, full.beta[:, 0], np.nan).reshape(self._width, -1)
        xi = np.where(basis.kept[:, None], basis.inverse @ values[: basis.rank], np.nan)
        names = [*self._data.panel.column_names, *self._names]
        rows = np.vstack([xi, values[basis.rank :]]).tolist()
        return {
            name: dict(zip(labels, row, strict=True)) for name, row in zip(names, rows, strict=True)
        }

    def _refuse_aliased(self, z: Floats) -> None:
        """A covariate that is all zero at a visit is harmless: it has no slope there."""
        q = self._regression.q
        if len(q) <= self._width:
            raise self._data.too_few(self._width + z.shape[1], "Use fewer terms or covariates.")
        for label, values in zip(self._data.labels, z.swapaxes(0, 1), strict=True):
            kept = independent_columns(data_factor(q, values))[0][q.shape[1] :]
            if (aliased := ~kept & values.any(axis=0)).any():
                raise DataError(
                    f"At visit {label}, the covariate {first_few(np.array(self._names)[aliased])} "
                    "is constant, or follows from the other terms, so it has no slope there. "
                    "Leave out the covariate or the visit, or subtract the constant."
                )

    def _require_maximum(self, z: Floats) -> None:
        """Refuse data in which some slopes would leave the residuals collinear."""
        q, (n, t, _) = self._regression.q, z.shape
        columns = np.hstack([q, z.reshape(n, -1)])
        spanned = _rank(columns)
        if n < spanned + t:
            needed = (spanned if spanned < n else columns.shape[1]) + t
            raise self._data.too_few(needed, "Use fewer visits or covariates, or longcov.fit.")
        self._regression.checked_residuals(np.eye(t))
        if _rank(np.hstack([columns, self._data.panel.y.reshape(n, t)])) < spanned + t:
            raise DataError(
                f"The covariate {first_few(self._names)} gives away the response at some visit, as "
                "an earlier response would, so its slopes cannot be told from the covariance. To "
                "regress on earlier responses, use longcov.fit with cov=AD()."
            )


def _rank(matrix: Floats) -> int:
    """The rank, whatever the columns' units."""
    sizes = np.linalg.norm(matrix, axis=0)
    return int(np.linalg.matrix_rank(matrix[:, sizes > 0] / sizes[sizes > 0]))
