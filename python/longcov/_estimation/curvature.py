"""What an information matrix says: the Newton step, and the directions that are flat."""

from __future__ import annotations

import numpy as np

from longcov._types import Floats

# The matrix is scaled to a unit diagonal, but a coordinate that the data hardly inform is scaled as
# if it had this much. An eigenvalue below _FLAT is then within the error of differencing.
_LEAST_INFORMATION = 1e-2
_FLAT = 2e-7
LONGEST_STEP = 3.0


class Curvature:
    """The eigen-decomposition of a scaled information matrix."""

    def __init__(self, information: Floats) -> None:
        self.is_finite = bool(np.isfinite(information).all())
        if not self.is_finite:
            information = np.eye(len(information))
        self.diagonal = np.diag(information)
        sizes = np.sqrt(np.maximum(np.abs(self.diagonal), _LEAST_INFORMATION))
        self._values, vectors = np.linalg.eigh(information / sizes / sizes[:, None])
        self._directions = vectors / sizes[:, None]

    @property
    def is_maximum(self) -> bool:
        """Whether no direction curves upwards."""
        return self.is_finite and bool((self._values > -50 * _FLAT).all())

    @property
    def root(self) -> Floats:
        """R, with R R' the inverse over the directions that are not flat."""
        curved = self._values > _FLAT
        return self._directions[:, curved] / np.sqrt(self._values[curved])

    @property
    def flat(self) -> Floats:
        """The flat directions, as columns."""
        return self._directions[:, self._values <= _FLAT]

    def step(self, gradient: Floats) -> tuple[Floats, float]:
        """Return an uphill step, and what a full Newton step would gain."""
        slopes = gradient @ self._directions
        lengths = slopes / np.maximum(np.abs(self._values), _FLAT)
        gain = float(slopes @ lengths) / 2
        if self.is_finite and not self.is_maximum and abs(lengths[0]) < 1:
            lengths[0] = np.copysign(1, slopes[0])  # Leave a saddle even where it is level.
        step = self._directions @ lengths
        return step / max(1, np.abs(step).max(initial=0) / LONGEST_STEP), gain
