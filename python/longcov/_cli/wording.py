"""Say the library's messages in the command line's terms: flags, where Python has arguments."""

from __future__ import annotations

import re
import shlex
from typing import Any

from longcov._data.times import format_label
from longcov._errors import Phrase, phrases

# The arguments and topics that are not simply a flag of the same name.
_OWN_WORDS = {
    "columns": "--wide",
    "value": "--wide NAME=COLUMNS",
    "dayfirst": "--dayfirst or --monthfirst",
    "row labels": "rows of data, counted from 1",
    "order of visits": 'List them in order with --visits "first,second,...".',
    "value labels": "--codes reads their numbers",
}


def reworded(message: object) -> str:
    """Word a text, an error or a warning for the command line."""
    text = message.args[0] if isinstance(message, Exception) and message.args else message
    return "".join(map(_said, phrases(text)))


def flag(name: str) -> str:
    """Return the flag of an argument."""
    return f"--{name.replace('_', '-')}"


def _said(phrase: Phrase) -> str:
    text, topic, value = phrase
    if topic is None:
        return text
    if value is None:
        return _OWN_WORDS.get(topic, flag(topic))
    if isinstance(value, bool):
        return "--monthfirst" if topic == "dayfirst" and not value else flag(topic)
    if topic == "where":
        value = " and ".join(_condition(*each) for each in value)
    return f"{flag(topic)} {_typed(value)}"


def _condition(column: Any, level: Any) -> str:
    name = column if str(column).isidentifier() else f"`{column}`"
    if level is None:
        return f"is.na({name})"
    if isinstance(level, int | float):
        return f"{name} == {level!r}"
    quoted = format_label(level).replace("'", "''")
    return f"{name} == '{quoted}'"


def _typed(value: Any) -> str:
    """Write a value so that a shell into which it is pasted takes one word, and runs nothing."""
    if isinstance(value, dict):
        return ",".join(f"{_typed(k)}={'VALUE' if v is ... else v}" for k, v in value.items())
    if isinstance(value, list):
        return ",".join(map(_typed, value))
    if re.fullmatch(r"[\w-]+", text := str(value)):
        return text
    return shlex.quote(text) if re.search(r'[$`"\\!]', text) else f'"{text}"'
