"""The type II and type III hypotheses of a formula's terms, whatever its contrast coding."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg

from longcov._data.basis import Basis, independent_columns
from longcov._data.design import Design
from longcov._types import Floats


@dataclass(frozen=True, eq=False)
class _Term:
    name: str
    factors: frozenset[str]
    covariates: frozenset[str]
    columns: slice
    #: formulaic's scoped terms: the blocks of its columns, each a product of codings.
    blocks: list[Any]

    def contains(self, other: _Term) -> bool:
        """As SAS has it: the same covariates, and more factors."""
        return self.covariates == other.covariates and self.factors > other.factors


class Hypotheses:
    """Gives each term's contrasts over the basis's coefficients; none if it is not estimable."""

    def __init__(self, design: Design, basis: Basis) -> None:
        self._design, self._basis = design, basis
        self._codings = {
            name: state["contrasts"]
            for name, (_, state) in design.spec.encoder_state.items()
            if "contrasts" in state
        }
        self._terms, first = [], 0
        for term, blocks, columns in design.spec.structure:
            names = {each.expr for each in term.factors if each.eval_method.value != "literal"}
            factors = frozenset(names & self._codings.keys())
            at = slice(first, first := first + len(columns))
            name = str(term) if names else "Intercept"
            self._terms.append(_Term(name, factors, frozenset(names - factors), at, blocks))

    def type_three(self) -> dict[str, Floats]:
        """Differences of equal-weight marginal means, with covariates at zero."""
        return {term.name: self._type_three(term) for term in self._terms}

    def type_two(self, covariance: Floats) -> dict[str, Floats]:
        """Each term after all that do not contain it. `covariance` is that of the coefficients."""
        return {term.name: self._type_two(term, covariance) for term in self._terms}

    def _is_contained(self, term: _Term) -> bool:
        return any(other.contains(term) for other in self._terms)

    def _type_three(self, term: _Term) -> Floats:
        rows, basis = self._differences(term), self._basis
        if not basis.estimable(rows).all():
            if self._is_contained(term):
                return np.empty((0, basis.rank))
            # What an empty cell leaves of a highest interaction is still one hypothesis.
            aliased = (np.eye(len(basis.kept)) - basis.inverse @ basis.triangle)[:, ~basis.kept]
            left, sizes, _ = np.linalg.svd(rows @ (aliased / np.linalg.norm(aliased, axis=0)))
            rows = left[:, np.count_nonzero(sizes > 1e-8) :].T @ rows
        return rows @ basis.inverse

    def _type_two(self, term: _Term, covariance: Floats) -> Floats:
        if not self._is_contained(term):
            return self._type_three(term)
        # In these coordinates the generalised least-squares fit is an ordinary projection.
        whitener = linalg.solve_triangular(
            np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True
        )
        columns = whitener @ self._basis.triangle
        before = [
            columns[:, other.columns]
            for other in self._terms
            if other is not term and not other.contains(term)
        ]
        ordered = np.hstack([*before, columns[:, term.columns]])
        kept = independent_columns(ordered)[0]
        added = np.linalg.qr(ordered[:, kept])[0][
            :, kept[: sum(b.shape[1] for b in before)].sum() :
        ]
        # Satterthwaite's df depends on the rows chosen, so make them differences between levels.
        differences = self._differences(term)[:, term.columns]
        if differences.shape == (added.shape[1],) * 2:
            return differences @ np.linalg.solve(
                added.T @ columns[:, term.columns], added.T @ whitener
            )
        return added.T @ whitener

    def _differences(self, term: _Term) -> Floats:
        """Independent rows, over the design's columns, for the effects that `term` adds."""
        lower = [other.factors for other in self._terms if term.contains(other)]
        effects = [
            frozenset(subset)
            for size in range(len(term.factors) + 1)
            for subset in itertools.combinations(sorted(term.factors), size)
            if not any(factors.issuperset(subset) for factors in lower)
        ]
        rows = np.vstack(
            [self._effect(factors, term.covariates) for factors in effects]
            or [np.empty((0, len(self._basis.kept)))]
        )
        return rows[independent_columns(rows.T)[0]] if len(rows) else rows

    def _effect(self, factors: frozenset[str], covariates: frozenset[str]) -> Floats:
        """Each level minus the first of `factors`, averaged over all other factors."""
        height = np.prod([len(self._codings[name].levels) - 1 for name in factors], dtype=int)
        height *= np.prod([self._design.widths[name] for name in covariates], dtype=int)
        rows = np.zeros((height, len(self._basis.kept)))
        for term in self._terms:
            first = term.columns.start
            for block in term.blocks if term.covariates == covariates else ():
                # formulaic lets a product's first factor vary fastest.
                names = [each.factor.expr for each in reversed(block.factors)]
                pieces = [self._piece(each, factors) for each in reversed(block.factors)]
                product = reduce(np.kron, pieces, np.full((1, 1), float(block.scale)))
                at = slice(first, first := first + product.shape[1])
                if factors <= set(names):
                    by_factor = product.reshape([*map(len, pieces), product.shape[1]])
                    in_order = by_factor.transpose([*np.argsort(names), len(names)])
                    rows[:, at] = in_order.reshape(height, product.shape[1])
        return np.where(np.abs(rows) < 1e-14, 0, rows)

    def _piece(self, scoped: Any, differenced: frozenset[str]) -> Floats:
        name = scoped.factor.expr
        if name not in self._codings:
            return np.eye(self._design.widths[name])
        coding = np.asarray(self._codings[name].get_coding_matrix(scoped.reduced), dtype=float)
        return coding[1:] - coding[0] if name in differenced else coding.mean(axis=0, keepdims=True)
