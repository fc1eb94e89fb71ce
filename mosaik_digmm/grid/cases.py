"""What a power flow is given, and what it finds, for many cases at once."""

from typing import Any, NamedTuple

import numpy as np

VM_DECIMALS = 12  # a voltage that is held at a limit must not pass it by a rounding error
EXTREMES = ("vm_min_pu", "vm_max_pu", "loading_max_percent")
"""The names of a step's extremes, and of the limits that are given for them."""
USUAL_LIMITS = dict(zip(EXTREMES, (0.95, 1.05, 100.0), strict=True))
"""These hold where neither the user nor the network sets a limit."""
Elements = tuple[tuple[str, int], ...]
"""Elements of a network, each by its table and index."""


class Cases(NamedTuple):
    """States of a feeder. Every array has a leading axis over the cases.

    `infeed_mw` and `rating_mw` are by site, and a load's infeed is negative. `levels` has a
    column for each series that drives the network's own elements.
    """

    infeed_mw: np.ndarray
    rating_mw: np.ndarray
    load_scale: np.ndarray
    levels: np.ndarray

    @property
    def size(self) -> int:
        return len(self.load_scale)

    def take(self, rows: Any) -> "Cases":
        return Cases(*(values[rows] for values in self))

    def scaled(self, sites: np.ndarray, factor: float) -> "Cases":
        """With the power and rating of the marked `sites` times `factor`."""
        factors = np.where(sites, factor, 1.0)
        return self._replace(infeed_mw=self.infeed_mw * factors, rating_mw=self.rating_mw * factors)

    def idle(self, sites: np.ndarray) -> "Cases":
        """With no power at the marked `sites`. They keep their rating, and so their Q(U)."""
        return self._replace(infeed_mw=self.infeed_mw * ~sites)

    def towards(self, other: "Cases", share: float) -> "Cases":
        """That `share` of the way to the `other`, or away from it if the share is below 0."""
        pairs = zip(self, other, strict=True)
        return Cases(*(ours + share * (theirs - ours) for ours, theirs in pairs))


class Injections(NamedTuple):
    """Cases with the sites' buses, their fixed reactive power and the range of their Q(U).

    The elements in `off` are out of service in all of them.
    """

    cases: Cases
    buses: tuple[int, ...]
    q_mvar: np.ndarray
    q_range_mvar: np.ndarray
    off: Elements = ()

    @property
    def has_droop(self) -> np.ndarray:
        return np.asarray(self.q_range_mvar.any(axis=0))

    def take(self, rows: Any) -> "Injections":
        return self._replace(
            cases=self.cases.take(rows),
            q_mvar=self.q_mvar[rows],
            q_range_mvar=self.q_range_mvar[rows],
        )


class Flows(NamedTuple):
    """Results by case, and then by bus, branch or rated switch, site and tap changer.

    A diverged case is NaN, as is an unsupplied bus. A case whose controls do not settle has no
    result either, so it is both `unsettled` and `diverged`.
    """

    vm_pu: np.ndarray
    loading_percent: np.ndarray
    diverged: np.ndarray
    unsettled: np.ndarray
    q_mvar: np.ndarray
    taps: np.ndarray

    def put(self, rows: Any, part: "Flows") -> None:
        for ours, theirs in zip(self, part, strict=True):
            ours[rows] = theirs
