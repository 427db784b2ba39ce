"""The linear design that touches a curve at some coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from longcov._data.formula.algebra import Term
from longcov._data.formula.curves.design import CurveDesign
from longcov._data.formula.design import CodedTerm, Design
from longcov._data.formula.terms import Terms
from longcov._types import Floats


@dataclass(frozen=True, eq=False)
class TangentDesign(Design):
    """Its matrix is D = ∂f/∂β, and its offset is f − D β.

    So a linear question of its rows, such as a marginal mean, gets the curve's own value, and an
    error by the delta method. It is one term, in which every factor interacts with every other.
    """

    curve: CurveDesign
    beta: Floats

    @classmethod
    def of(cls, curve: CurveDesign, beta: Floats) -> TangentDesign:
        term = Term("the curve", tuple(curve.factors))
        terms = Terms([term, term._replace(is_offset=True)], curve.terms.expressions)
        coded, names = [CodedTerm(term, [], slice(0, len(beta)))], curve.coefficient_names
        return cls(terms, curve.covariates, curve.factors, coded, names, curve, beta)

    def fill(self, values: Mapping[str, Floats], rows: int) -> Floats:
        return self.curve.tangent(self.curve.fill(values, rows), self.beta)[0]

    def offset(self, values: Mapping[str, Floats]) -> Floats:
        rows = max(map(len, values.values()), default=1)
        return self.curve.tangent(self.curve.fill(values, rows), self.beta)[1]
