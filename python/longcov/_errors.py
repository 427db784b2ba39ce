"""Faults, and the small helpers that make their messages specific."""

from __future__ import annotations

import contextlib
import difflib
import importlib
import itertools
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any, NamedTuple, TypeVar


class Phrase(NamedTuple):
    """Some words of a message, and the argument or other topic that they are about, if any."""

    text: str
    topic: str | None = None
    value: Any = None


class Message(str):
    """Text that remembers its phrases, so that another interface can say them in its own terms.

    Join messages with ``+``: an f-string keeps only the text.
    """

    phrases: tuple[Phrase, ...]

    def __add__(self, other: str) -> Message:
        return _message(*phrases(self), *phrases(other))

    def __radd__(self, other: str) -> Message:
        return _message(*phrases(other), *phrases(self))


def _message(*parts: Phrase) -> Message:
    message = Message("".join(part.text for part in parts))
    message.phrases = parts
    return message


def phrases(text: object) -> tuple[Phrase, ...]:
    """Return the phrases of a message; any other text is one."""
    return text.phrases if isinstance(text, Message) else (Phrase(str(text)),)


def about(topic: str, text: str, value: object = None) -> Message:
    """Mark words as being about an argument, or a topic that `_cli.wording` lists."""
    return _message(Phrase(text, topic, value))


def option(name: str, value: object = None) -> Message:
    """Name an argument, or show it with a value, as in ``method='ml'``."""
    return about(name, name if value is None else f"{name}={value!r}", value)


class _Fault(ValueError):
    """An error whose message is its cause and then its remedy."""

    def __init__(self, cause: Any = "", remedy: str = "") -> None:
        super().__init__(cause + " " + remedy if remedy else cause)
        self.cause, self.remedy = cause, remedy
        topics = (each.topic or "" for each in phrases(self.args[0]))
        #: The argument concerned, or None.
        self.option = next(filter(str.isidentifier, topics), None)

    def _within(self: _F, context: str) -> _F:
        """Return the same fault, with words before it that say where it arose."""
        return type(self)(context + self.cause, self.remedy)


_F = TypeVar("_F", bound=_Fault)


class DataError(_Fault):
    """The table cannot be analysed as it stands; the message names the cause and the remedy."""

    __module__ = "longcov"


class ModelError(_Fault):
    """The model or the question is ill-posed; the message names the cause and the remedy."""

    __module__ = "longcov"


class UnsuitedError(DataError):
    """The table is sound, but has too few rows or too many times for this structure."""


class ConvergenceWarning(UserWarning):
    """An optimiser or a sampler stopped short of an answer that can be trusted."""

    __module__ = "longcov"


def first_few(values: Iterable[object], most: int = 5) -> str:
    """List the first values for a message."""
    head = list(itertools.islice(values, most + 1))
    shown = [repr(str(value)) if isinstance(value, str) else str(value) for value in head[:most]]
    return ", ".join(shown) + (", …" if len(head) > most else "")


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """Word a message about an unknown name, with the nearest valid ones."""
    names = {str(option).lower(): str(option) for option in valid}
    near = difflib.get_close_matches(str(name).lower(), names, n=3, cutoff=0.6)
    guess = f" Did you mean {' or '.join(repr(names[n]) for n in near)}?" if near else ""
    # A guess may be another method altogether, so a short list of choices is always shown.
    if near and len(names) > 60:
        return f"Unknown {kind} {name!r}.{guess}"
    choices = first_few(names.values(), 60) or "nothing"
    return f"Unknown {kind} {name!r}.{guess} Choose from: {choices}."


def check_choice(kind: str, value: object, valid: Collection[object]) -> None:
    """Refuse an option that is not one of `valid`."""
    if value not in list(valid):
        raise ModelError(unknown(kind, value, valid))


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency; say how to install it, or why it does not load."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except Exception as error:  # A broken installation may raise anything.
        if isinstance(error, ModuleNotFoundError) and error.name in (package, module):
            raise ImportError(
                f'This needs {package}. Install it with: pip install "longcov[{extra}]"'
            ) from error
        raise ImportError(
            f"This needs {package}, which is installed but does not load: "
            f"{type(error).__name__}: {str(error).rstrip('.')}. Reinstall it, or what it needs."
        ) from error


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest calling frame outside this package, and its stack level."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "longcov":
        frame, level = frame.f_back, level + 1
    return frame, level


_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect what `warn` is given in this thread, in place of showing it.

    `warnings.catch_warnings` would swap the whole process's filters, for good if threads overlap.
    """
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's own line."""
    if (held := _HELD.get()) is None:
        warnings.warn(message, category, stacklevel=user_frame()[1])
    else:
        held.append(message)
