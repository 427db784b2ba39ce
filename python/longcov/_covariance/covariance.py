"""A whole covariance, bound to a table, and the formulas that turn its parameters into numbers.

A subject has U H U' + Z G Z' + W^−½ (Σ + τ² I) W^−½, times the responses' matrix. The stored
values run: each group's variance, correlation and nugget; G; H; the responses' matrix.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from longcov._caching import cached_property
from longcov._covariance.cholesky import symmetric
from longcov._covariance.domains import Domain, by_domain
from longcov._covariance.effects import Effects
from longcov._covariance.pairs import Pairs, Steps
from longcov._covariance.parameters import JointTransform, Parameter
from longcov._covariance.structure import Step, Structure, Transition
from longcov._covariance.tracing import Traced
from longcov._data.sites import Sites
from longcov._types import Flags, Floats, Ints


@dataclass(frozen=True)
class Slots:
    """Where one group's parameters are."""

    variance: slice
    correlation: slice
    nugget: int | None


@dataclass(frozen=True, eq=False)
class Covariance:
    """The parameters, and the formulas in their stored values."""

    structure: Structure
    parameters: list[Parameter]
    #: Each joint transform, with the parameters that it covers.
    transforms: list[tuple[slice, JointTransform]]
    groups: list[Slots]
    #: By their role, "random" or "cluster_random".
    effects: dict[str, Effects]
    #: The lower triangle, row by row, of the responses' matrix. It is empty for one response.
    response: slice
    #: The structure's `form`, if the table allows that; else "state" or "dense".
    form: str
    #: Whether rows at one time are replicates, as far apart as any others. Else Σ takes them as
    #: one point, and only a nugget tells them apart.
    has_replicates: bool
    #: Whether Σ may be singular, so that random effects cannot be an update of its inverse.
    is_singular: bool

    @cached_property
    def names(self) -> list[str]:
        return [parameter.full_name for parameter in self.parameters]

    @cached_property
    def domains(self) -> dict[Domain, Ints]:
        """The parameters of each domain."""
        return by_domain([parameter.domain for parameter in self.parameters])

    @cached_property
    def bases(self) -> list[tuple[slice, Floats, Floats]]:
        """The blocks that are stored in another basis, with the maps to reported and back."""
        return [(at, *each.basis) for at, each in self.transforms if each.basis is not None]

    @property
    def has_responses(self) -> bool:
        return self.response.stop > self.response.start

    @property
    def is_plain_markov(self) -> bool:
        """Whether a row depends on the row before alone: no excess, nugget or random effect."""
        return self.form == "step" and not (self.structure.nugget or self.effects)

    @property
    def is_pairwise(self) -> bool:
        """Whether two rows' covariance depends on those two rows alone."""
        return self.structure.reads != "history"

    def with_effects_in_state(self) -> Covariance:
        """Return it for a Σ that may be singular, under which Woodbury's identity loses digits."""
        return replace(self, form="state", is_singular=True)

    def without_effects(self, stored: Floats) -> Floats:
        """Return the stored values of the errors alone."""
        stored = stored.copy()
        for effects in self.effects.values():
            stored[effects.slots] = 0
        return stored

    def shares(self, parameter: int, other: Covariance, estimated: Iterable[int]) -> bool:
        """Whether `other` estimates this parameter too, if only for all groups at once."""
        own, theirs = self.parameters[parameter], [other.parameters[j] for j in estimated]
        in_structure = not any(own in self.parameters[e.slots] for e in self.effects.values())
        by_name = in_structure and type(self.structure) is type(other.structure)
        return any(own.full_name == p.full_name or (by_name and own.name == p.name) for p in theirs)

    def view(self, sites: Sites, *roles: str) -> Sites:
        """Keep what Σ reads, and the `roles` named: rows that agree in these are alike."""
        return sites.only((*self.structure.columns, *roles))

    def store(self, reported: Traced) -> Traced:
        """Convert one vector of reported values, which lie in their ranges."""
        pieces = [domain.store(reported[at]) for domain, at in self.domains.items()]
        stored = np.concatenate(pieces)[np.argsort(np.concatenate(list(self.domains.values())))]
        for at, _, inverse in self.bases:
            stored = np.concatenate([stored[: at.start], inverse @ stored[at], stored[at.stop :]])
        return stored

    def report(self, stored: Floats) -> Floats:
        """Return the reported values. Leading axes are a batch, here and below."""
        reported = self.rebased(stored)
        with np.errstate(all="ignore"):
            for domain, at in self.domains.items():
                reported[..., at] = domain.report(reported[..., at])
        return reported

    def rebased(self, stored: Floats) -> Floats:
        """Return stored values, or changes in them, in the basis that the user sees."""
        values = np.array(stored)
        for at, matrix, _ in self.bases:
            values[..., at] = values[..., at] @ matrix.T
        return values

    def report_slopes(self, stored: Floats) -> Floats:
        """The derivative of each reported value in its `rebased` one."""
        slopes = np.empty_like(stored)
        with np.errstate(all="ignore"):
            for domain, at in self.domains.items():
                slopes[..., at] = domain.report_slope(stored[..., at])
        return slopes

    def response_matrix(self, stored: Floats) -> Floats:
        """The responses' covariance, which is 1 for a single response."""
        if self.has_responses:
            return symmetric(stored[..., self.response])
        return np.ones((*stored.shape[:-1], 1, 1))

    def variance(self, stored: Traced, group: int, sites: Sites) -> Traced:
        """The variance function at each row."""
        return self.structure.variance_function.values(stored[self.groups[group].variance], sites)

    def step(self, stored: Traced, group: int, steps: Steps) -> Step:
        """Σ's Markov step to each row; first rows get arbitrary numbers."""
        if steps.all_first:
            return Step(1.0)
        return self.structure.step(stored[self.groups[group].correlation], steps.linked)

    def transition(self, stored: Traced, group: int, steps: Steps) -> Transition:
        """How Σ's state moves to each row, whichever Markov form the structure has."""
        if self.structure.form == "state":
            a, q = self.structure.transition(stored[self.groups[group].correlation], steps)
        else:
            slack, excess = self.step(stored, group, steps)
            slack = slack * ~steps.first + steps.first
            a, q = [[1 - slack]], [[slack * (2 - slack)]]
            if excess is not None:
                # A second entry, of no variance but covariance 1 with the first, carries it over.
                excess = excess * ~steps.first
                fresh = q[0][0] - 2 * a[0][0] * excess
                a, q = [[a[0][0], excess], [0.0, 0.0]], [[fresh, 1.0], [1.0, 0.0]]
        if self.has_replicates or not (tied := ~steps.first & (steps.distance == 0)).any():
            return Transition(a, q)
        apart = ~tied
        still = [[x * apart + (i == j) * tied for j, x in enumerate(r)] for i, r in enumerate(a)]
        return Transition(still, [[x * apart for x in row] for row in q])

    def entries(self, stored: Traced, group: int, pairs: Pairs, same_row: Flags) -> Traced:
        """Each pair's covariance at weight 1, with the subjects' effects if its sites have them."""
        theta, structure = stored[self.groups[group].correlation], self.structure
        total = self.variance(stored, group, pairs.later)
        if np.ndim(total):
            total = np.sqrt(total) * np.sqrt(self.variance(stored, group, pairs.earlier))
        apart = ~same_row if self.has_replicates else pairs.distance > 0
        across = structure.covariance(theta, pairs.filled(apart), total) if apart.any() else 0.0
        total = total * structure.own_variance(theta, pairs.later) * ~apart + across * apart
        if structure.nugget:
            total = total + stored[self.groups[group].nugget] * same_row
        if "random" in pairs.later:
            total = total + self.effects["random"].between(stored, pairs.later, pairs.earlier)
        return total
