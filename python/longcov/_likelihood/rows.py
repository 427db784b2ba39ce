"""A panel's rows as the engines see them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from longcov._data.basis import Basis
from longcov._data.panel import Panel
from longcov._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Rows:
    """The columns [Q, e] of the mean's basis, each row times its root weight, made on demand."""

    panel: Panel
    basis: Basis

    @property
    def width(self) -> int:
        return self.basis.rank + self.panel.y.shape[1]

    def columns(self, rows: Ints | slice = slice(None)) -> Floats:
        x, y = self.panel.x, self.panel.y
        if isinstance(rows, slice):
            return self.panel.weighted(self.basis.columns(x[rows], y[rows]), rows)
        return self.panel.weighted(self.basis.columns(x.take(rows, 0), y.take(rows, 0)), rows)

    def residuals(self) -> Floats:
        """The columns e alone. They are for starting values, so may have lost digits."""
        fitted = np.einsum("ij,jk->ik", self.panel.x, self.basis.inverse @ self.basis.least_squares)
        return self.panel.weighted(self.panel.y - fitted)
