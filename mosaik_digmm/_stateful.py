"""The base of everything that holds state, so that saving needs no code per model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Record = Any
"""One entry of an array of records, whose fields a kernel reads as attributes."""


class Part:
    """State is every public attribute that is an array or another part.

    The leading axis of each array runs over the hosted MPs, or over the copies where its name
    (or its part's) is in `SHARED`. Arrays are changed in place or replaced by the same shape.
    Each field of an array of records is saved under its own name.
    """

    SHARED: tuple[str, ...] = ()

    def arrays(
        self, prefix: str = "", shared: bool = False
    ) -> Iterator[tuple[str, np.ndarray, bool]]:
        """Yield each array's dotted name, the array, and whether all MPs know it."""
        for name, value in vars(self).items():
            if name.startswith("_"):
                continue
            if isinstance(value, Part):
                yield from value.arrays(f"{prefix}{name}.", shared or name in self.SHARED)
            elif isinstance(value, np.ndarray) and value.dtype.names:
                for field in value.dtype.names:
                    yield f"{prefix}{name}.{field}", value[field], shared or name in self.SHARED
            elif isinstance(value, np.ndarray):
                yield prefix + name, value, shared or name in self.SHARED
