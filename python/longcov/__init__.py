"""Fast linear models for longitudinal data with correlated errors. Start with `fit`."""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

# The public names are listed in __init__.pyi. A user pays only for the parts that they use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
