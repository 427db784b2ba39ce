"""Free coordinates, all of order 1, for the parameters that are not held."""

from __future__ import annotations

import itertools
from functools import lru_cache, partial
from typing import Any

import numpy as np

from longcov._caching import cached_property
from longcov._covariance.domains import Domain, Positive, by_domain
from longcov._covariance.parameters import JointTransform
from longcov._covariance.tracing import Traced
from longcov._likelihood.problem import Problem
from longcov._likelihood.recording import Template, compile_formula
from longcov._types import Flags, Floats, Ints

_MOST_TEMPLATES, _MOST_IN_TEMPLATE = 128, 250
_TEMPLATES: dict[Any, Template] = {}


class Parameterisation:
    """The map from a *point* of free coordinates to stored values.

    Each coordinate goes through its domain to an inner variable. That is the stored value itself,
    or an argument of a joint transform. Variances are then multiplied by a `scale`, so that a
    search can profile that out.

    If it is `one_to_one`, as a sampler needs, no coordinate reaches a boundary.
    """

    def __init__(self, problem: Problem, one_to_one: bool = False) -> None:
        covariance = problem.covariance
        parameters, self.free, self.held = covariance.parameters, problem.free, problem.held
        is_held = self.held == self.held
        holds = len(self.free) < len(parameters)
        self.transforms = [
            (at, (one_to_one and transform.onto) or transform)
            for at, each in covariance.transforms
            if (transform := _given(each, self.held[at]) if holds else each)
        ]
        domains = [parameter.domain for parameter in parameters]
        is_variance = [parameter.is_variance for parameter in parameters]
        self._multiplied, self._shifted = _scaled_as(tuple(domains), tuple(is_variance))
        typical = [parameter.typical for parameter in parameters]
        for at, transform in self.transforms:
            domains[at] = transform.domains
            typical[at] = [not each.is_log for each in transform.domains]
        self._typical = np.array(typical, dtype=float)
        free = [domains[j] for j in self.free.tolist()]
        #: The domain of each coordinate.
        self.domains = tuple(each.link() for each in free) if one_to_one else tuple(free)
        #: `edges` are those of each coordinate's range, (coordinates, 2), or NaN.
        self._by_domain, self.lower, self.upper, self.edges = _ranges(self.domains)

        #: The data's own starting values, as stored.
        self.start = np.array([parameter.start for parameter in parameters])
        if covariance.has_responses:
            first = np.exp(self.start[0]) if parameters[0].domain.is_log else self.start[0]
            self.start = self._scaled(self.start, 1 / first)
        #: Whether the scale may be profiled out: not if a variance or covariance is held, but at 0.
        self.scale_is_free = is_variance[0] or covariance.has_responses
        if holds:
            self.start[is_held] = self.held[is_held]
            if covariance.has_responses:
                self.scale_is_free = not is_held[covariance.response].any()
            elif self.held[self._multiplied & is_held].any() or is_held[self._shifted].any():
                self.scale_is_free = False
        #: The coordinate that is the logarithm of the only variance, if there is one.
        self.log_scale: int | None = None
        alone = sum(is_variance) == 1 and self.scale_is_free and not covariance.has_responses
        if (
            alone
            and isinstance(domains[0], Positive)
            and all(at.start for at, _ in self.transforms)
        ):
            self.log_scale = 0

    @cached_property
    def program(self) -> Any:
        """The core's program, from the coordinates and then the scale to the stored values."""
        size, forwards = len(self.free), [each.forward for _, each in self.transforms]
        if size < len(self.held) or not all(each.is_portable for _, each in self.transforms):
            return compile_formula(self.traced, size + 1)
        # The data enter only as constants, so the recording depends on the structure alone.
        partials: list[Any] = forwards
        key: Any = (self.domains, self._multiplied.tobytes(), self._shifted.tobytes())
        key += tuple(
            (at.start, x.func, x.args[0].shape, *(each.tobytes() for each in x.args[1:]))
            for (at, _), x in zip(self.transforms, partials, strict=True)
        )
        data = [self._typical, *(each.args[0] for each in partials)]

        def formula(inputs: Traced) -> Traced:
            ends = np.cumsum([size + 1, *(each.size for each in data)])
            typical, *rest = (
                inputs[np.arange(a, b).reshape(each.shape)]
                for a, b, each in zip(ends, ends[1:], data, strict=False)
            )
            given = [partial(x.func, y, *x.args[1:]) for x, y in zip(partials, rest, strict=True)]
            return self._stored(typical, given, inputs[: size + 1])

        constants = np.concatenate([each.ravel() for each in data])
        if (template := _TEMPLATES.get(key)) is None:
            template = Template.of(formula, size + 1 + len(constants))
            if len(_TEMPLATES) < _MOST_TEMPLATES and size <= _MOST_IN_TEMPLATE:
                _TEMPLATES[key] = template
        return template(constants)

    def traced(self, inputs: Traced) -> Traced:
        """The formula of `program`."""
        return self._stored(self._typical, [each.forward for _, each in self.transforms], inputs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "program"}

    def values(self, points: Floats, scales: float | Floats = 1.0) -> Floats:
        """Return the stored values of each row of `points`."""
        return self.program.run(_with_scale(points, scales))

    def tangents(self, points: Floats, scales: float | Floats = 1.0) -> Floats:
        """Return their derivatives: (points, parameters, coordinates)."""
        return self.program.jacobian(_with_scale(points, scales))[..., :-1]

    def coordinates(self, stored: Floats, scale: float = 1.0, clip: bool = True) -> Floats:
        """Return the point of stored values, or of each row; NaN if beyond their reach."""
        with np.errstate(all="ignore"):
            inner = self._inner(stored if scale == 1 else self._scaled(stored, 1 / scale))
            inner = inner[..., self.free]
            for domain, at in self._by_domain.items():
                inner[..., at] = domain.to_free(inner[..., at], self._typical[self.free[at]])
        return np.minimum(np.maximum(inner, self.lower), self.upper) if clip else inner

    def _inner(self, stored: Floats) -> Floats:
        inner = stored.copy()
        rows = inner if inner.ndim > 1 else [inner]
        for (at, transform), row in itertools.product(self.transforms, rows):
            try:
                row[at] = transform.inverse(row[at].copy())
            except np.linalg.LinAlgError:
                row[at] = np.nan
        return inner

    def _stored(self, typical: Traced, forwards: list[Any], inputs: Traced) -> Traced:
        held = np.flatnonzero(~np.isnan(self.held))
        with np.errstate(all="ignore"):
            inner = (
                np.nan_to_num(self._inner(self.start)) if len(held) else np.zeros(len(self.held))
            )
        for domain, at in self._by_domain.items():
            own = self.free[at]
            inner = _put(inner, own, domain.from_free(inputs[at], typical[own]))
        for (block, _), forward in zip(self.transforms, forwards, strict=True):
            inner = _put(inner, np.r_[block], forward(inner[block]))
        return _put(self._scaled(inner, inputs[-1]), held, self.held[held])

    def _scaled(self, stored: Traced, factor: Traced) -> Traced:
        if len(at := np.flatnonzero(self._multiplied)):
            stored = _put(stored, at, stored[at] * factor)
        if len(at := np.flatnonzero(self._shifted)):
            stored = _put(stored, at, stored[at] + np.log(factor))
        return stored


@lru_cache(maxsize=_MOST_TEMPLATES)
def _scaled_as(domains: tuple[Domain, ...], is_variance: tuple[bool, ...]) -> tuple[Flags, Flags]:
    """Flag what a factor on the variances multiplies, and what it shifts."""
    is_log = np.array([each.is_log for each in domains])
    return ~is_log & is_variance, is_log & is_variance


@lru_cache(maxsize=_MOST_TEMPLATES)
def _ranges(domains: tuple[Domain, ...]) -> tuple[dict[Domain, Ints], Floats, Floats, Floats]:
    """Return the coordinates of each domain, and each coordinate's two limits and its edges."""
    lower, upper = np.reshape([each.bounds for each in domains], (-1, 2)).T.copy()
    edges = np.reshape([(*each.edges, np.nan, np.nan)[:2] for each in domains], (-1, 2))
    for shared in (lower, upper, edges):
        shared.flags.writeable = False
    return by_domain(domains), lower, upper, edges


def _given(transform: JointTransform, held: Floats) -> JointTransform | None:
    """Return the transform that serves beside these held values, if any does."""
    places = np.flatnonzero(~np.isnan(held)).tolist()
    if set(places) <= set(transform.separable):
        return transform
    if len(places) == 1 and transform.holding:
        return transform.holding(places[0], float(held[places[0]]))
    return None


def _put(values: Traced, at: Any, new: Traced) -> Traced:
    """Return `values` with `new` at some places. A traced formula cannot assign."""
    if not len(at):
        return values
    places = np.arange(len(values))
    places[at] = len(values) + np.arange(len(at))
    return np.concatenate([values, new])[places]


def _with_scale(points: Floats, scales: float | Floats) -> Floats:
    inputs = np.empty((len(points), points.shape[1] + 1))
    inputs[:, :-1], inputs[:, -1] = points, scales
    return inputs
