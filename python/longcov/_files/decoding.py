"""From a text file's bytes to its characters."""

from __future__ import annotations

import codecs
import re

from longcov._errors import DataError, option, warn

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


def decode(raw: bytes, encoding: str | None) -> str:
    """Return the file's text, with plain line ends and no padding characters."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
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
