"""Attributes that are computed when first read, which several threads may do at once.

`functools.cached_property` locks a whole class before Python 3.12, so that fits on two threads
take turns. From 3.12, two threads may each go on with a value of their own.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """All threads get the value finished first. Its code must change nothing else."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))


__all__ = ["cached_property"]
