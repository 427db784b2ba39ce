"""Workbooks, Parquet and SAS files."""

import datetime as dt
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import longcov as lc

TABLE = pd.DataFrame(
    {
        "id": [1, 1, 2],
        "site": ["Zürich", None, "Oslo"],
        "day": pd.to_datetime(["2020-03-04", "2020-03-05", "2020-04-03"]),
        "y": [1.234, np.nan, 0.0],
    }
)
WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.set_index("id").to_parquet(path),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path), file_format_version=5),
}


def workbook(path, merge=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


@pytest.mark.parametrize("kind", WRITERS)
def test_the_content_decides_the_format(tmp_path, kind):
    WRITERS[kind](TABLE, tmp_path / f"table.{kind}")
    table = lc.read_table((tmp_path / f"table.{kind}").rename(tmp_path / "table.csv"))
    assert table["site"].isna().tolist() == [False, True, False]
    pd.testing.assert_frame_equal(
        table.fillna({"site": ""}), TABLE.fillna({"site": ""}), check_dtype=False, rtol=0, atol=0
    )


@pytest.mark.parametrize("kind", WRITERS)
def test_faults_are_named(tmp_path, kind, monkeypatch):
    path = tmp_path / f"table.{kind}"
    WRITERS[kind](TABLE.assign(site=["Oslo", "oslo", "Oslo"]), path)
    with pytest.warns(UserWarning, match="'Oslo' and 'oslo'"):
        lc.read_table(path)
    with pytest.raises(lc.DataError, match="sep does not apply"):
        lc.read_table(path, sep=";")
    whole = path.read_bytes()
    for length in (40, 160, len(whole) - 30):
        path.write_bytes(whole[:length])
        with pytest.raises(lc.DataError, match=r"Cannot read|cut short"):
            lc.read_table(path)
    path.write_bytes(whole)
    for module in ("python_calamine", "pyarrow.parquet", "pyreadstat"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"\[files\]"):
        lc.read_table(path)


def test_a_damaged_sas7bdat(tmp_path):
    (tmp_path / "a.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60" + bytes(400))
    with pytest.raises(lc.DataError, match="as a SAS data set"):
        lc.read_table(tmp_path / "a.sas7bdat")


def test_a_sheet_as_people_type_it(tmp_path):
    rows = [
        *(["Synthetic trial"], [], ["id", " day ", "y"]),
        *(["A", dt.date(2020, 3, 4), 1.234], [None, "25/03/2020", " 2.5"], []),
        ["B", dt.datetime(2020, 4, 3, 12), "NA"],
    ]
    path = workbook(tmp_path, merge="A4:A5", data=rows)
    table = lc.read_table(path)
    assert table["id"].tolist() == ["A", "A", "B"]
    assert table["day"].dt.strftime("%m-%d %H").tolist() == ["03-04 00", "03-25 00", "04-03 12"]
    np.testing.assert_array_equal(table["y"], [1.234, 2.5, np.nan])
    pd.testing.assert_frame_equal(lc.read_table(path, header=3), table)


def test_decimal_commas_in_text_leave_true_numbers_alone(tmp_path):
    path = workbook(tmp_path, data=[["id", "y"], [1, 1.234], [2, "1.000,5"]])
    with pytest.raises(lc.DataError, match="decimal=','"):
        lc.read_table(path)
    assert lc.read_table(path, decimal=",")["y"].tolist() == [1.234, 1000.5]


def test_choosing_a_sheet(tmp_path):
    path = workbook(tmp_path, pilot=[["id", "y"], [1, 2]], main=[["id", "y"], [1, 3]])
    with pytest.raises(lc.DataError, match=r"'pilot', 'main'.*sheet="):
        lc.read_table(path)
    with pytest.raises(lc.DataError, match="Did you mean 'main'"):
        lc.read_table(path, sheet="Main")
    # The workbook's first sheet is empty.
    assert [lc.read_table(path, sheet=each)["y"][0] for each in ("main", 2, "3")] == [3, 2, 3]


def test_long_ids_with_gaps_in_parquet(tmp_path):
    pl.DataFrame({"id": [2**60, 2**60 + 1, None], "y": [1, None, 3]}).write_parquet(tmp_path / "p")
    table = lc.read_table(tmp_path / "p")
    assert table["id"].nunique() == 2
    assert table["y"].dtype == float


def test_importing_loads_no_reader():
    code = (
        "import sys, pandas; before = set(sys.modules); import longcov;"
        "print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "longcov" in loaded
    assert not {"python_calamine", "pyreadstat", "pyarrow.parquet", "openpyxl"} & set(loaded)
