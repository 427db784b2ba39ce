"""Run the benchmarks one after another, and write their tables and plot into docs/."""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
TIMED = ["whole_fits", "refits", "evaluation", "structures", "series_length", "scale", "growth"]
TIMED += ["on_dask", "table1", "gibbs", "corpus", "corpus_nlme", "curves", "building_blocks"]
TIMED += ["families"]
STUDIES = ["convergence", "kenward_roger_size", "prediction_coverage", "imputation_size"]
STUDIES += ["power_study", "sparse_study", "band_coverage", "lear_table", "classical_size"]
STUDIES += ["small_sample_size", "scan_study", "binary_coverage"]
ARGUMENTS = {"whole_fits": ["--plot", str(DOCS / "images/speed.png")]}


def run(name: str) -> None:
    """Put a script's output between its two marks, on whichever page has them."""
    command = [sys.executable, "-X", "utf8", str(HERE / f"{name}.py"), *ARGUMENTS.get(name, [])]
    output = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
    print(f"## {name}\n\n{output}", flush=True)
    for page in DOCS.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if found := re.search(rf"<!-- {name}\.py -->\n(.*?)<!-- end -->", text, re.DOTALL):
            text = f"{text[: found.start(1)]}\n{output}\n{text[found.end(1) :]}"
            page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {TIMED + STUDIES}; by default, the timed ones"
    )
    parser.add_argument("--all", action="store_true", help="the simulation studies too")
    options = parser.parse_args()
    if unknown := set(options.names) - {*TIMED, *STUDIES}:
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    for name in options.names or TIMED + STUDIES * options.all:
        run(name)
