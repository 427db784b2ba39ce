"""A mean that is a curve f(β). Near a point, it is the linear mean D β with the offset f − D β."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from longcov._data.formula.curves.design import CurveDesign
from longcov._data.formula.curves.tangent import TangentDesign
from longcov._data.panel import Panel
from longcov._errors import DataError, ModelError, first_few, option, warn
from longcov._mean.curve_start import first_coefficients, require_finite, without_aliased
from longcov._mean.model import MeanModel, OutsideError, Part, Point
from longcov._types import Floats

_REMEDY = "Try a simpler curve, an input that starts nearer 0, or another " + option("start") + "."
# A combination of the derivatives, each of length 1, that is shorter than this is nearly none.
_CONFOUNDED = 1e-2
# A step below this share of the residuals' size is left to the loop's own damping.
_HARMLESS = 1e-4
# Residuals below this share of the response are rounding error.
_EXACT = 1e-12
# A number beyond this has no square.
_VAST = 1e150


@dataclass(frozen=True, eq=False)
class NonlinearMean(Part):
    """Gauss and Newton's method. By ML, the loop ends at the joint maximum."""

    #: The user's starting values, by a parameter's or a coefficient's name.
    given: Mapping[str, float] = field(default_factory=dict)
    #: An earlier fit's coefficients, which need no improving.
    reached: Floats | None = None
    #: Known once it has started on some rows.
    design: CurveDesign = None  # type: ignore[assignment]

    title = "Nonlinear model"
    lacks = {"linear": "the mean is a curve, and so not linear in its coefficients"}  # noqa: RUF012

    def start(self, model: MeanModel) -> MeanModel:
        rows, design = model.rows, model.rows.design
        assert isinstance(design, CurveDesign)
        rows.require_one_response("A curve")
        beta = (
            first_coefficients(rows, design, self.given) if self.reached is None else self.reached
        )
        beta, kept = without_aliased(rows.x, design, beta)
        model = replace(model, parts=(replace(self, design=design),), at=Point(beta))
        try:
            is_lost = model.basis.rank < kept.sum()
        except OutsideError:
            require_finite(rows, design, beta)
            raise
        y = rows.y[:, 0]
        if not np.ptp(y) or np.abs(y - model.predictor).max() < _EXACT * np.abs(y).max():
            raise DataError(
                f"The response {rows.response_names[0]!r} is constant, or follows exactly from the "
                "curve, so it has no variance to model."
            )
        if design.program.differenced:
            _require_own_rows(model, design)
        if is_lost:
            raise ModelError(_least_known(model)[1] + " near the curve's start.", _REMEDY)
        return model

    def linearised(self, panel: Panel, at: Point) -> Panel:
        x, offset = self.design.tangent(panel.x, at.beta)
        if not np.abs(offset).max() < _VAST:
            raise OutsideError("The curve or its derivatives are not finite in some rows.")
        design, y = TangentDesign.of(self.design, at.beta), panel.y - offset[:, None]
        return replace(panel, x=x, y=y, offset=offset, design=design, column_names=design.names)

    def tangent(self, x: Floats, offset: Floats, beta: Floats) -> tuple[Floats, Floats]:
        slopes, offset = self.design.tangent(x, beta)
        is_lost = ~np.isfinite(offset)
        slopes[is_lost] = offset[is_lost] = np.nan
        if count := np.count_nonzero(is_lost & ~np.isnan(x).any(axis=1)):
            warn(
                f"The curve or a derivative is not finite in {count:,} of the rows, which are NaN."
            )
        return slopes, offset

    def overshoots(self, before: MeanModel, after: MeanModel, whiten: Callable[..., Any]) -> bool:
        if after.basis.rank < before.basis.rank:
            return True
        both = [before.rows.y[:, 0] + each.at.shared - each.predictor for each in (before, after)]
        if np.abs(both[1] - both[0]).max() < _HARMLESS * before.size:
            return False
        with np.errstate(all="ignore"):
            old, new = np.square(whiten(np.transpose(both))).sum(axis=0)
        return not new <= old

    def unsettled(self, model: MeanModel) -> str:
        least, cause = _least_known(model)
        if least < _CONFOUNDED:
            return f"The curve did not settle. {cause} where it ended. " + _REMEDY
        return (
            "The curve and the covariance did not settle, as may happen where the curve fits badly "
            "or has a corner. " + option("method", "ml") + " settles more often than REML."
        )

    def resumed(self, beta: Floats) -> Part:
        return replace(self, reached=beta)

    def size(self, model: MeanModel) -> float:
        # Gauss and Newton's steps shrink only in proportion, so the last digit would be dear.
        return 10 * super().size(model)


def curve_of(parts: tuple[Part, ...]) -> NonlinearMean | None:
    return next((each for each in parts if isinstance(each, NonlinearMean)), None)


def _require_own_rows(model: MeanModel, design: CurveDesign) -> None:
    """Differences move all the rows at once, and new rows come without the others."""
    some, whole = slice(1, 1 + 2 * model.rows.n_rows // 3, 2), model.predictor
    alone = design.value(model.rows.x[some], model.at.beta)
    if not np.allclose(alone, whole[some], 1e-6, 1e-6 * np.abs(whole).max()):
        texts = first_few(each.text for each in design.program.differenced)
        raise ModelError(
            f"In a curve, a function of a parameter may not read other rows, as {texts} does."
        )


def _least_known(model: MeanModel) -> tuple[float, str]:
    """Find the change in the coefficients that moves the curve least; say how much, and whose."""
    design = model.rows.design
    assert isinstance(design, CurveDesign)
    kept = without_aliased(model.rows.x, design, model.at.beta)[1]
    columns, lost = model.basis.triangle[:, kept], kept.sum() - model.basis.rank
    columns = columns / np.linalg.norm(columns, axis=0).clip(1e-300)
    _, sizes, changes = np.linalg.svd(np.vstack([columns, np.zeros((lost, kept.sum()))]))
    shares = np.linalg.norm(changes[-max(lost, 1) :], axis=0)
    names = np.array(design.coefficient_names)[kept][shares > 0.05 * shares.max()].tolist()
    if len(names) == 1:
        return sizes[-1], f"The data say nothing of {names[0]!r}"
    return sizes[-1], f"The data cannot tell {first_few(names, 8)} apart"
