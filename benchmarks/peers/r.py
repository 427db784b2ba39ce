"""Run R. It times its own calls, so its start-up and reading the table do not count."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import pandas as pd

from harness import median_time

# On small matrices, BLAS's threads only slow R down, which would flatter the ratios.
_SERIAL = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
# A turn for each line of input: fits for a tenth of a second, then the answer and the median time.
_TURNS = """
input <- file("stdin", "r")
while (length(readLines(input, 1))) {{
  times <- c()
  while (sum(times) < 0.1) {{
    start <- Sys.time()
    fit <- {call}
    errors <- sqrt(diag(vcov(fit)))
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  }}
  cat(sprintf("%.12g", c({answer}, median(times))), "\\n")
  flush(stdout())
}}
"""


def has_package(name: str) -> bool:
    check = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


@contextmanager
def _command(package: str, table: pd.DataFrame, code: str) -> Iterator[list[str | Path]]:
    start = f"suppressMessages(library({package}))\n"
    start += "d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)\n"
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "fit.R")
        table.to_csv(data, index=False)
        script.write_text(start + code)
        yield ["Rscript", script, data]


def run(package: str, table: pd.DataFrame, code: str) -> list[float]:
    """Run code with the table as `d`, and return the numbers that it prints."""
    with _command(package, table, code) as command:
        return list(map(float, subprocess.check_output(command, env=_SERIAL).split()))


def in_turns(
    package: str,
    table: pd.DataFrame,
    call: str,
    *ours: Callable[[], object],
    answer: str = "logLik(fit)",
) -> list[float]:
    """Return R's `answer`, then the median seconds of its fit and of each of `ours`.

    They take turns, so that a slow spell of the machine touches all alike: at least three, and
    enough to fill three seconds of R's. A fit that takes a minute has one.
    """
    turns: list[list[float]] = []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        _command(package, table, _TURNS.format(call=call, answer=answer)) as command,
        subprocess.Popen(command, env=_SERIAL, **pipes) as r,
    ):
        while sum(max(x[0], 0.1) for x in turns) < 3 or (len(turns) < 3 and turns[0][0] < 60):
            print(file=r.stdin, flush=True)
            found, seconds = map(float, r.stdout.readline().split())
            budget = min(max(seconds, 0.1), 1)
            turns.append([seconds, *(median_time(each, budget, 1) for each in ours)])
    return [found, *map(median, zip(*turns, strict=True))]
