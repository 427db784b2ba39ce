"""Write a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from longcov._errors import DataError

_PARTIAL = "longcov-{}.partial"


def file_name(path: object) -> str:
    """Return a path as text, or refuse what is none."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str):
        raise DataError(f"Expected the name of a file, not a {type(path).__name__}.")
    if not name or "\0" in name:
        raise DataError(f"{name!r} is not the name of a file.")
    return name


def obstacle(name: str) -> str | None:
    """Say why a file could not be written, if that is known before trying."""
    target = os.path.realpath(os.path.expanduser(name))
    folder, exists = os.path.dirname(target), os.path.exists(target)
    faults = {
        "it is a folder": os.path.isdir(target) or name.endswith((os.sep, "/")),
        "it is not an ordinary file": exists and not os.path.isfile(target),
        "its folder does not exist": not os.path.isdir(folder),
        "permission is denied": not all(
            os.access(x, os.W_OK) for x in [folder, *[target] * exists]
        ),
    }
    return next((cause for cause, applies in faults.items() if applies), None)


@contextlib.contextmanager
def replacing(name: str) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the name only once it is complete."""
    if cause := obstacle(name):
        raise DataError(f"Cannot write {name!r}: {cause}.")
    target = Path(os.path.realpath(os.path.expanduser(name)))
    partial = target.with_name(_PARTIAL.format(secrets.token_hex(8)))
    _clear_abandoned(target.parent)
    try:
        with open(partial, "xb") as file:
            _lock(file, wait=True)
            if target.is_file():  # It holds subjects' data, so who may read it must not change.
                os.chmod(partial, target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # Elsewhere the lock is kept until it has its name.
                file.close()
            os.replace(partial, target)
    except OSError as error:
        raise DataError(f"Cannot write {name!r}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _lock(file: BinaryIO, wait: bool) -> bool:
    """Mark a file as in use until it is closed, or its process dies; False if that fails."""
    if sys.platform == "win32":  # There an open file cannot be deleted in any case.
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:
        return False
    return True


def _clear_abandoned(folder: Path) -> None:
    """Delete what killed writers have left, since it may hold subjects' data."""
    for path in folder.glob(_PARTIAL.format("[0-9a-f]" * 16)):
        with contextlib.suppress(OSError):
            # An empty file may be one whose writer is about to lock it.
            if path.is_file() and path.stat().st_size:
                with open(path, "rb") as file:
                    is_free = _lock(file, wait=False)
                if is_free:
                    path.unlink()
