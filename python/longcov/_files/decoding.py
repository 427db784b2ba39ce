"""From a file's bytes, perhaps gzipped, to its characters."""

from __future__ import annotations

import codecs
import gzip
import importlib
import io
import re
from contextlib import suppress

from longcov._errors import DataError, option, warn

_GZIP = b"\x1f\x8b"
# gzip again, bzip2, xz, Zstandard, 7-Zip and tar.
_STILL_PACKED = re.compile(
    rb"\x1f\x8b|BZh\d1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar(\x0000|  \x00)",
    re.DOTALL,
)
_MIB = 2**20
# Tables shrink 3 to 10 times, and SAS's padded ones about 100; one byte repeated shrinks 1,000.
_ALWAYS_ALLOWED, _MOST_GROWTH, _NEVER_ALLOWED = 128 * _MIB, 200, 8192 * _MIB
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PROBE = 4096
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_MARKUP = re.compile(r'\s*(<[?!]|<(html|table)\b|(\[\s*)?\{\s*")', re.IGNORECASE)
# Western words have an accent or two among ASCII letters. Other scripts fill whole words.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])"
    rb"|[\xc2-\xc5][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]"
)
_FOREIGN = {
    rb"RD[ABX][23]\n|[XB]\n\0*[\2\3]\0|A\r?\n[23]\r?\n\d+\r?\n": (
        "an R data file (.rds or .RData)",
        "In R, save its table with write.csv(), or arrow::write_parquet() to keep its factors.",
    ),
    rb"\x80[\2-\5][\x95c}\]]": ("a Python pickle", "Save its table with to_parquet()."),
    rb"ARROW1\0|FEA1": ("a Feather or Arrow file", "Save its table as Parquet."),
    rb"SQLite format 3\0": ("an SQLite database", "Export the table as CSV."),
    rb"\x89HDF\r\n|MATLAB \d\.\d MAT|\x93NUMPY": ("a file of arrays", "Save the table as CSV."),
    rb"%PDF-\d": ("a PDF document", "Ask for the table as CSV or Excel."),
    rb"PK\x03\x04.{26}fit\.json": ("a saved fit", "Open it with longcov.load, or longcov report."),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the table with: git lfs pull"),
}


def unpack(raw: bytes) -> bytes:
    """Return what a gzipped file holds, or the very bytes of any other file."""
    if raw.startswith(_GZIP):
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as content:
            limit = min(max(_ALWAYS_ALLOWED, _MOST_GROWTH * len(raw)), _NEVER_ALLOWED)
            # The size that a file declares may be false, so it is measured, keeping nothing.
            while content.read(_MIB):
                if content.tell() > limit:
                    raise DataError(
                        f"The gzipped file expands from {len(raw):,} bytes to over "
                        f"{limit // _MIB:,} MiB, which is too much to unpack in memory.",
                        "If you trust it, unpack it yourself.",
                    )
            size = content.tell()
            content.seek(0)
            raw = content.read(size)
    _refuse_foreign(raw)
    if _STILL_PACKED.match(raw):
        raise DataError(
            "The file is an archive, or is compressed in another way than once by gzip.",
            "Unpack it first.",
        )
    return raw


def _refuse_foreign(raw: bytes) -> None:
    """Name a file that holds data in a form that is not read, however R may have packed it."""
    head = raw[:_PROBE]
    with suppress(Exception):  # A module may be absent, and the file is refused anyway.
        for start, module in ((b"BZh", "bz2"), (b"\xfd7zXZ", "lzma")):
            if raw.startswith(start):
                head = importlib.import_module(module).open(io.BytesIO(raw)).read(64)
        if raw.startswith(b"\x28\xb5\x2f\xfd"):
            head = importlib.import_module("pyarrow").input_stream(io.BytesIO(raw), "zstd").read(64)
    for pattern, (kind, remedy) in _FOREIGN.items():
        if re.match(pattern, head, re.DOTALL):
            raise DataError(f"The file is {kind}, which is not read as a table.", remedy)


def decode(raw: bytes, encoding: str | None) -> str:
    """Return the file's text, with plain line ends and no padding characters."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked and encoding and not codecs.lookup(encoding).name.startswith(marked):
        warn(option("encoding", encoding) + f" is not used: the file is marked as {marked}.")
    known = marked or encoding or _unmarked_utf16(raw[:_PROBE])
    try:
        text = raw.decode(known or "utf-8")
    except UnicodeError as error:
        text = _as_code_page(raw, known, getattr(error, "start", 0))
    _refuse_other_formats(text[:_PROBE])
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Joined files have marks in the middle, fixed-width exports pad with NUL, and DOS ends in ^Z.
    return text.replace("\ufeff", "").replace("\0", " ").rstrip("\x1a")


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _as_code_page(raw: bytes, known: str | None, position: int) -> str:
    _refuse_other_formats(raw[:_PROBE].decode(known or "cp1252", "replace"))
    line = max(len(raw[: position + 1].splitlines()), 1)
    if known or _NOT_WESTERN.search(raw):
        raise DataError(
            f"Line {line} is not {known or 'UTF-8'} text: it has the bytes "
            f"{raw[position : position + 4].hex(' ')}. Save the file as UTF-8, or name its "
            f"encoding, as in " + option("encoding", "cp1252") + ". Others are cp1250 (Central "
            "European), cp1251 (Cyrillic), gbk (Chinese) and shift_jis (Japanese)."
        )
    # One byte is one letter, so a wrong guess misspells labels but never merges them.
    text = raw.decode("cp1252")
    before = re.split(r'[\s,;"]', text[max(position - 20, 0) : position])[-1]
    after = re.split(r'[\s,;"]', text[position + 1 : position + 20])[0]
    warn(
        f"The file is not UTF-8, so it was read as Windows Western text, which gives "
        f"{before + text[position] + after!r} on line {line}. Confirm that with "
        + option("encoding", "cp1252")
        + ", or name another encoding."
    )
    return text


def _refuse_other_formats(head: str) -> None:
    if len(_CONTROL.findall(head)) > len(head) / 100 or _MARKUP.match(head):
        raise DataError(
            "The file is not a table in a known format. Save it as CSV, TSV, Excel, Parquet, "
            "SAS, SPSS or Stata."
        )
