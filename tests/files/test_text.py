"""Text files: each is read as the clean one, or refused with the cause."""

import gzip
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

import longcov as lc
from shared_files import shared_path

CLEAN = """id,site,day,score,cost
1,Zürich,2020-03-04,12.5,1234.5
1,Zürich,2020-03-25,,980.25
2,La Coruña,2020-04-03,-9.125,1200000.5
2,La Coruña,2020-05-17,4.0,45.0
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
TABLE = pd.DataFrame(
    {
        "id": [1, 1, 2, 2],
        "site": ["Zürich", "Zürich", "La Coruña", "La Coruña"],
        "day": pd.to_datetime(["2020-03-04", "2020-03-25", "2020-04-03", "2020-05-17"]),
        "score": [12.5, np.nan, -9.125, 4.0],
        "cost": [1234.5, 980.25, 1200000.5, 45.0],
    }
).astype({"day": "datetime64[us]"})


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return lc.read_table(path, **options)

    return read


def assert_same(table, expected=TABLE):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


def with_dates(spelling):
    return re.sub(r"2020-..-..", lambda day: pd.Timestamp(day[0]).strftime(spelling), CLEAN)


def one_column(*cells, sep=","):
    return f"row{sep}x\n" + "".join(f"{row}{sep}{cell}\n" for row, cell in enumerate(cells))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "no-break space": CLEAN.replace("La ", "La\xa0", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "mixed line ends": CLEAN.replace("\n", "\r", 2).rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",,", ",.,").replace("La Coruña", '"La Coruña"').replace(",", "   "),
    "declared separator": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("1200000", "1.200.000"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234").replace("1200000", "1 200 000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "other digits": CLEAN.replace("12.5", "１２．５").replace("-9", "−9"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces by quotes": CLEAN.replace("Zürich", ' "Zürich" '),
    "padded numbers": CLEAN.replace("\n1,", "\n001,").replace("45.0", "045.0"),
    "title": "Pilot study, 2020\n\n" + CLEAN,
    "padded title": "Pilot study;;;;\n;;;;\n" + EUROPEAN,
    "export details": "# Rows: 4\nExported,2020-06-01\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2", "\n\n  \n,,,,\n2") + ",,,,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": CLEAN.replace("\n", ",\n").replace("cost,", "cost"),
    "repeated header": CLEAN.replace("\n2", "\nid,site,day,score,cost\n2", 1),
    **{f"missing {code}": CLEAN.replace(",,", f",{code},") for code in ("NA", ".", "nan", "null")},
    **{
        spelling: with_dates(spelling)
        for spelling in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%m/%d/%y", "%d %b %Y", "%d%b%Y"),
            *("%d-%b-%y", '"%B %d, %Y"', "%m/%d/%Y 12:00 AM", "%Y-%m-%dT01:00:00+01:00"),
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_table(read, form):
    assert_same(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "'Zürich' on line 2.*encoding='cp1252'"),
        (CLEAN + "Total,,,7.375,1202260.25\n", "Left out line 6.*'Total'"),
        (CLEAN + "\nSource: the clinic\n", "Left out line 7"),
        (CLEAN.replace("cost\n", "cost\n,,,mm,€\n"), "Left out line 2.*'mm'"),
        ("Who,,When,Results,\n" + CLEAN, "Took line 2.*header=2"),
    ],
)
def test_what_was_assumed_is_said(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_same(read(content))


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (one_column("03/04/2020"), "line 2.*dayfirst=False", {"dayfirst": True}, "2020-04-03"),
        (one_column("03/04/2020"), "dayfirst=True", {"dayfirst": False}, "2020-03-04"),
        (one_column("25/03/20"), "dayfirst=True", {"dayfirst": True}, "2020-03-25"),
        (one_column("1.234", sep=";"), "'1.234'.*decimal=", {"decimal": ","}, 1234),
        (one_column("1,234", sep=";"), "column 'x'", {"decimal": ","}, 1.234),
        (one_column("1.234", "980", sep="\t"), "two ways", {"decimal": "."}, 1.234),
        (one_column("1.234", "12,5", sep=";"), "two ways", {"decimal": ","}, 1234),
        (one_column('"1,234"'), "two ways", {"decimal": "."}, 1234),
        (one_column("1,5", "2.5", sep=";"), "'2.5'.*'1,5'", {"decimal": ","}, "1.5"),
        (
            one_column("Тверь").encode("cp1251"),
            "Line 2.*encoding=",
            {"encoding": "cp1251"},
            "Тверь",
        ),
        (one_column("男").encode("gbk"), "encoding=", {"encoding": "gbk"}, "男"),
        (one_column(2.5, sep="~"), "one column.*sep=", {"sep": "~"}, 2.5),
        ("Pilot,final\nid,x\n1,2\n2,3\n", "could each.*header=2", {"header": 2}, 2),
    ],
)
def test_the_named_option_settles_an_ambiguous_file(read, content, message, options, expected):
    with pytest.raises(lc.DataError, match=message):
        read(content)
    expected = pd.Timestamp(expected) if "dayfirst" in options else expected
    assert read(content, **options)["x"][0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (",,\n,,\n", "empty"),
        ("id,y\n", "no rows"),
        ("id,y,y\n1,2,3\n", "several columns the name 'y'"),
        (CLEAN.partition("\n")[2], "Cannot find the column names"),
        ("P1,1,3.5\nP1,2,4.5\n", "Cannot find the column names"),
        (CLEAN.replace(",,", ","), "Line 3 has 4 cells"),
        ("id,y,note\n1,2,a\n2,12,5,\n", "Line 3 has 4 cells"),
        ('"id","y"\n"1",1,2\n"2",1,3\n', "Line 2 has 3 cells"),
        (CLEAN.replace("45.0", '"45.0'), "Line 5 opens a quote"),
        (CLEAN.replace("Zürich", '"Zürich'), "Line 2 opens a quote"),
        (CLEAN.replace("03-25", "02-30"), r"'2020-02-30' \(line 3, column 'day'\) is not a date"),
        (one_column("13/01/2020", "01/13/2020"), "line 3.*not a date in the column's order"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "Line 2 is not UTF-8"),
        (bytes(range(256)), "not a table"),
        ('[{"id": 1, "y": 2}]', "not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "Cannot read"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(lc.DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        *({"encoding": "ansi-ish"}, {"encoding": "hex"}, {"sep": ";;"}, {"decimal": ";"}),
        *({"dayfirst": "yes"}, {"header": 0}, {"header": 99}, {"sheet": "Data"}),
    ],
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(lc.DataError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_path_that_is_no_file(tmp_path):
    for path, cause in [(tmp_path / "no.csv", "no.csv"), (tmp_path, "folder"), (3, "name a file")]:
        with pytest.raises(lc.DataError, match=cause):
            lc.read_table(path)


def test_ids_stay_apart(read):
    with pytest.warns(UserWarning, match="both '007' and '7'"):
        assert read(one_column("007", "7"))["x"].tolist() == ["007", "7"]
    for start in (2**53, 2**63, 10**30):
        assert read(one_column(start, start + 1))["x"].nunique() == 2
        assert read(one_column(start, start + 1, "NA"))["x"].nunique() == 2


def test_words_keep_a_column_as_text_whose_numbers_are_usable(read):
    table = read(one_column("1,5", "<5", "2,25", "n.d.", "3", sep=";"))
    assert table["x"].tolist() == ["1.5", "<5", "2.25", "n.d.", "3"]


@pytest.mark.parametrize(
    "cells",
    [("None", "null", "Na"), ("10-01-03", "10-01-04"), ("10²", "10³"), ("Week 2", "Week 12")],
)
def test_labels_are_left_alone(read, cells):
    assert read(one_column(*cells))["x"].tolist() == list(cells)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("Placebo", "placebo"), "'Placebo' and 'placebo'"),
        (("Week 2", "Week2"), "differ only"),
        (("1.5", "(2.5)"), "negative"),
        ([f"${n}.50" for n in range(5)], "units"),
    ],
)
def test_doubtful_text_is_kept_with_a_warning(read, cells, message):
    with pytest.warns(UserWarning, match=message):
        assert read(one_column(*cells))["x"].tolist() == list(cells)


def test_a_short_year_that_may_be_a_birth(read):
    with pytest.warns(UserWarning, match="as 2055"):
        assert read(one_column("04MAR55"))["x"][0] == pd.Timestamp("2055-03-04")


def test_a_cell_may_span_lines_but_not_swallow_rows_in_silence(read):
    assert read(one_column('"late,\nunwell"', "ok"))["x"].tolist() == ["late,\nunwell", "ok"]
    with pytest.warns(UserWarning, match="join lines 3 to 4"):
        read(one_column("ok", '"', '"'))


def test_headers_of_wide_and_indexed_tables(read):
    assert list(read("id,0,3,6\nA,5,6,7\nB,4,4,5\n")) == ["id", "0", "3", "6"]
    assert list(read(",arm,y\nr1,A,n.d.\nr2,B,2\nr3,B,3\n")) == ["column1", "arm", "y"]


@pytest.mark.parametrize("name", ["race", "cd4", "fev", "speech"])
def test_real_files_agree_with_pandas(name):
    path = shared_path(f"data/{name}.csv")
    pd.testing.assert_frame_equal(lc.read_table(path), pd.read_csv(path), rtol=1e-12, atol=0)
