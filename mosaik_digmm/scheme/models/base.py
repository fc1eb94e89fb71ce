"""What a model is, what it is built from, and what it is given."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.network.network import Network, Sharing
from mosaik_digmm.network.owners import WithinOwners
from mosaik_digmm.scheme.replay import DAILY_HOURS, Stretch
from mosaik_digmm.scheme.stages.mixture import MixtureSettings
from mosaik_digmm.scheme.sums import Members


class Setting(NamedTuple):
    """What a model may be built from. `kind` has an entry for each series that it predicts."""

    network: Network
    sites: list[str]
    kind: np.ndarray
    clock: Clock
    mixture: MixtureSettings
    regions: int  # whose masked sums it sees
    inputs: list[str]  # the names in `Series.inputs`

    @property
    def within_owners(self) -> Sharing:
        network = self.network
        if len(network.owners) == 1:
            return network
        return WithinOwners.hosting(network.owners, network.hosted)


@dataclass
class Series:
    """The sites or their total, over one stretch. Where they are idle, no prediction is used."""

    steps: Stretch
    is_idle: np.ndarray
    inputs: dict[str, np.ndarray] = field(default_factory=dict)  # the further ones, by step
    regions: Stretch | None = None  # between owners, the totals of the regions
    absent_mw: np.ndarray | None = None  # of a total: the span of its sites with no forecast
    members: Members | None = None  # of a total: the sums of its sites' bands


class Model(Stateful):
    """It holds stages, and sends each through the steps with `steps.out_of_sample`."""

    LEARNING_HOURS = DAILY_HOURS
    """How often its stages learn. With 0, they learn each step as soon as it is due."""
    TAKES_INPUTS = False
    """Whether it works from the forecast that further inputs make, in place of the given one."""
    IS_JOINT = False
    """Whether it uses other MPs' data, so that a fault can leave it degraded."""
    KEEPS_DATA = True
    """Whether it can run with only masked sums between owners."""
    SERVES_ITS_POOL = False
    """Whether another of its class predicts the fleet's total."""
    SEES_MEMBERS = False
    """Whether, for a total, it wants the sums of the sites' bands."""

    def __init__(self, setting: Setting) -> None:
        raise NotImplementedError

    def sharers(self, setting: Setting) -> Sharing:
        """Who learns the shared stages together."""
        return WithinOwners.each_alone(len(setting.kind))

    def quantiles(self, series: Series) -> np.ndarray:
        """Return quantiles of power in p.u., (series, step, level), for the LEVELS.

        They rise with the level, and may lie outside [0, 1].
        """
        raise NotImplementedError
