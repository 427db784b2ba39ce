"""What is asked of a table of estimates: its tests, their adjustment, and its scale."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from longcov._errors import ModelError, check_choice, option, warn
from longcov._inference.coefficients import Coefficients
from longcov._inference.multiplicity import ADJUSTMENTS, BY_CORRELATION, adjusted
from longcov._inference.scales import EFFECTS, SCALES, Scale
from longcov._inference.transforms import Transform
from longcov._inference.wald import SIDES, Question, t_columns
from longcov._options import confidence_level
from longcov._types import Flags, Floats, Ints

FAMILIES = ("by", "all")
_CHOICES: dict[str, Any] = {"alternative": SIDES, "adjust": ADJUSTMENTS, "adjust_over": FAMILIES}
_CHOICES |= {"scale": SCALES, "effect": EFFECTS}
_DASHES = str.maketrans("._ ", "---")
# The names that SAS, R and emmeans have for the same things.
_ELSEWHERE = {"bon": "bonferroni", "bh": "fdr", "šidák": "sidak", "link": "linear"}


class Request(NamedTuple):
    """The options that every table of means or effects takes."""

    level: float = 0.95
    alternative: str = "two-sided"
    #: On the scale that is shown.
    margin: float | None = None
    adjust: str = "none"
    adjust_over: str = "by"
    scale: str = "linear"
    effect: str | None = None

    @classmethod
    def checked(cls, *given: Any, **named: Any) -> Request:
        """Take the fields, with choices in any letter case. None leaves one at its default."""
        asked = cls(*given, **named)
        found = {}
        for name, valid in _CHOICES.items():
            if (choice := getattr(asked, name)) is not None:
                text = str(choice).lower().translate(_DASHES)
                found[name] = _ELSEWHERE.get(text, text)
                check_choice("adjustment" if name == "adjust" else name, found[name], valid)
        request = cls(confidence_level(asked.level), margin=asked.margin, **found)
        if request.effect and request.scale == "linear":
            raise ModelError(
                option("effect", request.effect) + " compares means on the response scale.",
                "Add " + option("scale", "response") + ".",
            )
        if request.adjust_over == "all" and request.adjust == "none":
            warn(option("adjust_over", "all") + " does nothing without " + option("adjust") + ".")
        return request

    def scale_of(self, transform: Transform | None, response: str, rows: str) -> Scale:
        """Return the scale of some "means", "slopes" or "effects" of a response."""
        if self.scale == "linear":
            return Scale()
        if transform is None:
            raise ModelError(
                f"The transform in {response!r} is not known, so it cannot be undone.",
                "The known ones are logarithms, sqrt and qlogis, in the formula itself. Otherwise "
                "use " + option("scale", "linear") + ".",
            )
        if transform.link == "identity" and re.match(r"(?i)(log|ln)(?!\w*\()", response):
            warn(
                f"{response!r} is taken as it stands. If it holds logarithms, write log() in the "
                "formula instead, so that they can be undone."
            )
        if rows == "means":
            return Scale(transform)
        usual = transform.effect if rows == "effects" else None
        return Scale(transform, self.effect or usual or "difference")

    def question(self, scale: Scale) -> Question:
        """Return the test, on the scale on which it is made."""
        null = scale.null(self.margin, self.alternative == "equivalence")
        return Question.checked(self.level, self.alternative, null)

    def families(self, shape: tuple[int, ...]) -> Iterable[Ints]:
        """Group the rows to adjust, whose shape is (any, members of a family, any)."""
        if self.adjust == "none":
            return []
        numbered = np.arange(np.prod(shape)).reshape(shape).swapaxes(1, 2)
        places = numbered.reshape(shape[0] * shape[2], shape[1])
        if self.adjust == "tukey" and self.adjust_over == "all" and len(places) > 1:
            raise ModelError(
                "Tukey's adjustment is for all the pairs of one set of means.",
                "For several sets together, use " + option("adjust", "mvt") + ".",
            )
        return places.reshape(1, -1) if self.adjust_over == "all" else places

    def tests(
        self,
        coefficients: Coefficients,
        rows: Floats,
        estimable: Flags | slice,
        question: Question,
        families: Iterable[Ints],
    ) -> Floats:
        """Return `T_COLUMNS` for rows, as `scales` has them, adjusted within each family."""
        size = len(coefficients.values)
        contrasts, errors = rows[:, :size], rows[:, size + 1 :]
        added = (errors**2).sum(axis=1) if errors.size else None
        table = t_columns(coefficients, contrasts, estimable, question, rows[:, size], added)
        for family in families:
            family, correlation = family[~np.isnan(table[family, 1])], None
            if self.adjust in BY_CORRELATION:
                family = family[table[family, 1] > 0]  # What cannot vary is never the largest.
                unit, own = (each[family] / table[family, 1:2] for each in (contrasts, errors))
                correlation = unit @ coefficients.covariance @ unit.T + own @ own.T
            table[family, -3:] = adjusted(table[family], correlation, self.adjust, question)
        return table

    def attrs(self, scale: Scale) -> dict[str, Any]:
        """What a plot, a report or `pool` needs to know of the table."""
        is_equivalence = self.alternative == "equivalence"
        found: dict[str, Any] = {
            "level": round(2 * self.level - 1, 12) if is_equivalence else self.level,
            "margin": float(scale.is_ratio if self.margin is None else self.margin),
        }
        for name in ("alternative", "adjust", "adjust_over"):
            if getattr(self, name) != self._field_defaults[name]:
                found[name] = getattr(self, name)
        if scale.transform is not None:
            found |= {"effect": scale.effect, "back_transformed": scale.is_back_transformed}
        return found
