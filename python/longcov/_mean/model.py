"""A model as the linear problem that stands for it near one point.

With η = offset + X β + Z u and μ = g⁻¹(η), the *working* rows have

    X = ∂η/∂β,    y = X β + Z u + (observed − μ) / μ′,    weights = w μ′² / v(μ),

where μ′ = dμ/dη. That is A^−½ (y − μ + D β) = A^−½ D β + e, with the factor μ′ of D moved into the
weights. So all else in a fit works on an ordinary `Panel`, whose mean is on the link's scale.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from longcov._caching import cached_property
from longcov._data.basis import Basis, orthogonalise
from longcov._data.panel import Panel
from longcov._errors import ModelError
from longcov._links import IDENTITY, Link
from longcov._process import expect_temporaries, serial_blas
from longcov._types import Floats

_MOST_HALVINGS = 30
# About what a round holds beside the design.
_BYTES_A_ROW = 200


class Point(NamedTuple):
    """Coefficients, and what the predicted random effects add to each row's η."""

    beta: Floats
    shared: Any = 0.0

    def towards(self, goal: Point, share: float) -> Point:
        if share == 1:
            return goal
        return Point(*((1 - share) * a + share * b for a, b in zip(self, goal, strict=True)))

    def predictor(self, panel: Panel) -> Floats:
        """Return η at a panel's rows."""
        eta = panel.x @ self.beta
        eta += self.shared
        return eta if panel.offset is None else eta + panel.offset


class OutsideError(ModelError):
    """The model is not defined at a point, so a step towards it must be shorter."""


class Part:
    """One way in which a model departs from a linear one. The defaults change nothing."""

    #: What a summary's title calls the model, and what the summary's reader should know.
    title: str = ""
    note: str = ""
    #: Why the model is not "linear" in its coefficients on the response's scale, has no
    #: "likelihood" of the data, or has no "distribution" to draw from: see `MeanModel.require`.
    lacks: Mapping[str, str] = {}
    #: Whether coefficients have standard errors even where the loop failed.
    survives_failure: bool = False
    #: An estimate is a step beyond its point, and so nearer the end if changes fall fast. The loop
    #: may count on that, down to this rate.
    least_rate: float = 0.01
    link: Link = IDENTITY
    #: The fields that are reported with the covariance's parameters, and that the loop holds.
    constants: tuple[str, ...] = ()

    def read(self, rows: Panel) -> Panel:
        """Check a table's rows, and return them with one response."""
        return rows

    def start(self, model: MeanModel) -> MeanModel:
        """Find a first point. Earlier parts have done so already."""
        if len(model.at.beta):
            return model
        rows = model.rows
        basis = orthogonalise(rows.x, rows.y, rows.response_names)
        return replace(model, at=Point(basis.inverse @ basis.least_squares[:, 0]), span=basis)

    def linearised(self, panel: Panel, at: Point) -> Panel:
        """Return the working rows of those that earlier parts gave, or raise `OutsideError`."""
        return panel

    def tangent(self, x: Floats, offset: Floats, beta: Floats) -> tuple[Floats, Floats]:
        """Return the working design and offset of any rows, given those that the table has."""
        return x, offset

    def size(self, model: MeanModel) -> float:
        """Return the size against which a change in η is judged."""
        panel = model.working
        residuals = panel.y[:, 0] - panel.x @ model.at.beta
        # The second term keeps the loop's tolerance above the rounding error of a large mean.
        return float(np.sqrt(np.mean(residuals**2)) + 1e-5 * np.abs(model.predictor).max())

    def overshoots(self, before: MeanModel, after: MeanModel, whiten: Callable[..., Any]) -> bool:
        """Whether a step went too far. `whiten` has the covariance of the working rows `before`."""
        return False

    def fault(self, model: MeanModel) -> str:
        """Say why the point at which the loop ended is no estimate, if it can tell."""
        return ""

    def unsettled(self, model: MeanModel) -> str:
        """Say that the loop did not end. The first part is asked."""
        return "The fitted values did not settle from one round to the next."

    def resumed(self, beta: Floats) -> Part:
        """Return it for rows that are much like those which gave these coefficients."""
        return self


@dataclass(frozen=True, eq=False)
class MeanModel:
    """The user's rows, the parts that apply to them in order, and the point reached."""

    parts: tuple[Part, ...] = ()
    #: A linear model has none, since its problem's panel is all that there is.
    rows: Panel = None  # type: ignore[assignment]
    at: Point = Point(np.empty(0))  # noqa: RUF009
    #: The basis of the rows' own design, once it is known.
    span: Basis | None = None
    #: Why it has no estimate, if that was plain at the start.
    failure: str = ""

    @classmethod
    def started(cls, parts: tuple[Part, ...], rows: Panel) -> MeanModel:
        """Return the model at its first point."""
        expect_temporaries(rows.x.nbytes + _BYTES_A_ROW * rows.n_rows)
        model = cls(parts).on(rows)
        with model.serial():
            for j in range(len(parts)):
                # A part starts without those after it, which may need its point.
                model = parts[j].start(replace(model, parts=(*model.parts[:j], parts[j])))
        return model

    def serial(self) -> contextlib.AbstractContextManager[Any]:
        """Keep BLAS's threads asleep, since even a round's dot products would wake them."""
        return serial_blas(self.rows.n_rows, max(self.rows.x.shape[1], 5))

    def on(self, rows: Panel) -> MeanModel:
        """Return it for the rows of a table, with no random effects."""
        for each in self.parts:
            rows = each.read(rows)
        return MeanModel(self.parts, rows, Point(self.at.beta), failure=self.failure)

    @property
    def is_linear(self) -> bool:
        """Whether one linear problem is the whole model, so that the core can refit it alone."""
        return not self.parts

    @property
    def link(self) -> Link:
        return next((each.link for each in self.parts if each.link != IDENTITY), IDENTITY)

    @property
    def note(self) -> str:
        return " ".join(filter(None, (each.note for each in self.parts)))

    @property
    def constants(self) -> dict[str, float]:
        return {name: getattr(each, name) for each in self.parts for name in each.constants}

    def has(self, need: str) -> bool:
        return not any(need in each.lacks for each in self.parts)

    def require(self, need: str, purpose: str, remedy: str = "") -> None:
        """Refuse a purpose for which the model lacks something: see `Part.lacks`."""
        for each in self.parts:
            if need in each.lacks:
                raise ModelError(f"{purpose} is not available: {each.lacks[need]}.", remedy)

    def moved(self, at: Point) -> MeanModel:
        return replace(self, at=at, span=vars(self).get("basis", self.span))

    def towards(
        self, goal: Point, share: float, overshoots: Callable[[MeanModel, MeanModel], bool]
    ) -> tuple[MeanModel, float] | None:
        """Go a share of the way to `goal`, halved while it overshoots; None if no step will do."""
        for _ in range(_MOST_HALVINGS):
            trial = self.moved(self.at.towards(goal, share))
            with contextlib.suppress(OutsideError):
                if trial.working and not overshoots(self, trial):
                    return trial, share
            share /= 2
        return None

    @cached_property
    def working(self) -> Panel:
        panel = self.rows
        for each in self.parts:
            panel = each.linearised(panel, self.at)
        return panel

    @cached_property
    def predictor(self) -> Floats:
        """η, with the random effects."""
        return self.at.predictor(self.working)

    @cached_property
    def residuals(self) -> Floats:
        """Pearson's: (observed − μ) times the root of w / v(μ)."""
        panel = self.working
        return panel.weighted(panel.with_offset(panel.y) - self.predictor[:, None])[:, 0]

    @cached_property
    def size(self) -> float:
        return min(each.size(self) for each in self.parts)

    @cached_property
    def basis(self) -> Basis:
        """That of the working design, with the point in place of the least-squares fit."""
        x, own = self.working.x, self.span
        if own is None or x is not self.rows.x:
            own = orthogonalise(x, x[:, :0], [])
        return replace(own, least_squares=own.triangle @ self.at.beta[:, None])

    def tangent(self, x: Floats, offset: Floats, beta: Floats) -> tuple[Floats, Floats]:
        """Return D and c such that η = c + D β at `beta`, for rows as the table's design has."""
        for each in self.parts:
            x, offset = each.tangent(x, offset, beta)
        return x, offset


LINEAR = MeanModel()
