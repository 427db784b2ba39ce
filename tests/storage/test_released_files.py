"""Files that earlier releases wrote open whole. If this fails, mend the code and not the files."""

import json
from pathlib import Path

import numpy as np
import pytest

import longcov as lc
from longcov._storage.archive import VERSION
from storage import misread
from storage.released import answers
from storage.saved import document, rewritten, without_cache

FILES = sorted(Path(__file__).parent.glob("version_*/*.longcov"))


def test_every_version_has_files():
    assert {document(path)["version"] for path in FILES} == set(range(1, VERSION + 1))


@pytest.mark.parametrize("has_cache", [True, False])
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_file(path, has_cache, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    found = answers(
        lc.load(path if has_cache else rewritten(path, tmp_path / "fit", without_cache))
    )
    assert found["facts"] == pytest.approx(expected["facts"], rel=1e-12, nan_ok=True)
    for name, table in expected["tables"].items():
        assert found["tables"][name]["rows"] == table["rows"]
        # At a failure's nearly singular matrix, the mean has few digits.
        tolerance = 1e-5 if expected["facts"]["converged"] else 1e-2
        values = (np.array(each["values"], float) for each in (found["tables"][name], table))
        np.testing.assert_allclose(*values, tolerance, 1e-9, err_msg=name)


@pytest.mark.parametrize("name", misread.CASES)
def test_a_misread_formula_opens_as_it_was_fitted(name, tmp_path):
    expected = json.loads((misread.FOLDER / "answers.json").read_text())[name]
    with pytest.warns(UserWarning, match=f"The release that saved.*{misread.CASES[name][1]}"):
        fit = lc.load(misread.FOLDER / f"{name}.longcov")
    fit.save(tmp_path / "again")
    for each in (fit, lc.load(tmp_path / "again")):
        assert each.llf == pytest.approx(expected["llf"], rel=1e-12)
        np.testing.assert_allclose(each.predict(misread.TABLE[:3]), expected["predicted"], 1e-6)


@pytest.mark.parametrize(
    ("formula", "version"),
    [("y ~ sex * dose - 1", 1), ("y ~ dose + (-1)", 2), ("cbind(y - base, dose) ~ 1", 2)],
)
def test_the_version_rises_only_for_what_an_older_release_would_misread(formula, version, tmp_path):
    fit = lc.fit(formula, misread.TABLE, subject="id", time="week", cov="simple")
    fit.save(tmp_path / "fit")
    assert document(tmp_path / "fit")["version"] == version
    assert lc.load(tmp_path / "fit").params.equals(fit.params)
