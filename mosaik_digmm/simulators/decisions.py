"""What the MPs have predicted for the steps to come, held until each is delivered."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.state import FilePath, SavedState, save_state

Distribution = dict[str, Any] | None


@dataclass(frozen=True)
class Decision:
    """One step's outputs as plain JSON, and the traffic up to that step."""

    ready: bool
    distributions: dict[str, Distribution]
    pool: Distribution
    degraded: dict[str, bool]
    traffic: dict[str, int]
    communication: dict[str, Any] | None = None

    def of(self, site: str | None) -> Distribution:
        """A site's distribution, or for None the pool's."""
        return self.pool if site is None else self.distributions.get(site)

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
    return Decision(True, by_site, pool, degraded, traffic, *fleet.communication)


def save_with(fleet: Fleet, coming: list[Decision], path: FilePath, site: str | None) -> None:
    """Behind a gate the fleet is ahead of the world, and cannot predict the steps between again."""
    decisions = [asdict(one.known_to(site) if site else one) for one in coming]
    save_state(fleet, path, site, {"decisions": decisions})


def saved_decisions(state: SavedState) -> list[Decision]:
    return [Decision(**fields) for fields in state.header.get("decisions", ())]
