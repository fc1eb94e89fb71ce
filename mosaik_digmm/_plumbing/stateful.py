"""The base of everything that holds state, so that saving needs no code per model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Snapshot:
    """Arrays by dotted name, and the `features` along the last axis of those that have some."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    features: dict[str, list[str]] = field(default_factory=dict)


class Stateful:
    """Its state is every public attribute that is an array or another `Stateful`.

    An array's first axis runs over the hosted MPs, or over the copies of `sharing` where its name
    or that of the part which has it is in `SHARED`. `feature_axes` names the entries along the last
    axis of an array, and along the last two for those in `MATRICES`. They are restored by name, so
    a state still opens after a feature is added or taken out. What a state lacks starts afresh.
    """

    sharing: Any
    """The `Network` or `WithinOwners` of a class that has `SHARED` names."""

    SHARED: tuple[str, ...] = ()
    MATRICES: tuple[str, ...] = ()

    def feature_axes(self) -> dict[str, list[str]]:
        return {}

    def refresh(self) -> None:
        """Work out again what follows from the state, and is kept only in private attributes."""

    def own_arrays(self) -> dict[str, np.ndarray]:
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return {name: value for name, value in public.items() if isinstance(value, np.ndarray)}

    def take(self, saved: Snapshot) -> None:
        """Restore its own arrays. Raise ValueError if one does not fit."""
        features = self.feature_axes()
        for name, target in self.own_arrays().items():
            if name not in saved.arrays:
                continue
            array = saved.arrays[name]
            if name in features and name in saved.features:
                axes = 2 if name in self.MATRICES else 1
                copy_features(array, saved.features[name], target, features[name], axes)
            elif array.shape == target.shape:
                target[...] = array
            else:
                raise ValueError(name)

    def own_parts(self) -> dict[str, "Stateful"]:
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return {name: value for name, value in public.items() if isinstance(value, Stateful)}

    def parts(self, prefix: str = "") -> Iterator[tuple[str, "Stateful"]]:
        """Yield all parts within it and then itself, each after the prefix of its arrays' names."""
        for name, part in self.own_parts().items():
            yield from part.parts(f"{prefix}{name}.")
        yield prefix, self

    def sharing_of(self, name: str) -> Any:
        """Who shares the array with this dotted name, or None if each MP has its own."""
        first, _, rest = name.partition(".")
        if first in self.SHARED:
            return self.sharing
        part = self.own_parts().get(first)
        return part and part.sharing_of(rest)

    def snapshot(self) -> Snapshot:
        """The arrays themselves, not copies."""
        found = Snapshot()
        for prefix, part in self.parts():
            found.arrays |= {prefix + name: array for name, array in part.own_arrays().items()}
            found.features |= {prefix + name: names for name, names in part.feature_axes().items()}
        return found

    def restore(self, saved: Snapshot) -> None:
        self.take(saved)
        for name, part in self.own_parts().items():
            prefix = f"{name}."
            part.restore(Snapshot(within(saved.arrays, prefix), within(saved.features, prefix)))
        self.refresh()


def within(named: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The entries whose names have that prefix, without it."""
    return {name.removeprefix(prefix): v for name, v in named.items() if name.startswith(prefix)}


def copy_features(
    source: np.ndarray, had: list[str], target: np.ndarray, wanted: list[str], axes: int = 1
) -> None:
    """Copy the entries that both have, by the features' names along the last `axes`."""
    _, old, new = np.intersect1d(had, wanted, return_indices=True)
    if axes == 1:
        target[..., new] = source[..., old]
    else:
        target[..., new[:, None], new] = source[..., old[:, None], old]
