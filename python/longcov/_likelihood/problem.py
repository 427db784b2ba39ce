"""A problem: data, a covariance and options, checked and ready to evaluate."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np

from longcov._caching import cached_property
from longcov._core import core
from longcov._covariance.binding import bind_structure, lay_out, refuse_unidentified
from longcov._covariance.covariance import Covariance
from longcov._covariance.spelling import as_structure
from longcov._covariance.structure import Structure
from longcov._covariance.visits import require_varying_response, unattended_note
from longcov._data.basis import Basis, orthogonalise
from longcov._data.panel import Panel
from longcov._errors import ModelError, about, check_choice, first_few, option, unknown, warn
from longcov._likelihood.factor import Factor
from longcov._likelihood.layouts import Layouts
from longcov._likelihood.likelihood import Likelihood
from longcov._likelihood.recorder import Recorder
from longcov._mean.fitted_variance import parts_of
from longcov._mean.model import LINEAR, MeanModel, Part
from longcov._options import thread_count
from longcov._types import Floats, Ints


@dataclass(frozen=True)
class Options:
    """What the user asked for, apart from the data."""

    structure: Structure
    method: str = "reml"
    fixed: Mapping[str, float] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    threads: int | None = None
    #: The defaults of inference, where the user chose them.
    ddf: str | None = None
    vcov: str | None = None
    #: Parameters to store in the user's own basis, as one that is held is, for a profile.
    as_reported: tuple[str, ...] = ()
    #: What makes the model more than a linear one, apart from its structure.
    parts: tuple[Part, ...] = ()

    @property
    def cores(self) -> int:
        """How many threads to use."""
        return thread_count(self.threads)

    @classmethod
    def checked(
        cls, cov: Any, method: str, fixed: Any = None, start: Any = None, threads: int | None = None
    ) -> Options:
        """Check and copy the user's arguments."""
        check_choice("method", str(method).lower(), ("reml", "ml"))
        if threads is not None:
            thread_count(threads)
        if isinstance(cov, list | tuple):
            raise ModelError("cov must be one structure here. Only fit and impute take a list.")
        given = named_numbers("fixed", fixed), named_numbers("start", start)
        if given[1] and given[1].keys() <= given[0].keys():
            warn(option("start") + f" is not used: {first_few(given[1])} is fixed.")
        return cls(as_structure(cov), method.lower(), *given, threads)


def named_numbers(what: str, values: Any) -> dict[str, float]:
    """Copy a dict or a Series of parameter values, or refuse it."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise ModelError(f"{what} must be a dict of parameter names and values, not {values!r}.")
    for name, value in values.items():
        if not isinstance(value, numbers.Real):
            raise ModelError(_named(what, name) + f" must be a number, not {value!r}.")
    found = {str(name): float(value) for name, value in values.items()}
    if len(found) < len(values):
        raise ModelError(f"{what} names a parameter twice.")
    return found


def _named(what: str, name: str) -> str:
    return about(what, f"{what}[{name!r}]", name)


class Counts(Protocol):
    """Totals over all of a table's rows, wherever they are."""

    @property
    def n_rows(self) -> int: ...
    @property
    def n_subjects(self) -> int: ...
    @property
    def n_clusters(self) -> int: ...
    @property
    def n_dropped(self) -> int: ...
    @property
    def log_weights(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that estimation and inference start from."""

    options: Options
    panel: Panel
    basis: Basis
    covariance: Covariance
    #: A stored value for each parameter that is held, and NaN for each that is free.
    held: Floats
    #: The model that it stands for. Unless that is linear, `panel` has its working rows.
    model: MeanModel = field(default=LINEAR, kw_only=True)

    def __sizeof__(self) -> int:
        return self.panel.__sizeof__()

    @property
    def counts(self) -> Counts:
        return self.panel

    @property
    def observed(self) -> Panel:
        """The user's own rows."""
        return self.panel if self.model.is_linear else self.model.rows

    @property
    def in_memory(self) -> bool:
        """Whether the panel has the rows."""
        return True

    @property
    def n_rows(self) -> int:
        return self.counts.n_rows

    @property
    def n_subjects(self) -> int:
        return self.counts.n_subjects

    def unattended_note(self) -> str:
        """Name the visits that count in the lags though nobody attended them, if there are any."""
        return unattended_note(self.panel) if self.covariance.structure.reads == "lag" else ""

    def covariate_mean(self, name: str) -> float:
        return float(np.mean(self.panel.covariates[name]))

    @property
    def free_names(self) -> list[str]:
        return [self.covariance.names[j] for j in self.free]

    @cached_property
    def free(self) -> Ints:
        """The parameters that are estimated."""
        return np.isnan(self.held).nonzero()[0]

    @cached_property
    def threads(self) -> int:
        return self.options.cores

    @property
    def columns(self) -> Any:
        """The core's view of [Q, e]: the mean's basis, and the least-squares residuals."""
        panel, basis = self.panel, self.basis
        x = panel.x if basis.rank else panel.x[:, :0]
        return self.layouts.columns(x, panel.y, basis.inverse, basis.least_squares)

    @cached_property
    def layouts(self) -> Layouts:
        width = self.basis.rank + self.panel.y.shape[1]
        return Layouts.of(self.covariance, self.panel, width, self.threads)

    @cached_property
    def likelihood(self) -> Likelihood:
        columns = self.columns
        engines = [plan.fill(columns, self.threads) for plan in self.layouts.plans]
        if self.cluster_effects[0]:
            engines = [core.cluster_engine(engines, *self.cluster_effects)]
        return self._assemble(self.layouts.recorder, engines, None)

    @property
    def cluster_effects(self) -> tuple[int, int, int]:
        """The number of effects of each cluster, their place among the inputs, and the clusters."""
        if (effects := self.covariance.effects.get("cluster_random")) is None:
            return 0, 0, 0
        place = self.layouts.recorder.places["cluster_random"]
        return len(effects.names), place, self.panel.n_clusters

    def factor(self, stored: Floats) -> Factor:
        """Return the rows' covariance at stored values."""
        self.all_rows("A result by row")
        return Factor(self.layouts, stored)

    def _assemble(self, recorder: Recorder, engines: Sequence[Any], remote: Any) -> Likelihood:
        reml = self.options.method == "reml"
        return Likelihood(recorder, engines, remote, self.basis, self.counts, reml, self.threads)

    def all_rows(self, purpose: str) -> Panel:
        """Return the panel, for a purpose that needs every row in memory."""
        return self.panel

    def refilled(
        self, panel: Panel, basis: Basis | None = None, options: Options | None = None
    ) -> Problem:
        """Return it for the same rows, with other responses, columns or weights.

        It keeps the parameters and their starts, and whatever of the layouts still holds.
        """
        if basis is None and (panel.x is not self.panel.x or panel.y is not self.panel.y):
            basis = orthogonalise(panel.x, panel.y, panel.response_names)
        problem = replace(
            self, panel=panel, basis=basis or self.basis, options=options or self.options
        )
        problem.layouts.borrow(self.layouts)
        return problem

    def at(self, model: MeanModel) -> Problem:
        """Return it for its model at another point."""
        problem = replace(self, panel=model.working, basis=model.basis, model=model)
        problem.layouts.borrow(self.layouts)
        return problem

    def holding(self, parameter: int, stored: float) -> Problem:
        """Return the problem with one more parameter held. It shares this one's engines."""
        held = self.held.copy()
        held[parameter] = stored
        problem = replace(self, held=held)
        vars(problem).update(layouts=self.layouts, likelihood=self.likelihood)
        return problem

    def stored_values(self, values: Mapping[str, float], what: str) -> Floats:
        """Place named values among all the parameters, with NaN for those not named."""
        return stored_values(self.covariance, values, what)

    def __str__(self) -> str:
        return f"{self.panel.formula or 'arrays'}, {self.options.structure!r}"

    def __getstate__(self) -> dict[str, Any]:
        # The engines live in the extension, and are built again when next needed.
        return {each.name: getattr(self, each.name) for each in fields(self)}


def pose(panel: Panel, options: Options, basis: Basis | None = None) -> Problem:
    """Check that `options` suit `panel`, and return their problem at the model's start."""
    model = LINEAR
    if parts := options.parts + parts_of(options.structure):
        model = MeanModel.started(parts, panel)
        panel, basis = model.working, model.basis
    named = {name.partition("[")[0] for name in (*options.fixed, *options.as_reported)}
    held = dict.fromkeys(named, np.nan) | dict(options.fixed)
    structure = bind_structure(options.structure, panel, held)
    # Moments pool the visits' variances, and a model that has failed has a better reason to give.
    if structure.variance_function.by_visit and options.method != "gee" and not model.failure:
        require_varying_response(panel)
    refuse_unidentified(structure, panel, options.fixed)
    basis = basis or orthogonalise(panel.x, panel.y, panel.response_names, options.cores)
    # These residuals are for starting values, so may have lost digits.
    fitted = np.einsum("ij,jk->ik", panel.x, basis.inverse @ basis.least_squares)
    residuals = panel.weighted(np.subtract(panel.y, fitted, out=fitted))
    given = {name: v for name, v in {**options.start, **options.fixed}.items() if np.isfinite(v)}
    covariance = lay_out(structure, panel, residuals, given, named)
    stored = held_values(covariance, options.fixed)
    problem = Problem(options, panel, basis, covariance, stored, model=model)
    if options.start:
        problem.stored_values(options.start, "start")
    return problem


def held_values(covariance: Covariance, fixed: Mapping[str, float]) -> Floats:
    """Return the stored value of each parameter that is held, and NaN for the others."""
    held, first = stored_values(covariance, fixed, "fixed"), covariance.parameters[0]
    if covariance.has_responses:
        if not np.isnan(held[0]):
            raise ModelError(
                f"With several responses {first.full_name} is 1, and response[...] carries the "
                "scale.",
                "Fix those instead.",
            )
        if not first.is_variance:
            raise ModelError(f"With several responses, {covariance.structure!r} needs a scale.")
        held[0] = not first.domain.is_log
    return held


def stored_values(covariance: Covariance, values: Mapping[str, float], what: str) -> Floats:
    """Place named values among all the parameters; a name without labels stands for all its own."""
    stored = np.full(len(covariance.parameters), np.nan)
    values = named_numbers(what, values)
    for name in sorted(values, key=len):  # A full name overrides a bare one.
        for j in _matches(name, covariance):
            domain, value = covariance.parameters[j].domain, np.array(values[name])
            if not domain.contains(value):
                raise ModelError(_named(what, name) + f" is {value:g}, but must be {domain.text}.")
            with np.errstate(all="ignore"):
                stored[j] = domain.store(value)
    for at, _, inverse in covariance.bases:  # Such a block has a value only if it is all given.
        stored[at] = inverse @ stored[at]
    return stored


def _matches(name: str, covariance: Covariance) -> Collection[int]:
    if name in covariance.names:
        return [covariance.names.index(name)]
    found = [j for j, parameter in enumerate(covariance.parameters) if parameter.name == name]
    if not found:
        raise ModelError(unknown("parameter", name, covariance.names))
    return found
