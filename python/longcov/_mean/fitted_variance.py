"""A variance that depends on the fitted mean, found as nlme finds it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from longcov._covariance.structure import Structure
from longcov._data.panel import Panel
from longcov._data.readers import FITTED
from longcov._errors import ModelError
from longcov._links import IDENTITY, Link
from longcov._mean.model import MeanModel, Part, Point


@dataclass(frozen=True)
class FittedVariance(Part):
    """Freezes the fitted values. The loop ends at a fixed point, and not at a joint maximum."""

    #: The model's own, on whose far side the variance reads the mean.
    link: Link = IDENTITY

    survives_failure = True
    least_rate = 1.0  # Its likelihood is that of the point, which a further step does not improve.
    note = (
        "The variance depends on the fitted mean, so the likelihood is at a fixed point and not at "
        "a joint maximum. Likelihood-ratio tests and criteria are approximate."
    )

    def start(self, model: MeanModel) -> MeanModel:
        model.rows.require_one_response("A variance of the fitted mean")
        return super().start(replace(model, parts=(*model.parts[:-1], FittedVariance(model.link))))

    def linearised(self, panel: Panel, at: Point) -> Panel:
        return replace(panel, sites=panel.sites.at_mean(self.link.inverse(at.predictor(panel))))

    def size(self, model: MeanModel) -> float:
        return float(np.abs(model.predictor).max())


def parts_of(structure: Structure) -> tuple[Part, ...]:
    """Return the parts that a structure adds to its model."""
    return (FittedVariance(),) if FITTED in structure.columns else ()


def require_linear(structure: Structure, purpose: str) -> None:
    """Refuse a structure that makes its model more than one linear problem."""
    if parts_of(structure):
        raise ModelError(
            f"{purpose} takes no variance of the fitted mean, which is fitted as a fixed point.",
            "Add a fit's fitted values to the table, and name that column in of=.",
        )
