"""Write to the terminal: in its encoding, and with one line to a message."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from longcov._cli.wording import reworded
from longcov._errors import ConvergenceWarning, DataError

# A label from a file must not be able to move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_SIGNS = {"−": "-", "–": "-", "×": "x", "≤": "<=", "≥": ">=", "±": "+/-", "½": "1/2"}


def show(text: str) -> None:
    """Write the result to standard output."""
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        raise
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL:  # Its word for a closed pipe.
            raise BrokenPipeError from error
        raise DataError(f"Cannot write the output: {error.strerror or error}.") from error


def say(kind: str, message: str) -> None:
    """Write one line to standard error, if anyone is listening."""
    line = re.sub(r"\s*\n\s*", " ", message.strip())
    with contextlib.suppress(OSError):
        _write(sys.stderr, f"longcov: {kind}: {line}")


@contextlib.contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Show each distinct warning as one line, but collect those of failures to converge.

    The command owns its process, so it may change the filters.
    """
    seen: set[str] = set()
    failures: list[str] = []

    def report(message: Warning | str, *_: Any, **__: Any) -> None:
        text = reworded(message)
        if isinstance(message, ConvergenceWarning):
            failures.append(text)
            return
        if re.match(r"Glyph \d+ .* missing from", text):  # matplotlib warns of every letter.
            text = (
                "The plot's font lacks some letters of the labels. Set font.family in matplotlibrc."
            )
        if text not in seen:
            seen.add(text)
            say("warning", text)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = report
        yield failures


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
    try:
        stream.write(_NOT_ASCII.sub(lambda found: _spell(found[0], encoding), text) + "\n")
        stream.flush()
    except OSError:
        # Python flushes once more as it exits, and would complain of the same fault.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def _spell(letter: str, encoding: str) -> str:
    """Return a letter, or the nearest that `encoding` has: rho for ρ, and e for é."""
    if letter.encode(encoding, "ignore") != "".encode(encoding):
        return letter
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")
        return name.lower() if greek[1] == "SMALL" else name.title()
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return _SIGNS.get(letter) or bare or ascii(letter)[1:-1]
