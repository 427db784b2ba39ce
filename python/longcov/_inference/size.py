"""Warn of a test that rejects true hypotheses too often, as many do with few subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from longcov._errors import warn
from longcov._types import Floats

_NORMAL_DF = 1e6


@dataclass(frozen=True, eq=False)
class SizeCheck:
    """A closer account of t² and F than a test's own.

    Under it, the statistic times a factor has the F distribution with some denominator df.
    """

    #: They give that factor and those df: for each contrast alone, and for all together.
    rows: Callable[[Floats], tuple[Any, Floats]] | None
    joint: Callable[[Floats], tuple[float, float]] | None
    #: How many independent units there are, what they are, and what to do about it.
    count: int
    units: str
    remedy: str
    #: A joint test is not checked if it has more df than this for each of its contrasts.
    ample: float = np.inf

    def of_rows(self, contrasts: Floats, df: Floats) -> None:
        """Check t tests on `df`."""
        if self.rows and len(contrasts):
            scale, true_df = self.rows(contrasts)
            sizes = _tail(1, true_df, scale * critical_f(1, df))
            self.report("t tests", sizes[~np.isnan(sizes)].max(initial=0))

    def of_joint(self, contrasts: Floats, scale: float, df: float) -> None:
        """Check a test that refers `scale` times F to `df`."""
        if (m := len(contrasts)) == 1:
            self.of_rows(contrasts, np.array([df]))
        elif self.joint and df <= self.ample * m:
            self.report(
                f"a joint test of {m} contrasts", self.size(contrasts, critical_f(m, df) / scale)
            )

    def size(self, contrasts: Floats, critical: float) -> float:
        """The chance that F exceeds a value."""
        assert self.joint is not None
        scale, df = self.joint(contrasts)
        return float(_tail(len(contrasts), df, scale * critical))

    def report(self, tests: str, size: float) -> None:
        """Warn if the size is too large, or the units are too few to tell it."""
        # Where the units are not few, it takes twice the nominal size to be worth a warning.
        if not size <= (0.075 if self.count < 30 else 0.1):
            share = "too many" if np.isnan(size) else f"about {size:.0%} of"
            warn(
                f"With {self.count:,} {self.units}, {tests} at the 5% level may reject {share} "
                "true hypotheses. " + self.remedy
            )


def critical_f(m: int, df: Any) -> Any:
    """The value of F beyond which a 5% test rejects."""
    return special.fdtri(m, np.minimum(df, _NORMAL_DF), 0.95)


def _tail(m: int, df: Any, f: Any) -> Any:
    return special.fdtrc(m, np.minimum(df, _NORMAL_DF), f)
