"""IDs that look like one number, and files that look like tables."""

import bz2
import gzip
import lzma
import pickle

import pytest

import longcov as lc

R_VERSIONS = b"X\n\0\0\0\3\0\4\3\1\0\3\5\0" + bytes(40)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a").write_bytes(content if isinstance(content, bytes) else content.encode())
        return lc.read_table(tmp_path / "a", **options)

    return read


def lines(name, cells, repeats=1, sep=","):
    return f"{name}{sep}y\n" + "".join(f"{cell}{sep}1\n" for cell in cells for _ in range(repeats))


@pytest.mark.parametrize("repeats", [1, 600])  # The second is read in bulk, and its twin is late.
@pytest.mark.parametrize(
    ("name", "cells", "sep"),
    [
        ("who", [f"1.{k}" for k in range(1, 13)], ","),
        ("who", [f"1,{k}" for k in range(1, 13)], ";"),
        ("USUBJID", ["3", "2.1", "2.10"], ","),
        ("well", ["1E2", "2E3", "10E1"], ","),
        ("PatientID", ["12345678901234567.1", "12345678901234567.2"], "\t"),
    ],
)
def test_ids_that_are_one_number_stay_apart(name, cells, sep, repeats, read):
    with pytest.warns(UserWarning, match="stays text"):
        assert read(lines(name, cells, repeats, sep))[name].unique().tolist() == cells


def test_measurements_that_are_typed_unevenly_stay_numbers(read):
    assert read(lines("x", ["1.5", "1.50", "2"])).x.tolist() == [1.5, 1.5, 2]
    assert read(lines("id", ["7", "7.0", "8"])).id.tolist() == [7, 7, 8]
    with pytest.warns(UserWarning, match="read as one number"):
        assert read(lines("x", ["1.5", "1.50", "2.5"])).x.tolist() == [1.5, 1.5, 2.5]


def test_options_that_the_file_contradicts_are_warned_of(read):
    with pytest.warns(UserWarning, match="encoding='cp1251' is not used"):
        read(lines("x", [1, 2]).encode("utf-16"), encoding="cp1251")
    read(lines("x", [1, 2]).encode("utf-8-sig"), encoding="UTF8")
    with pytest.warns(UserWarning, match="'2.500'.* was read as thousands"):
        read(lines("x", ["2.500", "3.5"], sep=";"), decimal=",")


def zstd(content):
    return pytest.importorskip("pyarrow").compress(content, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zstd])
@pytest.mark.parametrize("content", [R_VERSIONS, b"RDX3\n" + R_VERSIONS, b"A\n3\n262913\n197888\n"])
def test_an_r_data_file_is_named(content, pack, read):
    with pytest.raises(lc.DataError, match=r"an R data file.*write\.csv"):
        read(pack(content))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (pickle.dumps({"id": [1]}), "pickle"),
        (b"ARROW1\0\0", "Feather"),
        (b"SQLite format 3\0", "SQLite"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12\n", "Git LFS"),
    ],
)
def test_other_files_are_named(content, kind, read):
    with pytest.raises(lc.DataError, match=kind):
        read(content)


def test_a_saved_fit_is_named(tmp_path):
    table = lc.datasets.load("orthodont")
    lc.fit("distance ~ 1", table, subject="Subject", time="age", cov="cs").save(tmp_path / "a")
    with pytest.raises(lc.DataError, match="a saved fit"):
        lc.read_table(tmp_path / "a")
