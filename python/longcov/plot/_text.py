"""Text that fits its axes. Text from a table passes through here, and so stays text."""

from __future__ import annotations

import re
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Keywords under which matplotlib reads no markup in a string.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
#: A typical character's width, and a line's height, in units of the font's size.
LETTER, LINE = 0.58, 1.25
#: Numbers that would need a font under this many points are left out.
LEAST_FONT = 5.0

# No font draws these, and most of them would make an SVG file invalid.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
# Axes with room for this many ems across and down keep the full font.
_AMPLE = (26, 18)
_LEAST_SCALE = 0.8  # Of matplotlib's 10 points, that leaves 8.


def printable(words: object) -> str:
    """Write control characters as Python's escapes."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(words))


def width_of(words: str, size: float) -> float:
    """Estimate a text's width in points."""
    return max(map(len, words.split("\n"))) * LETTER * size


def wrapped(words: object, length: float, size: float) -> str:
    """Make a text printable, and break its lines where they would exceed `length` points."""
    most = max(int(length / (LETTER * size)), 10)
    lines = printable(words).split("\n")
    is_endless = any(len(word) > 2 * most for line in lines for word in line.split())
    fill = textwrap.TextWrapper(most, break_long_words=is_endless).fill
    return "\n".join(each if len(each) <= most else fill(each) for each in lines)


@dataclass(frozen=True)
class Room:
    """The size of some axes in points, and the fonts that suit it."""

    width: float
    height: float
    #: What matplotlib's own font sizes are multiplied by.
    scale: float

    @classmethod
    def of(cls, ax: Axes) -> Room:
        from matplotlib import rcParams

        width, height = (72 * side / ax.figure.dpi for side in (ax.bbox.width, ax.bbox.height))
        share = min(width / _AMPLE[0], height / _AMPLE[1]) / rcParams["font.size"]
        return cls(width, height, min(max(share**0.45, _LEAST_SCALE), 1.0))

    @property
    def is_cramped(self) -> bool:
        """Whether the font can shrink no further, so that what is not essential should go."""
        return self.scale == _LEAST_SCALE

    def font(self, size: str | float = "medium") -> float:
        """Scale one of matplotlib's font sizes, and return it in points."""
        from matplotlib.font_manager import FontProperties

        return self.scale * FontProperties(size=size).get_size_in_points()

    @property
    def small(self) -> float:
        """The size of legends and notes, which shrinks less since it starts lower."""
        return self.font("small") / self.scale**0.3
