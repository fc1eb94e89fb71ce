"""The models, by the names that users choose them by."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.network.network import Network, Unconnected
from mosaik_digmm.scheme.models.base import Model
from mosaik_digmm.scheme.models.baselines import PastErrors, PersistedErrors
from mosaik_digmm.scheme.models.paper import Paper
from mosaik_digmm.scheme.models.refined import Alone, Refined
from mosaik_digmm.scheme.stages.mixture import MixtureSettings


class Setting(NamedTuple):
    """What a model may be built from. `kind` has an entry for each series that it predicts."""

    network: Network
    kind: np.ndarray
    clock: Clock
    mixture: MixtureSettings
    regions: int
    inputs: list[str]  # the names in `Context.inputs`

    @property
    def unconnected(self) -> Unconnected:
        return Unconnected(len(self.kind))


MODELS: dict[str, Callable[[Setting], Model]] = {
    "refined": lambda s: Refined(s.network, s.kind, s.clock, s.inputs),
    "private": lambda s: Refined(s.unconnected, s.kind, s.clock, s.inputs, s.regions),
    "paper": lambda s: Paper(s.network, s.clock, s.mixture),
    "alone": lambda s: Alone(s.unconnected, s.kind, s.clock, s.inputs),
    "marginal": lambda s: PastErrors(len(s.kind), s.clock, bins=1),
    "bins": lambda s: PastErrors(len(s.kind), s.clock, bins=10),
    "persistence": lambda s: PersistedErrors(len(s.kind), s.clock, bins=10),
}
REFINED_MODELS = ("refined", "private", "alone")
"""These take further inputs, and their pool is a `pool.Pool`."""
BASELINES = ("marginal", "bins", "persistence")
"""These serve their own pool. That of any other model is `alone`."""
