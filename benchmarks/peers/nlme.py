"""R's nlme::gls. R times the call itself, so its start-up and reading the table do not count."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

INSTALL = "apt-get install r-cran-nlme"

_SCRIPT = """
suppressMessages(library(nlme))
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
times <- c()
while (sum(times) < 3) times <- c(times, system.time({{
  fit <- gls({arguments}, data = d, method = "REML")
  errors <- sqrt(diag(vcov(fit)))
}})[["elapsed"]])
cat(sprintf("%.12g", c(logLik(fit), min(times))))
"""


def available() -> bool:
    check = ["Rscript", "-e", "library(nlme)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def gls(table: pd.DataFrame, arguments: str) -> tuple[float, float]:
    """Return the restricted log-likelihood and the seconds; a short fit is repeated."""
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "fit.R")
        table.to_csv(data, index=False)
        script.write_text(_SCRIPT.format(arguments=arguments))
        llf, seconds = subprocess.check_output(["Rscript", script, data], text=True).split()
    return float(llf), float(seconds)
