"""What the MPs have predicted for the steps to come, held until each is delivered."""

from dataclasses import asdict, dataclass, replace
from itertools import compress
from typing import Any

from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.state import FilePath, SavedState, save_state

Distribution = dict[str, Any] | None


@dataclass(frozen=True)
class Decision:
    """One step's outputs as plain JSON, and the traffic up to that step.

    While the graph is split, `part` has the `pool` of its largest part, and the sites `apart`.
    """

    ready: bool
    distributions: dict[str, Distribution]
    pool: Distribution
    degraded: dict[str, bool]
    traffic: dict[str, int]
    communication: dict[str, Any] | None = None
    part: dict[str, Any] | None = None

    def of(self, site: str | None) -> Distribution:
        """A site's distribution, or for None the pool's."""
        return self.pool if site is None else self.distributions.get(site)

    def as_part(self) -> dict[str, Any]:
        """What these MPs know of the pool."""
        part = self.part or {"pool": self.pool, "apart": []}
        return part | {"apart": [self.distributions[site] for site in part["apart"]]}

    def known_to(self, site: str) -> "Decision":
        own = {site: self.distributions.get(site)}
        return replace(self, distributions=own, degraded={site: self.degraded.get(site, False)})


def decide(fleet: Fleet, given: Observations) -> Decision:
    """Take the fleet through its next step."""
    found, minutes = fleet.run(given.during(fleet.step, fleet.step + 1)), fleet.clock.step_minutes
    traffic = asdict(fleet.network.traffic)
    if not len(found.degraded):
        return Decision(False, {}, None, {}, traffic)
    *sites, pool = distributions = found.errors.to_dicts() + found.pool.to_dicts()
    for distribution in filter(None, distributions):
        distribution["step_minutes"] = minutes
    by_site = dict(zip(fleet.sites, sites, strict=True))
    degraded = dict(zip(fleet.sites, found.degraded[0].tolist(), strict=True))
    decision = Decision(True, by_site, pool, degraded, traffic, *fleet.communication)
    return replace(decision, part=_part(fleet))


def _part(fleet: Fleet) -> dict[str, Any] | None:
    if fleet.part.members is None:
        return None
    pool = fleet.part.pool and fleet.part.pool.to_dicts()[0]
    apart = list(compress(fleet.sites, ~fleet.part.is_inside))
    return {"pool": pool and pool | {"step_minutes": fleet.clock.step_minutes}, "apart": apart}


def save_with(fleet: Fleet, coming: list[Decision], path: FilePath, site: str | None) -> None:
    """Behind a gate the fleet is ahead of the world, and cannot predict the steps between again."""
    decisions = [asdict(one.known_to(site) if site else one) for one in coming]
    for fields in decisions:
        if fields["part"] is None:
            del fields["part"]
    save_state(fleet, path, site, {"decisions": decisions})


def saved_decisions(state: SavedState) -> list[Decision]:
    return [Decision(**fields) for fields in state.header.get("decisions", ())]
