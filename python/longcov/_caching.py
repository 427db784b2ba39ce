"""`functools.cached_property`, without the lock that it has before Python 3.12.

That lock belongs to the class, so fits on two threads would lay out their rows in turn. Taking it
is also 3% of a small fit.
"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:
    import functools

    class cached_property(functools.cached_property):
        """An attribute that is computed when it is first read."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value


__all__ = ["cached_property"]
