"""The trial page's ways to write a report's table keep every label as text."""

import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import longcov as lc
from three_arms import PRIMARY, ROLES, TRIAL

PAGE = (Path(__file__).parents[2] / "docs/trial.md").read_text(encoding="utf-8")
LABELS = ["=1+1", "<b>", "50% & a_b"]


def test_labels_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = TRIAL.assign(
        arm=TRIAL["arm"].cat.rename_categories(LABELS), sex=TRIAL["sex"].map("<i>{}%".format)
    )
    table = lc.fit(PRIMARY, data, **ROLES, cov="cs").report("arm", by="sex")
    (code,) = (x for x in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL) if "to_latex" in x)
    exec(code, {"table": table})

    with zipfile.ZipFile("primary.docx") as archive:
        word = archive.read("word/document.xml")
    for markup in (Path("primary.html").read_text(encoding="utf-8"), word):
        texts = set(ElementTree.fromstring(markup).itertext())
        assert {*LABELS, "<i>F%", "95% CI", "Difference from =1+1 (SE)"} <= texts
    latex = Path("primary.tex").read_text(encoding="utf-8")
    assert r"=1+1 & <b> & 50\% \& a\_b" in latex and not re.search(r"(?<!\\)%", latex)
