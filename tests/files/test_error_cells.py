"""A spreadsheet's errors are missing values, and are counted."""

from unittest import mock

import pandas as pd
import pytest

import longcov as lc
from longcov._files import workbook as reader

COUNTED = "Read 3 cells .* in {}: 2 #DIV/0!, 1 #VALUE!"


def tables(rows):
    """A table with errors in its first and last rows, and the same with empty cells."""
    clean = pd.DataFrame({"id": range(rows), "arm": "A", "y": 0.5})
    faulty = clean.astype(object)
    for row, name, error in [
        *((0, "y", "#DIV/0!"), (1, "y", "#N/A")),
        *((rows - 1, "y", "#DIV/0!"), (rows - 2, "arm", "#VALUE!")),
    ]:
        faulty.loc[row, name], clean.loc[row, name] = error, float("nan")
    return faulty, clean


@pytest.mark.parametrize("rows", [6, 1200])
def test_in_text(tmp_path, rows):
    faulty, clean = tables(rows)
    faulty.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match=COUNTED.format("columns 'arm', 'y'")) as caught:
        pd.testing.assert_frame_equal(lc.read_table(tmp_path / "a.csv"), clean)
    assert len(caught) == 1


@pytest.mark.parametrize("block", [24, 2**20])
def test_in_the_sheet_that_is_read(tmp_path, block):
    faulty, clean = tables(6)
    with pd.ExcelWriter(path := tmp_path / "a.xlsx", engine="openpyxl") as writer:
        clean.to_excel(writer, sheet_name="clean", index=False)
        faulty.to_excel(writer, sheet_name="faulty", index=False)
    with (
        mock.patch.object(reader, "_BLOCK_BYTES", block),
        pytest.warns(UserWarning, match=COUNTED.format("sheet 'faulty'")),
    ):
        table = lc.read_table(path, sheet="faulty")
    pd.testing.assert_frame_equal(table, lc.read_table(path, sheet="clean"))


def test_a_label_that_starts_with_a_hash_is_kept(tmp_path):
    (tmp_path / "a.csv").write_text("id,cage\n1,#1\n2,#B!\n")
    assert lc.read_table(tmp_path / "a.csv")["cage"].tolist() == ["#1", "#B!"]
