"""A panel, an order and a prior: checked, laid out for the sampler, and described in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcov._bayes.blocks import Blocks, Subjects
from longcov._bayes.layout import Layout
from longcov._bayes.prior import CovariancePrior, MeanPrior, Prior
from longcov._bayes.propriety import spare_subjects
from longcov._covariance.antedependence import AD, orders_by_visit
from longcov._covariance.visits import (
    MAX_PARAMETERS,
    require_shared_visits,
    require_varying_response,
)
from longcov._data.basis import Basis, orthogonalise
from longcov._data.panel import Panel
from longcov._errors import DataError, ModelError, first_few
from longcov._results.notes import aliased_note, describe_rows, describe_times
from longcov._types import Floats

#: Above this R-hat the chains disagree. Short but sound runs often pass the stricter 1.01.
MOST_R_HAT = 1.05
# An inverse gamma has a variance only with more degrees of freedom than this.
_HEAVY_TAILED = 4


@dataclass(frozen=True, eq=False)
class GibbsProblem:
    """What the sampler needs, and what turns its draws into the user's terms.

    A draw holds the mean's coefficients along the prior's axes, then those of `layout`.
    """

    panel: Panel
    basis: Basis
    prior: Prior
    #: Every visit with the order asked for; and the visits that are modelled.
    declared: Layout
    layout: Layout
    mean_prior: MeanPrior
    covariance_prior: CovariancePrior
    subjects: Subjects
    blocks: Blocks
    #: The degrees of freedom of each innovation variance.
    spare: Floats

    @property
    def size(self) -> int:
        """The number of parameters in a draw."""
        return self.basis.rank + len(self.layout.pairs) + len(self.layout.visits)

    def split(self, draws: Floats) -> list[Floats]:
        """Cut the first axis into the mean's part, the autoregressive one and the variances."""
        return np.split(draws, [self.basis.rank, self.size - len(self.layout.visits)])

    def beta(self, along_axes: Floats) -> Floats:
        """Turn (rank, draws) into the user's coefficients that are not aliased."""
        inverse = self.basis.inverse[self.basis.kept]
        return inverse @ self.basis.least_squares + (inverse @ self.mean_prior.axes) @ along_axes


def pose(panel: Panel, order: int | Sequence[int] | None, prior: Prior) -> GibbsProblem:
    """Lay a panel out, or refuse it."""
    declared = layout = _declared_layout(panel, order)
    covariance_prior = CovariancePrior.of(prior, declared)
    basis = orthogonalise(panel.x, panel.y, panel.response_names)
    if not covariance_prior.rate.all():
        require_varying_response(panel)
    attended = np.bincount(panel.visit, minlength=len(declared.visits)) > 0
    if not (attended.all() or covariance_prior.is_proper):
        layout = declared.restricted_to(attended)
        covariance_prior = covariance_prior.carried(declared, layout)

    mean_prior = MeanPrior.of(prior, basis, panel.column_names)
    columns = basis.columns(panel.x, panel.y)
    if mean_prior.precision.any():
        columns[:, :-1] = columns[:, :-1] @ mean_prior.axes
    visit = np.searchsorted(layout.visits, panel.visit)
    subjects = Subjects(columns, panel.starts, visit, len(layout.visits))
    blocks = subjects.compressed()
    spare = spare_subjects(blocks, layout, mean_prior, covariance_prior)
    priors = (mean_prior, covariance_prior)
    return GibbsProblem(panel, basis, prior, declared, layout, *priors, subjects, blocks, spare)


def _declared_layout(panel: Panel, order: int | Sequence[int] | None) -> Layout:
    panel.require_one_response("gibbs")
    if len(panel.axis.names) > 1:
        raise ModelError("gibbs needs times on a line, but time lists several coordinates.")
    panel.axis.require_order()
    panel.refuse_repeats("Average true replicates, or use lc.fit with nugget=True.")
    require_shared_visits(
        panel, "gibbs", "Round the times to visits, or use lc.fit with CAR1(), SAD() or LEAR()."
    )
    labels = panel.axis.visits
    orders = orders_by_visit(len(labels) if order is None else AD(order).order, labels)
    if (size := sum(orders) + len(labels)) > MAX_PARAMETERS:
        raise DataError(
            f"This order on {len(labels)} visits has {size} parameters; the limit is "
            f"{MAX_PARAMETERS}, or 50 visits at full order. Give a lower order, such as order=1."
        )
    return Layout(labels, np.arange(len(labels)), np.array(orders))


def describe(problem: GibbsProblem) -> dict[str, str]:
    """The facts at the head of a posterior's report."""
    panel, orders = problem.panel, problem.declared.orders
    if (orders == problem.declared.visits).all():
        order = "full (unstructured)"
    elif (orders == problem.declared.visits.clip(max=orders.max())).all():
        order = str(orders.max())
    else:
        order = ", ".join(map(str, orders))
    return {
        "Formula": str(panel.formula),
        "Order": order,
        "Prior": "flat" if problem.prior == Prior() else repr(problem.prior),
        "Data": describe_rows(panel, panel.roles),
        **describe_times(panel.axis),
    }


def disagreement(r_hat: pd.Series) -> str:
    """Name the parameters on which the chains disagree, worst first, if there are any."""
    high = r_hat[r_hat > MOST_R_HAT].sort_values(ascending=False)
    if high.empty:
        return ""
    return (
        f"The chains disagree: R-hat is above {MOST_R_HAT} for {first_few(high.index)}, and "
        f"reaches {high.iloc[0]:.2f}. Do not rely on these draws. Ask for more draws and warmup, "
        "or use a lower order or a firmer prior."
    )


def notes(problem: GibbsProblem) -> list[str]:
    """Plain statements of everything out of the ordinary in the design."""
    labels, modelled = np.array(problem.layout.labels), problem.layout.visits
    found = [aliased_note(problem.panel, problem.basis)]
    if lost := ", ".join(np.delete(labels, modelled)):
        found.append(
            f"Nobody attended visit {lost}, so its parameters are unidentified and NaN. The visits "
            "that depend on it are regressed on earlier ones instead."
        )
    if unseen := ", ".join(labels[modelled[~problem.blocks.seen.any(axis=0)]]):
        found.append(f"Nobody attended visit {unseen}, so its parameters rest on the prior.")
    if heavy := ", ".join(labels[modelled[problem.spare <= _HEAVY_TAILED]]):
        found.append(
            f"So few subjects inform visit {heavy} that a posterior mean or sd may not exist. "
            "Rely on the intervals."
        )
    return [note for note in found if note]
