"""A panel's rows as the engines see them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from longcov._data.basis import Basis
from longcov._data.panel import Panel
from longcov._likelihood.core import core
from longcov._types import Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """The columns [Q, e] of the mean's basis, each row times its root weight, made on demand."""

    panel: Panel
    basis: Basis

    @property
    def width(self) -> int:
        return self.basis.rank + self.panel.y.shape[1]

    @property
    def source(self) -> Any:
        """The core's view of them."""
        panel, basis = self.panel, self.basis
        weights = np.empty((panel.n_rows, 0)) if panel.weights is None else panel.weights[:, None]
        return core.Columns(panel.x, panel.y, weights, basis.inverse, basis.least_squares)

    def columns(self, rows: slice = slice(None)) -> Floats:
        return self.panel.weighted(self.basis.columns(self.panel.x[rows], self.panel.y[rows]), rows)

    def residuals(self) -> Floats:
        """The columns e alone. They are for starting values, so may have lost digits."""
        fitted = np.einsum("ij,jk->ik", self.panel.x, self.basis.inverse @ self.basis.least_squares)
        return self.panel.weighted(np.subtract(self.panel.y, fitted, out=fitted))
