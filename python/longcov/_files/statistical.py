"""The files of SAS, SPSS and Stata, through pyreadstat.

The checks refuse the damage that pyreadstat would miss, or not survive.
"""

from __future__ import annotations

import codecs
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from longcov._data.table import warn_of_near_twins
from longcov._errors import DataError, first_few, import_extra, option, unknown, warn
from longcov._files import meanings
from longcov._files.binary import reading, with_rows
from longcov._files.layout import tidy
from longcov._files.options import ReadOptions

_AGAIN = "Copy or export it again."
_XPT_RECORD = 80
_READ_SPSS_HEADER = (
    "import sys; sys.path[:] = sys.argv[2:]; import pyreadstat;"
    "pyreadstat.read_sav(sys.argv[1], metadataonly=True, output_format='dict')"
)


def _check_transport(raw: bytes, file: str) -> None:
    """Refuse an XPT file that is cut short, or that holds several tables."""
    if len(raw) % _XPT_RECORD:
        raise DataError("The XPT file is cut short.", _AGAIN)
    if raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("The XPT file holds several data sets. Export each to a file of its own.")


def _check_stata(raw: bytes, file: str) -> None:
    """Refuse a Stata file without its end, where the value labels are."""
    if raw.startswith(b"<stata_dta>") and raw.rfind(b"</stata_dta>") < 0:
        raise DataError("The Stata file is cut short.", _AGAIN)


def _check_spss(raw: bytes, file: str) -> None:
    """Try the header in another process: labels for a column that is absent crash pyreadstat."""
    if not sys.executable or getattr(sys, "frozen", False):
        return
    command = [sys.executable, "-I", "-c", _READ_SPSS_HEADER, file, *map(str, sys.path)]
    # An exception gives 1, and is met again, with its message, when the file is read.
    if subprocess.run(command, capture_output=True, check=False).returncode not in (0, 1):
        raise DataError("The SPSS file's list of columns and labels is damaged.", _AGAIN)


def _check_row_count(about: Any, size: int, packing: int) -> None:
    """Refuse more rows than `size` bytes can hold: pyreadstat allocates all before it reads one."""
    if (about.number_rows or 0) * about.number_columns > packing * size:
        raise DataError(
            f"The file is cut short or damaged: it declares {about.number_rows:,} rows, which its "
            f"{size:,} bytes cannot hold.",
            _AGAIN,
        )


def _warn_of_lost_labels(about: Any) -> None:
    """Warn of columns that refer to absent labels, as in an old Stata file that is cut short."""
    if lost := [
        name for name in about.variable_to_label if name not in about.variable_value_labels
    ]:
        warn(
            f"The file lacks the value labels that it declares for {first_few(lost)}, so the "
            "numbers are kept. It may be cut short."
        )


class Program(NamedTuple):
    """The program that wrote a file."""

    kind: str
    times: meanings.Formats
    #: The options that apply to its files.
    takes: tuple[str, ...]


_SAS = Program("a SAS data set", meanings.SAS, ("encoding",))
_SPSS = Program("an SPSS file", meanings.SPSS, ("encoding", "codes"))
_PORTABLE = Program("an SPSS portable file", meanings.SPSS, ("codes",))
_STATA = Program("a Stata file", meanings.STATA, ("encoding", "codes"))


class Format(NamedTuple):
    """One of a program's formats."""

    program: Program
    #: The name of pyreadstat's function.
    reader: str
    #: A pattern for the file's first bytes.
    start: bytes
    #: The most cells that one of its bytes can hold.
    packing: int = 1
    #: Refuses damage, given the file's content and its name.
    check: Callable[[bytes, str], None] = lambda raw, file: None


_FORMATS = (
    Format(_SAS, "read_xport", rb"HEADER RECORD\*{7}LIB", 1, _check_transport),
    Format(_SAS, "read_sas7bdat", rb"\x00{12}\xc2\xea\x81\x60", 1000),
    Format(_SPSS, "read_sav", rb"\$FL2@\(#\)", 1, _check_spss),
    Format(_SPSS, "read_sav", rb"\$FL3@\(#\)", 1000, _check_spss),
    Format(_PORTABLE, "read_por", rb".{40}ASCII SPSS PORT FILE"),
    Format(_STATA, "read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", 1, _check_stata),
)


def statistical_format(raw: bytes) -> Format | None:
    """Return the file's format, if it is one of these."""
    if raw.startswith(b"**COMPRESSED**"):
        raise DataError("The file is from SAS's PROC CPORT. Export it with the XPORT engine.")
    return next((each for each in _FORMATS if re.match(each.start, raw, re.DOTALL)), None)


def read_statistical(
    form: Format, raw: bytes, path: Path | None, options: ReadOptions
) -> pd.DataFrame:
    """Read a file whose content is `raw`. `path` is where those bytes are on disk, if anywhere."""
    options.allow_only(form.program.kind, *form.program.takes)
    read = getattr(import_extra("pyreadstat", "files"), form.reader)
    remedy = "Export it again."
    if "encoding" in form.program.takes:
        remedy = (
            "Export it again, or name its encoding, as in " + option("encoding", "cp1252") + "."
        )
    keywords, recode = _decoding(options.encoding)
    with reading(form.program.kind, remedy), _on_disk(raw, path) as file:
        form.check(raw, file)
        _check_row_count(read(file, metadataonly=True, **keywords)[1], len(raw), form.packing)
        stored, about = read(file, disable_datetime_conversion=True, **keywords)
        columns = {
            recode(name): _column(values.rename(recode(name)), about, name, form.program, recode)
            for name, values in with_rows(stored).items()
        }
        labels = {
            recode(name): {recode(code): recode(label) for code, label in each.items()}
            for name, each in about.variable_value_labels.items()
        }
    if "codes" in form.program.takes:  # SAS keeps its labels in another file.
        _warn_of_lost_labels(about)
    frame, coded = pd.DataFrame(columns, copy=False), _find(options.codes or (), list(columns))
    meanings.apply_labels(frame, {name: each for name, each in labels.items() if name not in coded})
    return frame


@contextmanager
def _on_disk(raw: bytes, path: Path | None) -> Iterator[str]:
    """Yield the name of a file that holds `raw`: older versions of pyreadstat take no stream."""
    if path is not None:
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "table")).write_bytes(raw)
        yield str(copy)


def _decoding(encoding: str | None) -> tuple[dict[str, str], Callable[[Any], Any]]:
    """Return pyreadstat's keywords for an encoding, and what finishes each value that it gives."""
    if encoding is None:
        return {}, lambda value: value
    if codecs.lookup(encoding).name.startswith("utf-8"):
        return {"encoding": "UTF-8"}, lambda value: value
    # pyreadstat knows encodings by the system's names, not Python's. Latin-1 hands over the bytes.
    return {"encoding": "ISO-8859-1"}, cache(partial(_recode, encoding))


def _recode(encoding: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # A fixed width may have cut the last letter in two, and this decoder leaves that out.
    return codecs.getincrementaldecoder(encoding)().decode(value.encode("latin-1"))


def _column(
    values: pd.Series, about: Any, key: str, program: Program, recode: Callable[[Any], Any]
) -> pd.Series:
    if about.readstat_variable_types[key] == "string":
        # Text is padded with blanks, and has no other way to be missing.
        text = values.map(lambda cell: tidy(recode(cell)), na_action="ignore")
        text = text.mask(text == "")
        warn_of_near_twins(str(values.name), text.dropna().unique())
        return text
    numbers = values.astype(float) if values.dtype == object else values  # Integers with gaps
    return meanings.as_times(numbers, about.original_variable_types[key] or "", program.times)


def _find(typed: Sequence[str], names: list[str]) -> set[str]:
    """Return the columns that `codes` names; as in SPSS, letter case need not match."""
    found: set[str] = set()
    for each in typed:
        alike = [each] if each in names else [n for n in names if n.casefold() == each.casefold()]
        if not alike:
            raise DataError("In " + option("codes") + ": " + unknown("column", each, names))
        found.update(alike)
    return found
