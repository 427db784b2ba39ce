"""Choose the degrees of a joint mean and covariance regression."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcov._covariance.regression import CholeskyRegression
from longcov._data.formula.parse import quoted, read_formula
from longcov._data.prepare import prepare
from longcov._data.roles import Roles
from longcov._data.table import as_frame
from longcov._errors import ConvergenceWarning, ModelError, check_choice, first_few, warn
from longcov._estimation.estimate import Estimate
from longcov._estimation.maximise import maximise
from longcov._likelihood.problem import Options, pose
from longcov._options import whole_number
from longcov._process import progress
from longcov._report import Report, Summarised
from longcov._results.fit import Fit

_PARTS = ("mean", "innovation", "lag")
_LARGEST = (10, 6, 6)


@dataclass(frozen=True, eq=False, repr=False)
class DegreeSelection(Summarised):
    """The outcome of `select_degrees`.

    Attributes
    ----------
    degrees : tuple of int
        Those chosen for the mean, the innovation and the lag, in jmcm's order. The first is 0 if
        the formula had its own terms in time.
    fit : Fit
        The fit at those degrees, by ML.
    table : pandas.DataFrame
        A row for each triple that was fitted, best first: ``parameters, llf, aic, bic, converged``.
    criterion : str
        What chose the degrees.
    """

    __module__ = "longcov"

    degrees: tuple[int, ...]
    fit: Fit
    table: pd.DataFrame
    criterion: str

    def summary(self) -> Report:
        """Show the choice and its nearest rivals."""
        chosen = ", ".join(map("{} {}".format, _PARTS, self.degrees))
        facts = {"Degrees": chosen, "Criterion": self.criterion, "Fits": str(len(self.table))}
        return Report("Degrees of a Cholesky regression", facts, {"Best first": self.table.head(8)})


def select_degrees(
    formula: str,
    data: Any,
    *,
    subject: Hashable,
    time: Hashable,
    criterion: str = "bic",
    max_degrees: tuple[int, int, int] | None = None,
    group: Hashable | None = None,
    weights: Hashable | None = None,
    threads: int | None = None,
) -> DegreeSelection:
    """Choose the polynomials in time of a `CholeskyRegression`, and of its mean, by ML.

    Each degree is searched with the other two at their largest, and then again beside the best so
    far, until none moves.

    Parameters
    ----------
    formula : str
        As for `fit`. If it does not use the time, a polynomial in time is added to it, and its
        degree is chosen too. Otherwise the mean stays as it is written.
    data, subject, time, group, weights, threads
        As for `fit`.
    criterion : {"bic", "aic"}, default "bic"
        Both count every parameter. BIC's penalty is the logarithm of the number of subjects.
    max_degrees : three ints, optional
        For the mean, the innovation and the lag. By default 10, 6 and 6, or what the visits allow.

    Returns
    -------
    DegreeSelection

    References
    ----------
    Pan and MacKenzie (2003). On modelling mean-covariance structures in longitudinal studies.
    """
    check_choice("criterion", criterion, ("bic", "aic"))
    frame = as_frame(data)
    panel = prepare(formula, frame, Roles(subject, time, group, weights))
    panel.axis.require_numbers("select_degrees")
    visits = len(np.unique(panel.time))
    if max_degrees is None:
        most = np.minimum(_LARGEST, [visits - 1, visits - 1, max(visits - 2, 0)]).tolist()
    elif np.shape(max_degrees) != (3,):
        raise ModelError(
            "max_degrees needs three degrees: of the mean, the innovation and the lag."
        )
    else:
        most = [whole_number("Each of max_degrees", each, 0) for each in max_degrees]
    most[0] *= time not in panel.covariates
    read, fits = read_formula(formula), dict[tuple[int, ...], Estimate]()

    def score(degrees: tuple[int, ...]) -> float:
        if degrees not in fits:
            mean, innovation = (f"poly({quoted(str(time))}, {d})" for d in degrees[:2])
            mean = read.plus(mean) if degrees[0] else formula
            innovation = f"1 + {innovation}" if degrees[1] else "1"
            options = Options.checked(
                CholeskyRegression(degrees[2], innovation), "ml", threads=threads
            )
            roles = Roles(subject, time, group, weights, covariates=options.structure.columns)
            fits[degrees] = maximise(pose(prepare(mean, frame, roles), options))
        return getattr(fits[degrees], criterion) if fits[degrees].converged else np.inf

    def best(part: int, others: tuple[int, ...]) -> tuple[int, ...]:
        line = [(*others[:part], d, *others[part + 1 :]) for d in range(most[part] + 1)]
        return min(progress(line, len(line), _PARTS[part].title()), key=score)

    chosen, before = tuple(best(part, tuple(most))[part] for part in range(3)), None
    while chosen != before:
        before = chosen = min([chosen, *fits], key=score)
        for part in range(3):
            chosen = min(chosen, best(part, chosen), key=score)
    if not fits[chosen].converged:
        raise ModelError(f"No fit converged. {fits[chosen].optimization.message}")
    if failed := [degrees for degrees, each in fits.items() if not each.converged]:
        warn(f"Left out, since they did not converge: {first_few(failed)}.", ConvergenceWarning)
    ranked = sorted(fits, key=score)
    rows = [(x.size, x.llf, x.aic, x.bic, x.converged) for x in map(fits.__getitem__, ranked)]
    index = pd.MultiIndex.from_tuples(ranked, names=_PARTS)
    table = pd.DataFrame(rows, index, ["parameters", "llf", "aic", "bic", "converged"])
    return DegreeSelection(chosen, Fit(fits[chosen]), table, criterion)
