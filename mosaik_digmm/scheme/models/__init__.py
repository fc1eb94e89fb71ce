"""The models, by the names that users choose them by."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.owners import WithinOwners
from mosaik_digmm.scheme.models.base import Model
from mosaik_digmm.scheme.models.baselines import PastErrors, PersistedErrors
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.refined import Alone, Refined
from mosaik_digmm.scheme.stages.mixture import MixtureSettings


class Setting(NamedTuple):
    """What a model may be built from. `kind` has an entry for each series that it predicts."""

    network: Network
    sites: list[str]
    kind: np.ndarray
    clock: Clock
    mixture: MixtureSettings
    regions: int  # whose masked sums it sees
    inputs: list[str]  # the names in `Context.inputs`

    @property
    def each_alone(self) -> WithinOwners:
        return WithinOwners.each_alone(len(self.kind))

    @property
    def within_owners(self) -> Network | WithinOwners:
        network = self.network
        if len(network.owners) == 1:
            return network
        return WithinOwners.hosting(network.owners, network.hosted)


def _refined(s: Setting) -> Model:
    return Refined(s.within_owners, s.sites, s.kind, s.clock, s.inputs, s.regions)


MODELS: dict[str, Callable[[Setting], Model]] = {
    "refined": _refined,
    "private": _refined,  # it differs only in who the owners are: see SchemeSettings.owners_of
    "paper": lambda s: Paper(s.network, s.clock, s.mixture),
    "alone": lambda s: Alone(s.each_alone, s.kind, s.clock, s.inputs),
    "marginal": lambda s: PastErrors(len(s.kind), s.clock, bins=1),
    "bins": lambda s: PastErrors(len(s.kind), s.clock, bins=10),
    "persistence": lambda s: PersistedErrors(len(s.kind), s.clock, bins=10),
}
REFINED_MODELS = ("refined", "private", "alone")
"""These take further inputs, and their pool is a `pool.Pool`."""
BASELINES = ("marginal", "bins", "persistence")
"""These serve their own pool. That of any other model is `alone`."""
