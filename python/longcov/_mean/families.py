"""Families of responses: each has a variance function, a range and a quasi-likelihood."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from longcov._caching import cached_property
from longcov._data.formula.algebra import called
from longcov._data.formula.parse import Formula, read_formula
from longcov._data.panel import Panel
from longcov._data.table import refuse_rows
from longcov._errors import DataError, ModelError, option, warn
from longcov._links import IDENTITY, LOG, LOGIT, Link
from longcov._mean import separation
from longcov._mean.independent import independent_fit
from longcov._mean.model import MeanModel, OutsideError, Part, Point
from longcov._types import Flags, Floats

# Far out in a link's tail, a slope and a variance underflow. A weight of this size is as good as 0.
_TINY = 1e-150
_MARGIN = 1e-9
_OF_SUBJECTS = (
    "With random effects, the coefficients are a subject's and not the population's. They are by "
    "penalised quasi-likelihood, and so too small for binary data with few visits."
)


@dataclass(frozen=True)
class Family(Part):
    """A response whose variance is v(μ) over its weight, times the structure's."""

    link: Link = field()
    title: str = ""
    note: str = ""

    name: ClassVar[str]
    usual_link: ClassVar[Link] = LOG
    #: The ends of the mean's range, and that range in words.
    ends: ClassVar[tuple[float, float]] = (0.0, np.inf)
    expected: ClassVar[str] = "0 or more"
    lacks = {  # noqa: RUF012
        "linear": "this fit has a family or a link, and so is no linear model",
        "likelihood": "with a family, a fit has no likelihood of the data",
        "distribution": "a family gives the responses' means and covariances, but no distribution",
    }

    @property
    def fixed(self) -> dict[str, float]:
        """Those of its `constants` that the user fixed."""
        return {}

    def variance(self, mean: Floats) -> Floats:
        raise NotImplementedError

    def quasi(self, y: Floats, mean: Floats) -> Floats:
        """Each row's quasi-likelihood, whose derivative in the mean is (y − μ) / v(μ)."""
        raise NotImplementedError

    def first_mean(self, y: Floats, weights: Any) -> Floats:
        """Return means near the responses, and inside their range."""
        return (y + y.mean()) / 2

    def is_outside(self, y: Floats) -> Flags:
        return (y < self.ends[0]) | (y > self.ends[1])

    def read(self, rows: Panel) -> Panel:
        rows.require_one_response(option("family", self.name))
        _refuse(
            rows,
            self.is_outside(observed(rows)),
            f"A {self.name} response is {self.expected}, but {rows.response_names[0]!r} is not",
            "Correct those rows, or choose another " + option("family") + ".",
        )
        return rows

    def start(self, model: MeanModel) -> MeanModel:
        """Fit the mean with independent rows, which also shows any separation."""
        rows, y = model.rows, observed(model.rows)
        if not np.ptp(y) and (rows.offset is None or y[0] in self.ends):
            raise DataError(
                f"The response {rows.response_names[0]!r} is {y[0]:g} in every row, so it has no "
                "variance to model."
            )
        with np.errstate(all="ignore"):
            eta = self.link.apply(self.first_mean(y, prior_weights(rows)))
            if not (is_finite := np.isfinite(eta)).all():
                eta = np.where(is_finite, eta, self.link.apply(y.mean()))
        if not np.isfinite(eta).all():
            raise ModelError(
                f"The {self.link.name} link cannot reach the mean of {rows.response_names[0]!r}, "
                f"{y.mean():g}.",
                "Choose another " + option("link") + ".",
            )
        beta = model.at.beta if len(model.at.beta) else np.zeros(rows.x.shape[1])
        inner = replace(model, parts=model.parts[:-1], at=Point(beta))
        has_effects = "random" in rows.sites or "cluster_random" in rows.sites
        title = f"{self.name.capitalize()} model, {self.link.name} link,"
        own = replace(
            self, title=title, note=_OF_SUBJECTS * (has_effects and self.link != IDENTITY)
        )
        at = Point(beta, eta - inner.predictor)
        return own.fitted(replace(inner, parts=(*inner.parts, own), at=at), y)

    def fitted(self, model: MeanModel, y: Floats, tolerance: float = 0.2) -> MeanModel:
        """Return the model, of which this is the last part, at its fit with independent rows."""
        watch = partial(separation.in_step, y, self._limits)
        return independent_fit(model, self.total, watch, tolerance)

    def total(self, model: MeanModel) -> float:
        """The quasi-likelihood of independent rows."""
        each = self.quasi(observed(model.rows), self.link.inverse(model.predictor))
        return float(np.sum(prior_weights(model.rows) * each))

    def scale(self, dispersion: float) -> float:
        """What QIC divides by."""
        return dispersion

    def linearised(self, panel: Panel, at: Point) -> Panel:
        eta = at.predictor(panel)
        with np.errstate(all="ignore"):
            mean, slope = self.link.inverse(eta), np.maximum(self.link.slope(eta), _TINY)
            weights = slope**2 / np.maximum(self.variance(mean), _TINY) * prior_weights(panel)
            y = (observed(panel) - mean) / slope + eta
        (low, high), greatest = self.ends, mean.max()
        is_inside = (
            low + self._margins[0] * greatest <= mean.min() <= greatest <= high - self._margins[1]
        )
        if not (is_inside and np.isfinite(y @ weights) and weights.min() > 0):
            raise OutsideError(f"A {self.name} mean is {self.expected}, but a fitted one is not.")
        y = y if panel.offset is None else y - panel.offset
        return replace(panel, y=y[:, None], sites=panel.sites.updated({"weights": weights}))

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """The ends of the means that both the family and the link allow."""
        low, high = self.link.inverse(np.array([-np.inf, np.inf])).round(12).clip(*self.ends)
        return low, high

    @cached_property
    def _margins(self) -> list[float]:
        """How near each end a mean may come: weights are infinite at one that the link reaches."""
        return [_MARGIN * self.link.reaches(end) for end in self.ends]

    def size(self, model: MeanModel) -> float:
        # Past a link, η has no unit, and working residuals may be vast.
        return super().size(model) if self.link == IDENTITY else 1.0

    def overshoots(self, before: MeanModel, after: MeanModel, whiten: Callable[..., Any]) -> bool:
        """A step need not raise the quasi-likelihood, but it must not double the misfit."""
        if np.abs(after.predictor - before.predictor).max() < self.size(before) / 2:
            return False
        return not self.total(before) - self.total(after) < np.sum(before.residuals**2) / 2

    def fault(self, model: MeanModel) -> str:
        y = observed(model.rows)
        fault = separation.at_the_end(model, y, self._limits)
        if not fault and np.abs(y - self.link.inverse(model.predictor)).max() < 1e-7 * np.ptp(y):
            raise DataError(
                f"The response {model.rows.response_names[0]!r} follows exactly from the mean's "
                "terms, so it has no variance to model."
            )
        return fault


class Normal(Family):
    """Constant variance."""

    name, usual_link, ends, expected = "normal", IDENTITY, (-np.inf, np.inf), "finite"

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def quasi(self, y: Floats, mean: Floats) -> Floats:
        return -((y - mean) ** 2) / 2


class Linear(Normal):
    """With the identity link. It needs the loop only for moment estimates."""

    lacks = {"likelihood": "moment estimates maximise no likelihood"}  # noqa: RUF012

    def start(self, model: MeanModel) -> MeanModel:
        return Part.start(self, model)

    def linearised(self, panel: Panel, at: Point) -> Panel:
        return panel


class Binomial(Family):
    """0 or 1; or a share, with its trials as the weight."""

    name, usual_link, ends, expected = "binomial", LOGIT, (0.0, 1.0), "between 0 and 1"

    def variance(self, mean: Floats) -> Floats:
        return mean * np.maximum(1 - mean, 1e-16)

    def quasi(self, y: Floats, mean: Floats) -> Floats:
        return y * _log(mean) + (1 - y) * _log(1 - mean)

    def first_mean(self, y: Floats, weights: Any) -> Floats:
        return (weights * y + 0.5) / (weights + 1)

    def scale(self, dispersion: float) -> float:
        return 1.0

    def read(self, rows: Panel) -> Panel:
        if rows.y.shape[1] == 2 and counts_trials(read_formula(rows.formula)):
            return _as_shares(rows)
        return super().read(rows)

    def start(self, model: MeanModel) -> MeanModel:
        if model.rows.weights is None and (y := observed(model.rows)) @ (1 - y):
            warn(
                f"{model.rows.response_names[0]!r} is not always 0 or 1, and each row counts as "
                "one trial. Name the trials with " + option("weights") + ", or write the response "
                "as cbind(events, others)."
            )
        return super().start(model)


class Poisson(Family):
    """Counts, or anything else whose variance is in proportion to its mean."""

    name = "poisson"

    def variance(self, mean: Floats) -> Floats:
        return mean

    def quasi(self, y: Floats, mean: Floats) -> Floats:
        return y * _log(mean) - mean


class Gamma(Family):
    """Positive values with a constant coefficient of variation."""

    name, expected = "gamma", "above 0"

    def variance(self, mean: Floats) -> Floats:
        return mean**2

    def quasi(self, y: Floats, mean: Floats) -> Floats:
        return -y / np.maximum(mean, _TINY) - _log(mean)

    def is_outside(self, y: Floats) -> Flags:
        return y <= 0


def family_of(parts: tuple[Part, ...]) -> Family | None:
    return next((each for each in parts if isinstance(each, Family)), None)


def observed(rows: Panel) -> Floats:
    """Return the responses. Putting an offset back must not move one off 0 or 1."""
    if rows.offset is None:
        return rows.y[:, 0]
    y = rows.y[:, 0] + rows.offset
    return np.where(np.abs(y - 1) < 1e-15 * (1 + np.abs(rows.offset)), 1.0, y)


def counts_trials(formula: Formula) -> bool:
    """Whether the left side is ``cbind(events, others)``."""
    left = formula.trees[0]
    return isinstance(left, ast.Call) and called(left) == "cbind" and len(left.args) == 2


def _as_shares(rows: Panel) -> Panel:
    assert rows.responses is not None
    counts, (events, others) = rows.with_offset(rows.y), rows.responses.names
    trials = counts.sum(axis=1)
    _refuse(
        rows,
        (counts < 0).any(axis=1) | (trials <= 0),
        f"The counts {events!r} and {others!r} are negative, or both 0,",
        "The second is the trials less the events. Drop a row that has no trials.",
    )
    shares = (counts[:, 0] / trials - (0 if rows.offset is None else rows.offset))[:, None]
    sites = rows.sites.updated({"weights": trials * prior_weights(rows)})
    return replace(rows, y=shares, response_names=[events], sites=sites)


def _refuse(rows: Panel, bad: Flags, cause: str, remedy: str) -> None:
    if bad.any():
        refuse_rows(bad[np.argsort(rows.order)], rows.index, cause, remedy)


def prior_weights(rows: Panel) -> Any:
    return 1.0 if rows.weights is None else rows.weights


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, _TINY))
