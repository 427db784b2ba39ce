"""The arguments that lme4's and mmrm's terms with a bar stand for."""

from __future__ import annotations

from longcov._data.formula.parse import Formula
from longcov._errors import ModelError, first_few


def refuse_bars(formula: Formula) -> None:
    """Refuse such terms where a covariance cannot be chosen."""
    if formula.bars:
        raise ModelError(
            "Here the formula holds the mean alone.",
            f"Take {first_few(bar.text for bar in formula.bars)} out of it.",
        )
