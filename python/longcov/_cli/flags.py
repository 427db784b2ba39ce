"""The kinds of value that flags take."""

from __future__ import annotations

import argparse
import csv
import math
import re
from collections.abc import Collection
from typing import Any

from longcov._errors import unknown

_MOST_IN_RANGE = 10_000


def add_choice(
    group: Any, flag: str, choices: Collection[str], purpose: str, keep_default: bool = True
) -> None:
    """Add an option that takes one of `choices` in any letter case; the first is the default.

    Without `keep_default` it is None unless given, and what it is passed to decides.
    """
    first, *others = choices

    def choose(text: str) -> str:
        for choice in choices:
            if choice.lower() == text.lower():
                return choice
        raise argparse.ArgumentTypeError(unknown("value", text, choices))

    meaning = f"{purpose}: {first} (the default), {', '.join(others)}"
    default = first if keep_default else None
    group.add_argument(flag, type=choose, default=default, metavar="NAME", help=meaning)


def listed(text: str) -> list[str]:
    """Split at commas, as in a CSV file, so that quotes protect an item's own."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()] or [text]


def number(text: str) -> float:
    """Read a finite number."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number, not {text!r}")


def numbers(text: str) -> list[float]:
    """Read ``1,2,4``."""
    return list(map(number, text.split(",")))


def confidence(text: str) -> float:
    """Read a confidence level."""
    if not 0 < (level := number(text)) < 1:
        raise argparse.ArgumentTypeError(f"expected a share such as 0.95, not {text!r}")
    return level


def named_numbers(text: str) -> list[tuple[str, float]]:
    """Read ``rho=0.5,tau2=1``."""
    pairs = []
    for item in re.split(r",(?![^\[]*\])", text):  # The comma in cov[1,2] parts nothing.
        name, _, value = (piece.strip() for piece in item.rpartition("="))
        try:
            pairs.append((name, float(value)))
        except ValueError:
            name = ""
        if not name:
            raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, as in rho=0.5, not {text!r}")
    return pairs


def named_formulas(text: str) -> list[tuple[str, str]]:
    """Read ``top=arm + sex,rate``. A name alone has the formula 1."""
    pairs: list[tuple[str, str]] = []
    for item in text.split(","):
        if pairs and pairs[-1][1].count("(") > pairs[-1][1].count(")"):  # As in bs(age, df=3).
            pairs[-1] = pairs[-1][0], f"{pairs[-1][1]},{item}"
        else:
            name, *terms = (each.strip() for each in re.split("[=~]", item, maxsplit=1))
            pairs.append((name, terms[0] if terms else "1"))
    return pairs


def named_values(text: str) -> list[tuple[str, Any]]:
    """Read numbers as `named_numbers` does, or one label, as in ``visit=Week 16``."""
    try:
        return named_numbers(text)
    except argparse.ArgumentTypeError:
        name, _, label = (piece.strip() for piece in text.partition("="))
    if not (name and label):
        raise argparse.ArgumentTypeError(f"expected COLUMN=VALUE, as in age=50, not {text!r}")
    return [(name, label)]


def contrast_weights(text: str) -> tuple[str, list[tuple[str, float]]]:
    """Read ``doses: Low=1/2, High=1/2, Placebo=-1``."""
    form = "NAME:LEVEL=WEIGHT,..., as in doses:Low=1/2,High=1/2,Placebo=-1"
    name, _, items = (piece.strip() for piece in text.partition(":"))
    try:
        pairs = [_for_arm(item, form) for item in listed(items)]
        parts = [(level, *weight.partition("/")[::2]) for level, weight in pairs]
        return name, [(level, number(a) / number(b or "1")) for level, a, b in parts]
    except (argparse.ArgumentTypeError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}") from None


def subject_shares(text: str) -> tuple[str, list[float]]:
    """Read ``1,0.9,0.8``, perhaps after a subject's label and an equals sign."""
    subject, _, shares = text.rpartition("=")
    return subject.strip(), numbers(shares)


def arm_size(text: str) -> tuple[str, float]:
    """Read ``Active=2``."""
    arm, size = _for_arm(text, "ARM=NUMBER, as in Active=2")
    return arm, number(size)


def arm_sizes(text: str) -> tuple[str, list[float]]:
    """Read ``Active=0,2,5``, or the range ``Active=0:10:2``, which includes its end."""
    form = "ARM=FROM:TO:STEP or ARM=A,B,..., as in Active=0:10:2"
    arm, sizes = _for_arm(text, form)
    if ":" not in sizes:
        return arm, numbers(sizes)
    first, last, *others = map(number, sizes.split(":"))
    if others[1:] or not (step := math.copysign(others[0] if others else 1, last - first)):
        raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")
    if not (steps := (last - first) / step) < _MOST_IN_RANGE:
        raise argparse.ArgumentTypeError(f"{text!r} has more than {_MOST_IN_RANGE:,} values")
    # Rounding keeps three steps of 0.1 at 0.3.
    digits = 9 - math.floor(math.log10(abs(step)))
    return arm, [round(first + j * step, digits) + 0.0 for j in range(int(steps + 1e-9) + 1)]


def _for_arm(text: str, form: str) -> tuple[str, str]:
    arm, _, value = (piece.strip() for piece in text.rpartition("="))
    if not arm:
        raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")
    return arm, value
