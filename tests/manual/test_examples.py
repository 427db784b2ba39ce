"""Every example in the README, the manual and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import longcov as lc

ROOT = Path(__file__).parents[2]
# A block of Python, and the block of text just after it that shows what it prints.
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]
DECIMAL = re.compile(r"-?\d+\.(\d+)")


def matches(shown, printed):
    """Whether the texts agree, but for what varies by machine: last digits and iterations."""
    ours, theirs = (list(DECIMAL.finditer(text)) for text in (shown, printed))
    if len(ours) == len(theirs):
        for a, b in reversed(list(zip(ours, theirs, strict=True))):
            if abs(float(a[0]) - float(b[0])) < 1.5 * 10.0 ** -max(len(a[1]), len(b[1])):
                printed = printed[: b.start()] + a[0] + printed[b.end() :]
    shown = re.sub(r"\d+ iterations", "... iterations", shown)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown, printed, flags)


def test_only_the_last_digit_may_differ():
    assert matches("se 1.25, p 0.1\n", "se 1.26, p 0.1\n")
    assert not matches("se 1.25, p 0.1\n", "se 1.27, p 0.1\n")
    assert not matches("se 1.25, p 0.1\n", "se 1.25, p 0.12\n")
    assert not matches("n 124\n", "n 125\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.filterwarnings("ignore:These are large-sample tests")  # The page says so.
def test_a_page_of_the_manual(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": __name__}
    for code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(compile(code, page.name, "exec", dont_inherit=True), names)
        printed = capsys.readouterr().out
        assert not shown or matches(shown, printed), printed
        plt.close("all")


@pytest.mark.filterwarnings("ignore:These are large-sample tests")  # The renin data are few.
def test_the_docstrings():
    found = pkgutil.walk_packages(lc.__path__, "longcov.")
    names = [each.name for each in found if not re.search("__main__|_core_", each.name)]
    results = [doctest.testmod(importlib.import_module(name)) for name in ["longcov", *names]]
    assert sum(each.attempted for each in results) > 10
    assert not any(each.failed for each in results)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"::: longcov\.(\w+)", page)) == {*lc.__all__, "jax", "pymc"}
