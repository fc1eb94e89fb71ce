"""At which bus the largest battery is worth most, with the other providers where they are.

Each block of a sample is first awarded with the battery at the slack, where it burdens nothing.
One batch of flows for each bus then tells how much of that award does not fit there. The block is
awarded again at a few of the buses where some does not, and the others lie in between. A block
starts at the batteries' usual charge, so it does not see the recharging after earlier ones.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.contingencies import supplied_buses, supply_graph
from mosaik_digmm.grid.limits import COLLAPSE
from mosaik_digmm.grid.model import TOLERATED_WORSENING
from mosaik_digmm.providers.dispatch import Block, Dispatch
from mosaik_digmm.reserve.prices import DIRECTIONS
from mosaik_digmm.results.draws import Drawing
from mosaik_digmm.results.provision import block_of, idle_cases
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.results.tables import Tables, as_plain
from mosaik_digmm.scenario.study import Progress

_SAMPLE_SHARE, _LEAST_STEPS, _MOST_STEPS = 0.05, 48, 1000
_TIE_SHARE = 0.03  # of the best saving: one sampled block can move a bus about as far
_TRIED_LEVELS = (0, 0.04, 0.12, 0.3, 0.7, 0.88, 0.96, 1)  # of the pool's error, among the draws
_AWARDED_AT = (0.5, 1.0)  # of the most that does not fit at any bus, in each direction


def with_siting(results: Tables, progress: Progress) -> Tables:
    """For a study with a grid and a battery."""
    siting = _Siting(results)
    blocks = list(siting.sample())
    if not blocks:
        return results
    table = siting.table(blocks, progress)
    most = table["saving"].max()
    best = table[table["saving"] >= most - _TIE_SHARE * abs(most)]
    found = {
        "provider": table["provider"].iloc[0],
        "bus": siting.own_bus,
        "buses": len(table),
        "best_buses": sorted(best["bus"]),
        "tie_share": _TIE_SHARE,
        "best_saving": most,
        "worst_saving": table["saving"].min(),
        "sampled_blocks": len(blocks),
        "sampled_hours": results._study.hours_of(sum(len(block.steps) for block in blocks)),
    }
    providers = results.summary["providers"] | {"siting": as_plain(found)}
    return replace(results, summary=results.summary | {"providers": providers}, siting=table)


class _Siting:
    def __init__(self, results: Tables) -> None:
        self._results, self._study = results, (study := results._study)
        grid = study.deliverability()
        assert study.providers is not None
        assert grid is not None
        self._providers, self._grid, batteries = study.providers, grid, study.providers.batteries
        self._is_battery = ~np.isnan(batteries.energy_mwh)
        self._battery = max(
            np.flatnonzero(self._is_battery).tolist(),
            key=lambda at: (batteries.rating_mw[at], batteries.energy_mwh[at]),
        )
        self._site = len(study.wind.sites) + self._battery
        self.own_bus, net = study.providers.buses[self._battery], grid.grid.feeder.net
        supplied = supplied_buses(net, supply_graph(net))
        at_its_level = net.bus.index[net.bus.vn_kv == net.bus.vn_kv[self.own_bus]]
        self._buses = sorted(bus for bus in at_its_level if bus in supplied)
        slacks = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.slack.eq(True)]]
        self._slack = next(bus for bus in slacks if bus in supplied)
        self._schedule = Schedule(study, results.prediction, results._sales, study.price_table)
        self._has_need = ~np.isnan(self._schedule.sized_mw[0, :, -1])

    def _sampled_rows(self) -> list[slice]:
        """Blocks at random, spread evenly from the calmest voltages to the most strained."""
        starts = np.flatnonzero(self._schedule.opens)
        stops = np.append(starts[1:], len(self._has_need))
        needed = np.flatnonzero(np.logical_or.reduceat(self._has_need, starts))
        if not len(needed):
            return []
        steps = (stops - starts)[needed].sum()
        wanted = np.clip(_SAMPLE_SHARE * steps, _LEAST_STEPS, _MOST_STEPS)
        count = int(np.ceil(len(needed) * min(wanted / steps, 1)))
        rng = np.random.default_rng(self._study.run.seed)
        grid = self._results.grid
        assert grid is not None
        spread_pu = np.maximum.reduceat((grid["vm_max_pu"] - grid["vm_min_pu"]).to_numpy(), starts)
        ranked = needed[spread_pu[needed].argsort(kind="stable")]
        places = (rng.random() + np.arange(count)) * len(ranked) / count
        chosen = np.sort(ranked[places.astype(int)])
        return [slice(starts[at], stops[at]) for at in chosen]

    def sample(self) -> Iterator[Block]:
        """With the run's own trajectories. A battery offers what its charge carried in the run."""
        study, provision = self._study, self._results.provision
        assert provision is not None
        free_mw = [provision[f"{way}_mw"] + provision[f"held_back_{way}_mw"] for way in DIRECTIONS]
        carried_mw = np.reshape(free_mw, study.offers.mw.shape)
        offers = study.offers._replace(mw=np.where(self._is_battery, carried_mw, study.offers.mw))
        drawing, done = Drawing(self._schedule), 0
        for rows in self._sampled_rows():
            if done < rows.start:
                drawing.advance(slice(done, rows.start), 0)
            part, done = drawing.advance(rows, study.trajectories), rows.stop
            cases = idle_cases(study, self._grid, rows, part.infeed_mw)
            block = block_of(self._schedule, rows, part.error_mw, cases)
            yield block._replace(offers=offers.at(rows))

    def _award(self, block: Block, bus: int) -> tuple[np.ndarray, Cases]:
        """Return the battery's award and the cost of limits (figure, direction), over all steps.

        Also return a few of the trajectories' states, with the providers' calls.
        """
        grid = copy.copy(self._grid)
        grid.grid = grid.grid.with_site_at(self._site, bus)
        dispatch = Dispatch(self._providers, self._study.rule, self._study.clock, grid)
        awards, response = dispatch.award(block)
        figures = [(one.award_mw[:, self._battery], one.held_back_cost.sum(1)) for one in awards]
        steps, draws = block.error_mw.shape
        ranks = np.rint(np.multiply(_TRIED_LEVELS, draws - 1)).astype(int)
        rows = (
            block.error_mw.argsort(axis=1)[:, ranks] + draws * np.arange(steps)[:, None]
        ).ravel()
        assert block.cases is not None
        provided_mw = response.delivered_mw.reshape(steps * draws, -1)[rows]
        return np.sum(figures, axis=0), grid.feeding(block.cases.take(rows), provided_mw)

    def _rooms(self, cases: Cases) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each bus, the battery's MW (case,) that fit, or inf if all do; and the limit."""
        called_mw = np.abs(cases.infeed_mw[:, self._site])
        is_battery = np.arange(cases.infeed_mw.shape[1]) == self._site
        before = self._grid.grid.margins(cases.idle(is_battery))
        room = np.where(before >= 0, TOLERATED_WORSENING, -before)
        for bus in self._buses:
            used = self._grid.grid.with_site_at(self._site, bus).margins(cases) - before
            shares = np.divide(room, used, out=np.full(used.shape, np.inf), where=used > room)
            room_mw, limits = (
                shares.min(axis=1) * np.maximum(called_mw, 1e-9),
                shares.argmin(axis=1),
            )
            collapses = np.isnan(used).all(axis=1) & ~np.isnan(before).all(axis=1)
            yield np.where(collapses, 0.0, room_mw), np.where(collapses, COLLAPSE, limits)

    def table(self, blocks: list[Block], progress: Progress) -> pd.DataFrame:
        """The best bus first."""
        progress("Siting", 0, len(blocks))
        at_slack, tried = zip(*(self._award(block, self._slack) for block in blocks), strict=True)
        cases = Cases(*map(np.concatenate, zip(*tried, strict=True)))
        rooms_mw, limits = map(np.array, zip(*self._rooms(cases), strict=True))  # (bus, case)
        of_block = np.arange(len(blocks)).repeat([one.size for one in tried])
        called_mw, buses = cases.infeed_mw[:, self._site], np.arange(len(self._buses))
        lost = np.zeros((2, len(buses)))  # the award in MW, and the cost
        lost_by: list[dict[int, float]] = [{} for _ in buses]
        for number, (block, free) in enumerate(zip(blocks, at_slack, strict=True)):
            awarded: dict[int, np.ndarray] = {}
            for way, sign in enumerate((1, -1)):
                room_mw = np.where((of_block == number) & (sign * called_mw > 0), rooms_mw, np.inf)
                over_mw = (free[0, way] / len(block.steps) - room_mw.min(axis=1)).clip(min=0)
                if not over_mw.any():
                    continue
                for share in _AWARDED_AT:
                    gap_mw = np.where(over_mw > 0, np.abs(over_mw - share * over_mw.max()), np.inf)
                    if (at := int(gap_mw.argmin())) not in awarded:
                        awarded[at] = self._award(block, self._buses[at])[0]
                known = sorted((at for at in awarded if over_mw[at] > 0), key=over_mw.__getitem__)
                changes = np.array([0 * free, *(awarded[at] - free for at in known)])[..., way]
                change_mw, cost = (np.interp(over_mw, [0, *over_mw[known]], y) for y in changes.T)
                lost += np.maximum([-change_mw, cost], 0)
                for at in np.flatnonzero(change_mw < 0).tolist():
                    limit = limits[at, room_mw[at].argmin()]
                    lost_by[at][limit] = lost_by[at].get(limit, 0.0) - change_mw[at]
            progress("Siting", number + 1, len(blocks))

        name = self._grid.grid.limits.name
        summary, sampled_steps = self._results.summary, sum(one.is_needed.sum() for one in blocks)
        cost = lost[1] * self._has_need.sum() / sampled_steps
        saving = summary["providers"]["saving"] + (cost[self._buses.index(self.own_bus)] - cost)
        columns: dict[str, Any] = {
            "provider": self._providers.names[self._battery],
            "bus": self._buses,
            "saving": saving,
            "saving_per_hour": saving / summary["hours"],
            "held_back_share": lost[0] / (np.sum(at_slack, axis=(0, 2))[0] or np.nan),
            "limit": [name(max(one, key=one.__getitem__)) if one else None for one in lost_by],
        }
        table = pd.DataFrame(columns)
        return table.sort_values(["saving", "bus"], ascending=[False, True], ignore_index=True)
