"""`read_table`: tell a file's format from its content, and hand it to that format's reader."""

from __future__ import annotations

import os
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from longcov._errors import DataError
from longcov._files.binary import read_parquet
from longcov._files.decoding import decode, unpack
from longcov._files.delimited import read_delimited
from longcov._files.options import ReadOptions
from longcov._files.statistical import read_statistical, statistical_format
from longcov._files.workbook import Needs, read_workbook

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PARQUET = b"PAR1\x15"


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    codes: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SAS, SPSS or Stata file, as it was saved.

    The options are needed only where a file can be read in two ways, and then the error
    names the one to give.

    Parameters
    ----------
    path : str or path-like
        A local file. Its content decides the format, not its name. It may be gzipped.
    encoding : str, optional
        The encoding of a SAS, SPSS or Stata file, or of text with no byte-order mark, such as
        ``"cp1250"``.
    sep : str, optional
        The character between cells, or ``"tab"``. A space stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other character then separates thousands.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April (True) or 4 March (False).
    sheet : str or int, optional
        A workbook's sheet: its name, or its number counted from 1.
    header : int, optional
        The line or spreadsheet row with the column names, counted from 1.
    names : list of str, optional
        The column names, in order, for text or a sheet that has none. With `header`, they
        replace the names on that line.
    codes : str or list of str, optional
        The columns of an SPSS or Stata file that keep their codes, and do not take their value
        labels: a week that is needed as a number, for instance.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates and text. A column of numbers stays text if it has words such as ``<5``,
        or if distinct IDs would merge, as ``007`` and ``7`` would. A column whose values all
        have labels is an ordered categorical. Declared missing values are missing.

    Raises
    ------
    DataError
        If the file is missing, damaged or ambiguous.
    ImportError
        If the format needs the ``files`` extra, and that is not installed.

    Warns
    -----
    UserWarning
        Of labels that differ only in case or spaces, rows of units or totals that were left
        out, an encoding that was assumed, cells with an error such as ``#DIV/0!``, and columns
        in which only some values have labels.
    """
    coded = [codes] if isinstance(codes, str) else codes
    options = ReadOptions(encoding, sep, decimal, dayfirst, sheet, header, names, coded)
    return read_file(path, options)


def read_file(
    path: str | os.PathLike[str], options: ReadOptions, needs: Needs | None = None
) -> pd.DataFrame:
    """Read a file. Among a workbook's sheets, `needs` may single one out."""
    file, raw = _load(path)
    if raw.startswith(_WORKBOOKS):
        return read_workbook(raw, options, needs)
    if raw.startswith(_PARQUET):
        return read_parquet(raw, options)
    if form := statistical_format(raw):
        return read_statistical(form, raw, file, options)
    options.allow_only("a text file", "encoding", "sep", "decimal", "dayfirst", "header", "names")
    return read_delimited(decode(raw, options.encoding), options)


def _load(path: str | os.PathLike[str]) -> tuple[Path | None, bytes]:
    """Return the path, unless it is of a gzipped file or a pipe, and the content."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must name a file, not be a {type(path).__name__}.")
    try:
        file = Path(os.path.expanduser(path))
        if file.is_dir():
            raise IsADirectoryError("it is a folder")
        saved = file.read_bytes()
        raw = unpack(saved)
        return file if raw is saved and file.is_file() else None, raw
    except DataError:
        raise
    except (OSError, ValueError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {os.fspath(path)!r}: {cause}.") from error
