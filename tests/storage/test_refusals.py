"""What cannot be saved, and files that must not be loaded."""

import os
import struct
import zipfile

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import longcov as lc
from cases import Saturating, bend, bump, cauchy, fit, ragged
from longcov._storage import archive
from storage.saved import document, members, npy, rewritten

TABLE = ragged(1, 14)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.longcov"
    fit(TABLE, [lc.Unstructured(nugget=True), "CAR1"], "y ~ g", fixed={"sigma2": 2}).save(path)
    return path


@pytest.mark.parametrize(
    "cov",
    [
        lc.CustomCorrelation(cauchy, {"width": 1.0}),
        lc.SAD(lc.CustomClock(bend, {"bend": 0.3})),
        lc.CAR1(variance=lc.LevelVariance("g") * lc.CustomVariance(bump, {"bump": 0.5})),
        lc.CAR1(variance=Saturating()),
    ],
    ids=repr,
)
def test_code_is_not_saved(cov, tmp_path):
    with pytest.raises(lc.ModelError, match="holds code of your own"):
        fit(TABLE, cov).save(tmp_path / "fit")
    assert not os.listdir(tmp_path)


def test_a_dask_table_is_not_saved(tmp_path):
    with dask.config.set(scheduler="synchronous"):
        result = fit(dd.from_pandas(TABLE, 2), "CAR1")
    with pytest.raises(ValueError, match=r"Saving a fit needs every row in memory.*Dask"):
        result.save(tmp_path / "fit")


def test_a_table_that_has_changed_is_saved_as_it_was_or_not_at_all(tmp_path, monkeypatch):
    def changed_after_its_fit():
        y = TABLE["y"].to_numpy().copy()
        roles = {"subject": TABLE["id"], "time": TABLE["t"], "cov": "cs"}
        result = lc.Model.from_arrays(y, TABLE[["x"]], **roles).fit()
        y[0] += 1
        return result

    (small := changed_after_its_fit()).save(tmp_path / "fit")
    assert lc.load(tmp_path / "fit").resid.equals(small.resid)
    monkeypatch.setattr("longcov._data.table._FEW_ROWS", 0)  # A large table is not copied.
    with pytest.raises(lc.ModelError, match="If the table has changed, fit it again"):
        changed_after_its_fit().save(tmp_path / "fit")


def test_data_from_outside_the_table(tmp_path):
    dose, both = TABLE["x"].to_numpy(), TABLE[["x", "w"]].to_numpy()
    roles = {"subject": "id", "time": "t", "cov": "cs"}
    (result := lc.fit("y ~ exp(dose)", TABLE, **roles)).save(tmp_path / "fit")
    assert lc.load(tmp_path / "fit").params.equals(result.params)
    with pytest.raises(lc.ModelError, match="add those as columns"):
        lc.fit("y ~ I(both[:, 0])", TABLE, **roles).save(tmp_path / "fit")
    del dose, both


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (".", "it is a folder"),
        ("no/fit", "folder does not exist"),
        ("", "not the name"),
        (3, "int"),
    ],
)
def test_a_path_that_cannot_be_written(name, cause, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(lc.DataError, match=cause):
        lc.load(saved).save(name)


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_write_that_fails_leaves_the_old_file(fault, saved, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise fault

    (path := tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises((lc.DataError, KeyboardInterrupt), match=r"No space left|^$"):
        lc.load(saved).save(path)
    assert (os.listdir(tmp_path), path.read_text()) == (["fit"], "old")


@pytest.mark.skipif(os.name != "posix", reason="It needs modes, links and pipes.")
def test_modes_links_and_pipes(saved, tmp_path):
    (path := tmp_path / "fit").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    lc.load(saved).save(link)
    assert link.is_symlink()
    assert (path.stat().st_mode & 0o777, path.read_bytes()) == (0o600, saved.read_bytes())
    os.mkfifo(pipe := tmp_path / "pipe")
    for use in (lc.load, lc.load(saved).save):
        with pytest.raises(lc.DataError, match="not an ordinary file"):
            use(pipe)


def test_what_is_no_saved_fit(saved, tmp_path):
    (tmp_path / "text").write_text("id,y\n")
    np.savez(tmp_path / "arrays.npz", y=[1])
    rewritten(saved, tmp_path / "other", lambda x: x.update(format="other"))
    rewritten(saved, tmp_path / "deep", **{"fit.json": "[" * 200_000})
    causes = {"absent": "No such file", ".": "It is a folder", "text": "not a zip file"}
    causes |= {"arrays.npz": "holds no fit.json", "other": "format is not", "deep": "damaged"}
    for name, cause in causes.items():
        with pytest.raises(lc.DataError, match=f"^Cannot load .*{cause}"):
            lc.load(tmp_path / name)


def test_a_newer_version_is_named_whatever_it_holds(saved, tmp_path):
    path = rewritten(saved, tmp_path / "fit", lambda x: x.update(version=4, table={"array": "new"}))
    with pytest.raises(lc.DataError, match=r"version 4 .* newer longcov.*Upgrade"):
        lc.load(path)


def test_added_entries_and_compression_do_no_harm(saved, tmp_path):
    def add(changed):
        for each in (changed, changed["model"], changed["estimate"]["optimization"]):
            each["added"] = 1

    path = rewritten(saved, tmp_path / "fit", add, zipfile.ZIP_DEFLATED, notes="mine")
    assert str(lc.load(path).summary()) == str(lc.load(saved).summary())


def test_cut_or_flipped_bytes_are_refused_or_harmless(saved, tmp_path):
    whole, path, expected = saved.read_bytes(), tmp_path / "fit", lc.load(saved).to_dict()
    refused = 0
    for at in [*range(0, len(whole), 97), *range(len(whole) - 70, len(whole), 3)]:
        path.write_bytes(whole[:at])
        with pytest.raises(lc.DataError, match="damaged"):
            lc.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert lc.load(path).to_dict() == expected
        except lc.DataError:
            refused += 1
    assert refused > len(whole) // 97 * 0.8


def places(entry, place=()):
    if isinstance(entry, dict | list):
        for key in entry if isinstance(entry, dict) else range(min(len(entry), 1)):
            yield (*place, key)
            yield from places(entry[key], (*place, key))


def test_a_wrong_type_anywhere_is_refused_or_harmless(saved, tmp_path):
    junk, refused = [None, "text", -1, 1e300, [[]], {"a": 1}, True], 0
    read = [each for each in places(document(saved)) if each[0] != "results"]
    for j, (*parents, key) in enumerate(read * 2):
        value = junk[(j + j // len(read)) % len(junk)]

        def spoil(entry, parents=parents, key=key, value=value):
            for each in parents:
                entry = entry[each]
            entry[key] = value

        try:
            loaded = lc.load(rewritten(saved, tmp_path / "fit", spoil))
        except lc.DataError:
            refused += 1
        else:
            assert "Intercept" in loaded.summary()
    assert refused > 1.4 * len(read)
    path = rewritten(saved, tmp_path / "fit", lambda x: x["estimate"]["theta"].update(kink=3))
    with pytest.raises(lc.DataError, match=r"fit\.estimate\.theta\.kink is missing, or of the wr"):
        lc.load(path)


def test_arrays_that_are_not_what_they_should_be(saved, tmp_path):
    (y,) = [x["values"]["array"] for x in document(saved)["table"]["columns"] if x["name"] == "y"]
    huge = members(saved)[y].replace(b",), }" + b" " * 12, b"0" * 12 + b",), }")
    cases = {
        "holds object": npy(np.array([print] * len(TABLE))),
        "cannot reshape": huge,
        "differ in length": npy(np.ones(3)),
        "do not agree": npy(TABLE["y2"].to_numpy()),
    }
    for cause, content in cases.items():
        with pytest.raises(lc.DataError, match=cause):
            lc.load(rewritten(saved, tmp_path / "fit", **{y: content}))


def test_oversized_files(saved, tmp_path, monkeypatch):
    path = rewritten(saved, tmp_path / "fit", None, zipfile.ZIP_DEFLATED, zeros=bytes(2**24))
    with pytest.raises(lc.DataError, match=r"would unpack to 16,7\d\d,\d+, which is too large"):
        lc.load(path)
    claimed = bytearray(saved.read_bytes())
    struct.pack_into("<I", claimed, claimed.rindex(b"PK\1\2") + 24, 2**32 - 2)
    path.write_bytes(claimed)
    with pytest.raises(lc.DataError, match="too large"):
        lc.load(path)
    result = lc.load(saved)
    monkeypatch.setattr(archive, "MAX_BYTES", 1000)
    for use in (lc.load, result.save):
        with pytest.raises(lc.DataError, match=r"too large.*limits are 1,000"):
            use(saved)
