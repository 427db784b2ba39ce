"""A report of facts, tables and notes, shown as text in a terminal and as HTML in a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from dataclasses import dataclass, field

import pandas as pd

_WIDTH = 88


@dataclass(frozen=True, eq=False)
class Report:
    """What `summary()` returns. Print it, or leave it as the last line of a notebook cell."""

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        margin = max(map(len, self.facts), default=0) + 2
        facts = [
            textwrap.fill(
                text, _WIDTH, initial_indent=name.ljust(margin), subsequent_indent=" " * margin
            )
            for name, text in self.facts.items()
        ]
        blocks = ["\n".join([self.title, "=" * len(self.title), *facts])]
        for name, table in self.tables.items():
            lines = [name, "-" * len(name), as_text(table).to_string()]
            blocks.append("\n".join([*lines, *table.attrs.get("note", "").splitlines()]))
        if self.notes:
            notes = [
                textwrap.fill(n, _WIDTH, initial_indent="* ", subsequent_indent="  ")
                for n in self.notes
            ]
            blocks.append("\n".join(["Notes", "-----", *notes]))
        return "\n".join(line.rstrip() for line in "\n\n".join(blocks).splitlines())

    def __contains__(self, text: str) -> bool:
        return text in repr(self)

    def _repr_html_(self) -> str:
        parts = [f"<h3>{html.escape(self.title)}</h3>"]
        parts.append(pd.Series(self.facts, dtype=object).to_frame().to_html(header=False))
        for name, table in self.tables.items():
            parts += [f"<h4>{html.escape(name)}</h4>", as_text(table).to_html()]
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])


class Summarised:
    """A result that shows as its summary."""

    def summary(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Format each cell for reading: six digits, but fewer for test statistics and p-values."""
    columns = {name: [_cell(value, str(name)) for value in table[name]] for name in table.columns}
    return pd.DataFrame(columns, index=table.index, dtype=object)


def _cell(value: object, name: str) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "NaN"
    if name == "p":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if name in ("t", "F") and abs(value) < 1e6:
        return f"{value:.2f}"
    if name.endswith("df"):
        return f"{value:.1f}".removesuffix(".0")
    return f"{value:.6g}"
