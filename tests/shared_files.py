"""Data and reference values that may not ship, read from a folder beside the checkout."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_path(name):
    if not SHARED.is_dir():
        reason = "needs the folder ../shared, whose data may not be redistributed"
        # CI must not pass by skipping, but on GitHub it cannot have the folder.
        if os.environ.get("CI") == "true" and "GITHUB_ACTIONS" not in os.environ:
            pytest.fail(reason)
        pytest.skip(reason, allow_module_level=True)
    return SHARED / name


def read_data(name):
    return pd.read_csv(shared_path(f"data/{name}.csv"))


def read_reference(name):
    return json.loads(shared_path(f"reference/{name}.json").read_text())


def race76():
    """The runners that Zimmerman, Núñez-Antón and El Barmi (1998) analyse."""
    return read_data("race").query("runner not in (3, 10, 50, 55)")
