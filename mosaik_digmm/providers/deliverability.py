"""What the feeder lets providers deliver. It imports pandapower, which is slow."""

from dataclasses import replace

import numpy as np

from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.contingencies import require_supplied, supplied_buses, supply_graph
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.limits import COLLAPSE
from mosaik_digmm.grid.model import GridModel, worst_of
from mosaik_digmm.providers.awards import GridBound
from mosaik_digmm.providers.batteries import Response
from mosaik_digmm.providers.table import Providers

_TRIAL_SHARE = 0.02  # of the largest call: the change by which a provider's effect is measured
_LEAST_EFFECT = 0.02  # of the largest effect on a limit, below which a provider is left alone
_CLEARANCE = 2e-4  # of a limit, since the effects are not quite linear
_SHARES_TRIED, _REFINEMENTS = 16, 2


def with_providers(feeder: Feeder, providers: Providers) -> Feeder:
    """The providers follow the sites. As loads, they are neither controlled nor curtailed.

    Their power counts in the voltage rise.
    """
    supplied = supplied_buses(feeder.net, supply_graph(feeder.net))
    buses = {}
    for name, bus in zip(providers.names, providers.buses, strict=True):
        require_supplied(feeder.net, supplied, bus, f"The provider '{name}'")
        buses[f"the provider {name}"] = bus
    kinds = dict(zip(feeder.buses, feeder._site_kinds, strict=True)) | dict.fromkeys(buses, "load")
    return replace(feeder, buses={**feeder.buses, **buses}, kinds=kinds, _providers=list(buses))


class Deliverability:
    """In the `cases` that its methods are given, the providers are idle."""

    def __init__(self, feeder: Feeder, providers: Providers) -> None:
        self.grid = GridModel(with_providers(feeder, providers))
        self._count, self._risk = len(providers.names), providers.risk

    def cases(
        self,
        infeed_mw: np.ndarray,
        rating_mw: np.ndarray,
        load_scale: np.ndarray,
        levels: np.ndarray,
        inputs: np.ndarray | None = None,
    ) -> Cases:
        """From the sites' infeed (step, draw, site), and the rest by step. Draws are adjacent."""
        steps, draws, sites = infeed_mw.shape
        rows, idle = np.arange(steps).repeat(draws), np.zeros((steps * draws, self._count))
        infeed_mw = np.hstack([infeed_mw.reshape(-1, sites), idle])
        rating_mw = np.hstack([rating_mw[rows], idle])
        return self.grid.cases(infeed_mw, rating_mw, load_scale[rows], levels[rows], inputs)

    def feeding(self, cases: Cases, provided_mw: np.ndarray) -> Cases:
        infeed_mw = cases.infeed_mw.copy()
        infeed_mw[:, -self._count :] = provided_mw
        return cases._replace(infeed_mw=infeed_mw)

    def _excess(self, cases: Cases, without: Cases) -> np.ndarray:
        """How far (case, limit) they pass what is allowed: a limit, or what is broken `without`.

        A case that diverges is NaN, unless it does so without too.
        """
        excess = self.grid.margins(cases)
        broken = np.flatnonzero(worst_of(excess)[0] > 0)
        for block in self.grid.blocks(len(broken)):
            rows = broken[block]
            baseline = self.grid.baseline(without.take(rows))
            if baseline.allowance.any():
                excess[rows] = self.grid.check(cases.take(rows), baseline=baseline).shares
            excess[rows[np.isnan(baseline.allowance[:, 0])]] = -1.0
        return excess

    def _effects(self, case: Cases, limit: int, change_mw: float) -> tuple[np.ndarray, str]:
        """By how much each provider nears a limit per MW of such a change, and the limit's name."""
        if limit == COLLAPSE:
            return np.zeros(self._count), self.grid.limits.name(limit)
        trials = case.take(np.zeros(self._count + 1, int))
        trials.infeed_mw[1:, -self._count :] -= change_mw * np.eye(self._count)
        taps = self.grid.flow.solve(case).taps  # a step of theirs would drown the effect
        _, margins, outages = self.grid.check(trials, taps.repeat(trials.size, axis=0))
        effects = np.nan_to_num(margins[0, limit] - margins[1:, limit]) / abs(change_mw)
        effects[effects < _LEAST_EFFECT * np.abs(effects).max()] = 0.0
        return effects, self.grid.limits.name(limit, outages[0, limit])

    def bounds(self, idle: Cases, response: Response, award_mw: np.ndarray) -> list[GridBound]:
        """Those that the awards (direction, provider) need beside any earlier ones.

        There are none if, in each step, their calls break a limit on few enough trajectories.
        """
        steps, draws, _ = response.delivered_mw.shape
        delivered_mw = response.delivered_mw.reshape(idle.size, -1)
        recharge_mw = response.recharge_mw.reshape(idle.size, -1)
        rows = np.flatnonzero(delivered_mw.any(axis=1))
        if not len(rows):
            return []
        without = self.feeding(idle.take(rows), recharge_mw[rows])
        cases = self.feeding(without, recharge_mw[rows] + delivered_mw[rows])
        excess, limits = worst_of(self._excess(cases, without))
        allowed = int(self._risk * draws + 1e-9)
        counts = np.bincount(rows[excess > 0] // draws, minlength=steps)
        broken = np.flatnonzero((excess > 0) & (counts > allowed)[rows // draws])

        # Each broken case gives a bound: the calls, less what takes the case back to its limit.
        called_mw, directions = np.abs(delivered_mw[rows]), delivered_mw[rows].sum(axis=1) < 0
        effects: dict[tuple[int, int], tuple[np.ndarray, str]] = {}
        by_step: dict[int, list[GridBound]] = {}
        for at in broken[np.argsort(-excess[broken], kind="stable")]:
            way, limit = int(directions[at]), int(limits[at])
            if (way, limit) not in effects:
                change_mw = (1 - 2 * way) * _TRIAL_SHARE * called_mw[at].max()
                effects[way, limit] = self._effects(cases.take([at]), limit, change_mw)
            weights, name = effects[way, limit]
            weights = weights * (called_mw[at] > 0)
            if weights.any():
                most = max(weights @ called_mw[at] - excess[at] - _CLEARANCE, 0.0) / weights.max()
                weights = weights / weights.max()
            else:  # no effect could be measured
                weights, most = 1.0 * (called_mw[at] > 0), called_mw[at].sum() / 2
            by_step.setdefault(rows[at] // draws, []).append(GridBound(way, weights, most, name))

        def costliest_first(bound: GridBound) -> float:
            return bound.most - bound.weights @ award_mw[bound.direction]

        kept = [
            one for own in by_step.values() for one in sorted(own, key=costliest_first)[allowed:]
        ]
        tightest: dict[tuple[int, bytes], GridBound] = {}
        for bound in sorted(kept, key=costliest_first):
            tightest.setdefault((bound.direction, bound.weights.tobytes()), bound)
        return list(tightest.values())

    def within_limits(
        self, idle: Cases, delivered_mw: np.ndarray, recharge_mw: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[str | None]]:
        """Cut one case's powers (provider,) as far as the limits need, the recharging first.

        Also return for each provider the limit that cut its delivery.
        """
        powers_mw = np.array([recharge_mw, delivered_mw])
        names: list[str | None] = [None] * self._count
        while powers_mw.any():
            case = self.feeding(idle, powers_mw.sum(axis=0))
            (excess,), (limit,) = worst_of(self._excess(case, idle))
            if excess <= 0:
                break
            change_mw = _TRIAL_SHARE * np.abs(powers_mw).max()
            (up, name), (down, _) = (self._effects(case, limit, s * change_mw) for s in (1, -1))
            is_cut = np.where(powers_mw > 0, up, down) * np.abs(powers_mw) > 0
            if not is_cut.any():
                is_cut = powers_mw != 0
            is_cut[1] &= not is_cut[0].any()
            powers_mw[is_cut] *= self._largest_share(idle, powers_mw, is_cut)
            names = [name if cut else one for one, cut in zip(names, is_cut[1], strict=True)]
        return powers_mw[1] + 0.0, powers_mw[0] + 0.0, names

    def _largest_share(self, idle: Cases, powers_mw: np.ndarray, is_cut: np.ndarray) -> float:
        """Of the marked powers, with which all limits hold; or 0."""
        without = idle.take(np.zeros(_SHARES_TRIED, int))
        kept_mw, cut_mw = (powers_mw * ~is_cut).sum(axis=0), (powers_mw * is_cut).sum(axis=0)
        share, width = 0.0, 1.0
        for _ in range(_REFINEMENTS):
            width /= _SHARES_TRIED
            shares = share + width * np.arange(_SHARES_TRIED)
            cases = self.feeding(without, kept_mw + shares[:, None] * cut_mw)
            holds = worst_of(self._excess(cases, without))[0] <= 0
            if not holds.any():
                break
            share = shares[holds][-1]
        return share
