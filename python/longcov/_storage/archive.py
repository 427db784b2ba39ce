"""The container: a zip file of one JSON document, and of the NumPy arrays that it refers to."""

from __future__ import annotations

import io
import json
import os
import stat
import zipfile
from typing import Any

import numpy as np

from longcov._errors import DataError
from longcov._storage.whole import replacing

FORMAT, VERSION = "longcov fit", 3
_DOCUMENT = "fit.json"
#: The most that a file may unpack to, and the most of that in its document.
MAX_BYTES, MAX_DOCUMENT_BYTES = 8 * 2**30, 2**29
# Nothing is compressed on writing, but a user may pack the members again. Past the first size, a
# file may unpack to only so many times its own.
_ALWAYS_ALLOWED, _MOST_EXPANSION = 2**24, 50
_NPY_HEADER_BYTES = 128


def write(name: str, document: dict[str, Any]) -> None:
    """Write a document, in which arrays become members of their own."""
    arrays: dict[str, Any] = {}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        member = f"arrays/{len(arrays)}.npy"
        arrays[member] = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
        return {"array": member}

    whole = {"format": FORMAT, **document}
    text = json.dumps(whole, indent=1, default=refer, allow_nan=False).encode()
    size = len(text) + sum(each.nbytes + _NPY_HEADER_BYTES for each in arrays.values())
    if size > MAX_BYTES or len(text) > MAX_DOCUMENT_BYTES:
        raise DataError(f"The fit is too large to save. {_sizes(size, len(text))}")
    with replacing(name) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
        for member, values in arrays.items():
            with archive.open(
                zipfile.ZipInfo(member), "w", force_zip64=values.nbytes > 2**30
            ) as out:
                np.lib.format.write_array(out, values, (1, 0), allow_pickle=False)


def read(name: str) -> dict[str, Any]:
    """Return the document with its arrays in place. What is damaged raises Python's own errors."""
    status = os.stat(path := os.path.expanduser(name))
    if not stat.S_ISREG(status.st_mode):
        raise DataError("It is a folder." if os.path.isdir(path) else "It is not an ordinary file.")
    with zipfile.ZipFile(path) as archive:
        if _DOCUMENT not in (unread := set(archive.namelist())):
            raise ValueError(f"it holds no {_DOCUMENT}")
        _refuse_oversized(archive, status.st_size)
        text = _member(archive, _DOCUMENT)
        _refuse_other_versions(json.loads(text))

        def in_place(entry: dict[str, Any]) -> Any:
            if entry.keys() != {"array"} or not isinstance(entry["array"], str):
                return entry
            if entry["array"] not in unread:  # Once each, so that the limit on the size holds.
                raise ValueError(f"the member {entry['array'][:50]!r} is missing, or used twice")
            unread.remove(entry["array"])
            return _array(_member(archive, entry["array"]))

        return json.loads(text, object_hook=in_place)


def _sizes(size: int, document: int) -> str:
    return (
        f"It takes {size:,} bytes, {document:,} of them as text; the limits are {MAX_BYTES:,} and "
        f"{MAX_DOCUMENT_BYTES:,}."
    )


def _refuse_oversized(archive: zipfile.ZipFile, packed: int) -> None:
    size = sum(each.file_size for each in archive.infolist())
    if size > max(_MOST_EXPANSION * packed, _ALWAYS_ALLOWED):
        raise DataError(f"Its {packed:,} bytes would unpack to {size:,}, which is too large.")
    if size > MAX_BYTES or archive.getinfo(_DOCUMENT).file_size > MAX_DOCUMENT_BYTES:
        raise DataError(f"It is too large. {_sizes(size, archive.getinfo(_DOCUMENT).file_size)}")


def _refuse_other_versions(head: Any) -> None:
    if not isinstance(head, dict) or head.get("format") != FORMAT:
        raise ValueError(f"its format is not {FORMAT!r}")
    if type(version := head.get("version")) is not int or version < 1:
        raise ValueError("it has no version")
    if version > VERSION:
        raise DataError(
            f"It has version {version} of the format, from a newer longcov; this one reads up to "
            f"version {VERSION}.",
            "Upgrade longcov.",
        )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    info = archive.getinfo(name)
    # Only for these does zipfile stop unpacking at the size that is asked for.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by another method than deflate")
    with archive.open(info) as member:
        return member.read(info.file_size + 1)  # Reaching the end checks the CRC.


def _array(content: bytes) -> Any:
    """Read an .npy file, trusting its shape no further than its bytes go."""
    file = io.BytesIO(content)
    if np.lib.format.read_magic(file) != (1, 0):
        raise ValueError("an array is not in version 1.0 of NumPy's format")
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in "biufmM" or is_fortran:
        raise ValueError(f"an array holds {dtype}, or runs by column")
    values = np.frombuffer(content, dtype, offset=file.tell()).reshape(shape)
    if max(values.shape, default=0) > len(content):  # An empty array may claim any shape.
        raise ValueError("an array is larger than its bytes")
    return values.astype(dtype.newbyteorder("="))
