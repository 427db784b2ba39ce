"""The type II and type III hypotheses of a formula's terms, however the formula spells them.

An *effect* is a set of factors with levels, times a set of covariates. Its rows take each level
minus the first of those factors, average over all other factors, and hold other covariates at zero.
A *slice* holds some factors and covariates elsewhere, and tests what is left of each term.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from longcov._data.basis import Basis, independent_columns, orthogonalise
from longcov._data.formula.curves.design import CurveDesign
from longcov._data.formula.curves.tangent import TangentDesign
from longcov._data.formula.design import Design
from longcov._errors import ModelError, check_choice, unknown
from longcov._inference.population import Nest, Population
from longcov._inference.reference_grid import ReferenceGrid
from longcov._inference.wald import warn_not_estimable
from longcov._types import Floats

# A singular value below this, among rows of length 1, is rounding error.
_NOTHING = 1e-8
_TYPES = {2: 2, 3: 3, "2": 2, "3": 3, "II": 2, "III": 3}


@dataclass(frozen=True, eq=False)
class _Term:
    name: str
    factors: frozenset[str]
    covariates: frozenset[str]

    def contains(self, other: _Term) -> bool:
        """As SAS has it: the same covariates, and more factors."""
        return self.covariates == other.covariates and self.factors > other.factors


def term_hypotheses(
    population: Population | None, basis: Basis, names: list[str], kind: int | str, at: Any = None
) -> dict[str, Floats]:
    """Return the contrasts of each term but the intercept, and warn of those that have none."""
    check_choice("type", kind, _TYPES)
    if population is None:  # Without a formula, each of the columns `names` is a term.
        each = zip(names, basis.inverse, basis.estimable(np.eye(len(names))), strict=True)
        found = {name: row[None][: int(sound)] for name, row, sound in each}
    elif isinstance(population.design, TangentDesign):
        found = _of_parameters(population, population.design.curve, basis, _TYPES[kind], at)
    else:
        found = _of_terms(population, basis, _TYPES[kind], at)
    warn_not_estimable([name for name, rows in found.items() if not len(rows)])
    return found


def _of_terms(population: Population, basis: Basis, kind: int, at: Any) -> dict[str, Floats]:
    nests = [] if basis.kept.all() else population.factor_nests()
    terms = Hypotheses(population.design, basis, nests, _slice(population, at))
    found = terms.type_three() if kind == 3 else terms.type_two()
    found.pop("Intercept", None)
    return found


def _of_parameters(
    population: Population, curve: CurveDesign, basis: Basis, kind: int, at: Any
) -> dict[str, Floats]:
    """Test each parameter's terms, as if that parameter were a linear mean."""
    read = [name for each in curve.parts.values() for name in each.terms.columns]
    if not read:
        raise ModelError(
            "No parameter of the curve has terms to test.", "coef_table tests each parameter."
        )
    if not isinstance(at, Mapping | None):
        raise ModelError(f"at must be a dict of columns and their values, not {at!r}.")
    for name in (at or {}).keys() - read:
        raise ModelError(unknown("column of a parameter's formula", name, read))
    found, rows = {}, len(population.subject)
    for name, design in curve.parts.items():
        values = {
            text: each.values(population.table, rows) for text, each in design.factors.items()
        }
        own = orthogonalise(x := design.fill(values, rows), x[:, :0], [])
        held = {k: v for k, v in (at or {}).items() if k in design.terms.columns}
        columns = {k: population.columns[k] for k in design.terms.columns}
        within = replace(population, design=design, columns=columns, _recipes={})
        for term, contrasts in _of_terms(within, own, kind, held).items():
            found[f"{name}[{term}]"] = contrasts @ own.triangle @ basis.inverse[curve.places[name]]
    return found


def _slice(population: Population, at: Any) -> dict[str, Floats]:
    """The distinct values of each of the design's factors that `at` settles."""
    if at is None or (isinstance(at, Mapping) and not at):
        return {}
    grid = ReferenceGrid(population, list(at) if isinstance(at, Mapping) else [], "equal", at)
    grid.warn_of_doubts()
    held = {text: np.unique(values, axis=0) for text, values in grid.settled_factors().items()}
    for text, values in held.items():
        if len(values) > 1 and population.design.factors[text].levels is None:
            raise ModelError(f"The tests can hold the covariate {text!r} at one value only.")
        if not np.isfinite(values).all():
            raise ModelError(f"{text!r} is not finite at the values asked for.")
    return held


class Hypotheses:
    """Gives each term's contrasts over the basis's coefficients; none if it is not estimable."""

    def __init__(
        self,
        design: Design,
        basis: Basis,
        nests: Sequence[Nest] = (),
        held: Mapping[str, Floats] | None = None,
    ) -> None:
        """A factor that is `held` at several levels is still tested, among those."""
        self._design, self._basis, self._held = design, basis, held or {}
        self._nests = [nest for nest in nests if self._held.keys().isdisjoint(nest.names)]
        terms: dict[frozenset[str], _Term] = {}
        for term, _, _ in design.coded:
            left = [n for n in term.factors if n not in self._held or len(self._held[n]) > 1]
            name = term.name if len(left) == len(term.factors) else ":".join(left) or "Intercept"
            factors = frozenset(n for n in left if design.factors[n].levels is not None)
            terms.setdefault(frozenset(left), _Term(name, factors, frozenset(left) - factors))
        self._terms = list(terms.values())
        aliased = (np.eye(len(basis.kept)) - basis.inverse @ basis.triangle)[:, ~basis.kept]
        #: As columns, the changes of the coefficients that leave the fitted mean as it is.
        self._aliased = aliased / np.linalg.norm(aliased, axis=0)

    def type_three(self) -> dict[str, Floats]:
        """Differences of equal-weight marginal means, with covariates at zero."""
        return {term.name: self._type_three(term) for term in self._terms}

    def type_two(self) -> dict[str, Floats]:
        """Each term after all that do not contain it, by least squares, as SAS has it."""
        return {term.name: self._type_two(term) for term in self._terms}

    def _type_three(self, term: _Term) -> Floats:
        rows = self._differences(term)
        is_contained = any(other.contains(term) for other in self._terms)
        if is_contained and not self._basis.estimable(rows).all():
            rows = self._differences(term, nested=True) if self._nests else rows
            if not self._basis.estimable(rows).all():
                return np.empty((0, self._basis.rank))
        # What an empty cell leaves of a highest interaction is still one hypothesis.
        return self._estimable_part(rows) @ self._basis.inverse

    def _type_two(self, term: _Term) -> Floats:
        """The term's differences, as estimated when the terms that contain it are zero."""
        higher = [self._differences(other) for other in self._terms if other.contains(term)]
        if not higher:
            return self._type_three(term)
        rows, zero = self._differences(term), np.vstack(higher)
        if self._aliased.size:
            lost = zero @ self._aliased
            inverse = np.linalg.pinv(np.where(np.abs(lost) < _NOTHING, 0, lost), _NOTHING)
            rows = rows - rows @ self._aliased @ inverse @ zero
        # The basis is orthogonal, so least squares leaves its coefficients uncorrelated.
        own, given = (self._estimable_part(x) @ self._basis.inverse for x in (rows, zero))
        kept = independent_columns(np.vstack([given, own]).T)[0]
        span = np.linalg.qr(given[kept[: len(given)]].T)[0]
        own = own[kept[len(given) :]]
        return own - own @ span @ span.T

    def _estimable_part(self, rows: Floats) -> Floats:
        if self._basis.estimable(rows).all():
            return rows
        left, sizes, _ = np.linalg.svd(rows @ self._aliased)
        return left[:, np.count_nonzero(sizes > _NOTHING) :].T @ rows

    def _differences(self, term: _Term, nested: bool = False) -> Floats:
        """Independent rows, over the design's columns, for the effects that are the term's own."""
        shared = [
            other.factors
            for other in self._terms
            if other.covariates == term.covariates and not other.factors >= term.factors
        ]
        if term.factors and not term.covariates and not self._is_by_visit(term):
            shared.append(frozenset())
        effects = [
            (self._nested_effect if nested else self._effect)(frozenset(subset), term.covariates)
            for size in range(len(term.factors) + 1)
            for subset in itertools.combinations(sorted(term.factors), size)
            if not any(factors.issuperset(subset) for factors in shared)
        ]
        rows = np.vstack(effects)
        if not len(rows) or not np.isfinite(rows).all():  # A basis may have no value at zero.
            return rows[:0]
        return rows[independent_columns(rows.T)[0]]

    def _is_by_visit(self, term: _Term) -> bool:
        """Whether the mean is a regression at each visit, as "0 + visit + visit:x" is.

        Its intercepts are then tested against zero, as its slopes are. In any other mean, levels
        are compared, with or without an intercept.
        """
        read = {c for name in term.factors for c in self._design.factors[name].expression.columns}
        is_shared = all(other.factors == term.factors for other in self._terms)
        return len(self._terms) > 1 and is_shared and read <= self._design.covariates.times

    def _nested_effect(self, factors: frozenset[str], covariates: frozenset[str]) -> Floats:
        """The effect, with each nested factor averaged over the levels that its parents have."""
        names = [name for nest in self._nests for name in nest.names]
        cells = itertools.product(*(nest.codes.tolist() for nest in self._nests))
        pinned = (dict(zip(names, itertools.chain(*cell), strict=True)) for cell in cells)
        effects = [self._effect(factors.difference(names), covariates, each) for each in pinned]
        differences = reduce(np.kron, (nest.differences(factors) for nest in self._nests))
        return np.tensordot(differences, effects, 1).reshape(-1, len(self._basis.kept))

    def _effect(
        self,
        factors: frozenset[str],
        covariates: frozenset[str],
        pinned: Mapping[str, int] | None = None,
    ) -> Floats:
        """Factors that are `pinned` to a level are not averaged over."""
        varied = factors | covariates
        height = np.prod([len(self._piece(name, False, True)) for name in varied], dtype=int)
        rows = np.zeros((height, len(self._basis.kept)))
        for term, blocks, at in self._design.coded:
            first = at.start
            for block in blocks:
                names = [name for name, _ in block[::-1]]  # The first factor varies fastest.
                sizes = [len(self._design.factors[name].names[less]) for name, less in block]
                own = slice(first, first := first + int(np.prod(sizes)))
                if varied <= set(names):
                    pieces = [
                        self._piece(n, less, n in varied, (pinned or {}).get(n))
                        for n, less in block[::-1]
                    ]
                    product = reduce(np.kron, pieces, np.full((1, 1), term.scale))
                    by_factor = product.reshape([*map(len, pieces), product.shape[1]])
                    in_order = by_factor.transpose([*np.argsort(names), len(names)])
                    rows[:, own] = in_order.reshape(height, product.shape[1])
        return np.where(np.abs(rows) < 1e-14, 0, rows)

    def _piece(self, name: str, reduced: bool, is_varied: bool, level: int | None = None) -> Floats:
        """One factor's share of an effect's rows, over that factor's columns."""
        factor = self._design.factors[name]
        if factor.levels is not None:
            values = self._held.get(name, factor.level_values)
            values = values if level is None else values[[level]]
            coding = (
                np.array(factor.columns(values, reduced), dtype=float).reshape(-1, len(values)).T
            )
            return coding[1:] - coding[0] if is_varied else coding.mean(axis=0, keepdims=True)
        if name in self._held:
            return self._held[name][:, reduced:]
        if factor.variation is None or factor.at_zero is None:
            return np.full((1, 1), float(is_varied))
        return (factor.variation if is_varied else factor.at_zero)[:, reduced:]
