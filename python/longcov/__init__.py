"""Fast regression for longitudinal data with correlated errors. Start with `fit`."""

import importlib as _importlib

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

# The public names are listed in __init__.pyi. A user pays only for the parts that they use.
_public, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # These two load an extra, so `from longcov import *` must not reach them.
    is_bridge = name in ("jax", "pymc")
    return _importlib.import_module(f"{__name__}.{name}") if is_bridge else _public(name)
