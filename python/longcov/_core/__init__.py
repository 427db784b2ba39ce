"""The one module that loads the extension, in the best build that this processor can run."""

from __future__ import annotations

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING

from longcov._core import _core_baseline


def available() -> list[str]:
    """The instruction sets that are both built and supported, from slowest to fastest."""
    built = importlib.util.find_spec(f"{__package__}._core_avx2") is not None
    return ["baseline", "avx2"] if built and _core_baseline.supports_avx2() else ["baseline"]


def _choose() -> str:
    usable = available()
    wanted = os.environ.get("LONGCOV_SIMD", "").lower() or usable[-1]
    if wanted not in usable:
        raise ImportError(f"LONGCOV_SIMD is {wanted!r}, but this machine can use only {usable}.")
    return wanted


INSTRUCTION_SET = _choose()

if TYPE_CHECKING:
    core = _core_baseline
else:
    core = importlib.import_module(f"{__package__}._core_{INSTRUCTION_SET}")
