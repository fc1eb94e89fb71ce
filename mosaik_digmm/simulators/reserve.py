"""The reserve scheduler: distributions in, MW and costs out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import numpy as np
from mosaik_api_v3.types import Meta

from mosaik_digmm.common.clock import HOUR, Clock, whole_steps
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.cells.sources import Source
from mosaik_digmm.reserve.blocks import block_reserve_mw, mixes_steps
from mosaik_digmm.reserve.ledger import ALONE, POOL, SYSTEM, Ledger
from mosaik_digmm.reserve.outages import Units
from mosaik_digmm.reserve.pool import (
    blocks_with_pool,
    pool_error,
    pool_total,
    required_with_pool,
    split_pool,
)
from mosaik_digmm.reserve.rule import (
    ReserveRule,
    ScheduleRule,
    Terms,
    block_opens,
    nominal_reliability,
    required_reserve,
    rule_on_clock,
    to_products,
)
from mosaik_digmm.reserve.selling import (
    around_schedule,
    remaining_errors,
    remaining_pu,
    schedule_offset_mw,
)
from mosaik_digmm.reserve.settlement import Settlement, Supply, price_of, settled_infeed_mw
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.simulators.base import (
    CALENDAR_PARAMS,
    ModelTable,
    SteppedSimulator,
    plain,
    stacked,
)
from mosaik_digmm.simulators.bidding import Blocks, DayAheadBids
from mosaik_digmm.simulators.market import MARKET, Market, PriceLists
from mosaik_digmm.simulators.pace import first_time
from mosaik_digmm.simulators.system import IMBALANCE, SystemReserve
from mosaik_digmm.simulators.update import History, RemainingErrors

_LONGEST_LEAD_HOURS = 48  # where the DWGs' own is not given
_DAY_AHEAD = {"day_ahead": "From the same; needed with a gate"}
_INPUTS = {"distribution": "From a DWG or the Pool"}
_OPTIONAL_INPUTS = {
    "P_actual[MW]": "This step's power, for the settlement",
    "curtailed": "True or above 0 if this step pays for capacity only",
    "intraday": "The distribution of a second DWG, with the lead of the update",
}
_HISTORY = {
    "history_forecast_pu": "For an update: its forecasts before the first step, over its rating",
    "history_remaining_pu": "The errors that the update left in those steps, likewise",
}
STUDY_KEYS = {"thumb_share", "thumb_of", "storage_hours", "storage_reliability"}
_OUTPUTS = {
    "reserve_up[MW]": "This step's need for a lack of infeed; None with no distribution",
    "reserve_down[MW]": "This step's need for a surplus",
    "bid_up[MW]": "The block's reserve for its steps so far; with a gate, as it was bid",
    "bid_down[MW]": "The same for down reserve",
    "total_cost": "All costs of the finished blocks",
    "schedule[MW]": "The infeed that is sold for this step, after any update",
    "traded[MW]": "By how much the update has raised that",
    "bids_up[MW]": "From a gate to the next: list of the bids for each step of its day",
    "bids_down[MW]": "The same for down reserve",
    "bids_start": "The start of that day in the market's zone, in ISO 8601",
}


class _Decision(NamedTuple):
    """One step's distributions, the prices (kind, direction) that it expects, and its needs."""

    errors: ErrorDistribution
    prices: np.ndarray
    need_mw: np.ndarray


class _Delivery(NamedTuple):
    """One step of a block. At a lead it has its `decision`, and behind a gate its `bid_mw`.

    `supply` has the pool's providers' fields of a Supply, and `outside_mw`, each by direction.
    """

    decision: _Decision | None
    bid_mw: np.ndarray | None
    prices: np.ndarray
    error_mw: np.ndarray
    traded_mw: np.ndarray
    supply: dict[str, list[float]] | None


class ReserveSimulator(SteppedSimulator):
    MODELS: ClassVar = {
        "Reserve": ModelTable(
            params={
                "single_loss": "Optional: whether the site can be lost at once, for a SystemReserve"
            }
            | _HISTORY,
            inputs=_INPUTS,
            optional_inputs=_OPTIONAL_INPUTS | _DAY_AHEAD,
            outputs=_OUTPUTS
            | {
                "pool_share_up[MW]": "Its share of the PoolReserve's bid",
                "pool_share_down[MW]": "The same for down reserve",
                "pool_cost": "Its part of the PoolReserve's total_cost",
            },
        ),
        "PoolReserve": ModelTable(
            params=_HISTORY,
            inputs=_INPUTS,
            optional_inputs=_DAY_AHEAD | {"supply": "What providers hold, deliver and cost"},
            outputs=_OUTPUTS,
        ),
        "Market": MARKET,
        "SystemReserve": ModelTable(
            inputs=_INPUTS,
            optional_inputs=_DAY_AHEAD | {IMBALANCE: "As measured, and below 0 for a lack"},
            outputs=_OUTPUTS
            | {
                "binding_up": "Which need is the largest: probabilistic, incident or historical",
                "binding_down": "The same for down reserve",
            },
        ),
    }

    START_PARAMS = (
        *(key for key in ReserveRule.model_fields if key not in STUDY_KEYS),
        "prices",
        "price_forecasts",
        "history_prices",
        "expected_prices",
        "clock_hour",
        *CALENDAR_PARAMS,
        "lead_hours",
        "intraday_lead_hours",
        "meter_delay_hours",
        "units",
        "unit_schedule",
        "history_imbalance_mw",
        "history_error_mw",
    )

    def init(self, sid: str, time_resolution: float = 1.0, *args: Any, **params: Any) -> Meta:
        if refused := STUDY_KEYS & params.keys():
            key = min(refused)
            raise InputError(
                f"{sid} holds no rule of thumb or storage, so '{key}' means nothing to it. Leave "
                "it out: it is for the results of digmm run and digmm backtest."
            )
        return super().init(sid, time_resolution, *args, **params)

    def setup(
        self,
        prices: dict[str, float] | None = None,
        clock_hour: int = 0,
        gate: str | None = None,
        market_zone: str | None = None,
        start_time: Any = None,
        lead_hours: float | None = None,
        units: Source | Units | None = None,
        unit_schedule: Source | None = None,
        history_imbalance_mw: Sequence[Any] = (),
        history_error_mw: Sequence[float] | None = None,
        price_forecasts: Sequence[str] = (),
        history_prices: PriceLists | None = None,
        expected_prices: PriceLists | None = None,
        intraday_lead_hours: float | None = None,
        meter_delay_hours: float = 0,
        **rule: Any,
    ) -> None:
        if clock_hour and start_time is not None:
            raise InputError(f"{self.sid} has both clock_hour and start_time. Give one of the two.")
        settings = SchemeSettings(
            step_minutes=self.pace.step_minutes,
            lead_hours=lead_hours or (None if gate else _LONGEST_LEAD_HOURS),
            gate=gate,
            market_zone=market_zone,
            meter_delay_hours=meter_delay_hours,
        )
        first = first_time(self.sid, start_time, settings.market_zone) + clock_hour * HOUR
        self._clock = clock = settings.clock(first)
        self._rule = rule_on_clock(ReserveRule(**rule), clock)
        self._update_clock = self._clock_of_update(intraday_lead_hours)
        known_prices = prices, price_forecasts, history_prices, expected_prices
        self._market = Market(self.inputs, self._rule, clock, self._update_clock, *known_prices)
        self._histories: dict[str, History] = {}
        self._blocks = Blocks(self._rule, clock)
        self._day_ahead = DayAheadBids(self.sid, clock)
        self._system = None
        self._single_losses: list[bool | None] = []
        if units is not None:
            histories = history_imbalance_mw, history_error_mw
            self._system = SystemReserve(self.inputs, clock, units, unit_schedule, *histories)
        elif unit_schedule is not None or len(history_imbalance_mw) or history_error_mw is not None:
            raise InputError(f"{self.sid} has a schedule or imbalances, but no units. Give those.")

    def _clock_of_update(self, lead_hours: float | None) -> Clock | None:
        if lead_hours is None:
            return None
        clock = self._clock
        if not clock.gate or not 0 < lead_hours < 24 - int(clock.gate[:2]):
            raise InputError(
                f"intraday_lead_hours of {self.sid} updates what was sold at a gate. Give a gate, "
                "and a lead above 0 and below the hours from that gate to midnight."
            )
        whole_steps(lead_hours, clock.step_minutes, "intraday_lead_hours")
        return replace(clock, gate=None, lead_hours=lead_hours)

    def add(
        self,
        model: str,
        single_loss: bool | None = None,
        history_forecast_pu: Sequence[float | None] = (),
        history_remaining_pu: Sequence[float | None] = (),
    ) -> None:
        eid = f"{model}-{len(self.entities[model])}"
        self._histories[eid] = history_forecast_pu, history_remaining_pu
        if not self._update_clock and any(map(len, self._histories[eid])):
            raise InputError(
                f"{self.sid}.{eid} has a history of the update. Start the scheduler with "
                "intraday_lead_hours, or leave that out."
            )
        if model == "Reserve":
            self._single_losses.append(single_loss)
        elif self.entities[model]:
            raise InputError(f"{self.sid} has a {model} already. Create one only.")

    def begin(self, steps: float) -> None:
        self._sites = self.entities["Reserve"]
        self._holders = {
            ALONE: self._sites,
            POOL: self.entities["PoolReserve"],
            SYSTEM: self.entities["SystemReserve"],
        }
        self._rows = {eid: n for n, eid in enumerate(chain(*self._holders.values()))}
        if bool(self.entities["SystemReserve"]) != bool(self._system):
            raise InputError(
                f"{self.sid}: units and a SystemReserve go together. Give both or none."
            )
        self._pools_sites = bool(self._sites and self.entities["PoolReserve"])
        self._checked_pool_mw = math.nan
        if self._system:
            self._system.open(self._holders[SYSTEM][0], self._single_losses)
        self._market.open(self.entities["Market"], steps)
        for eid in self._rows:
            if self.inputs.connected(eid, "day_ahead") != bool(self._clock.gate):
                raise InputError(
                    f"{self.sid}.{eid}: a gate and the input 'day_ahead' go together. Start the "
                    "scheduler with the DWGs' gate and connect 'day_ahead', or do neither."
                )
        measured = [self.inputs.connected(eid, "P_actual[MW]") for eid in self._sites]
        self._settles = any(measured)
        if self._settles and not all(measured):
            raise InputError(
                f"{self.sid}.{self._sites[measured.index(False)]}: 'P_actual[MW]' is not "
                "connected. Connect it for every Reserve, or for none."
            )
        for eid in self._sites:
            if self.inputs.connected(eid, "curtailed") and not self._settles:
                raise InputError(
                    f"{self.sid}.{eid}: 'curtailed' is for the settlement. Connect 'P_actual[MW]' "
                    "too, or neither."
                )
        self._check_sales()
        self._remaining = None
        if self._update_clock:
            histories = {f"{self.sid}.{eid}": self._histories[eid] for eid in self._rows}
            self._remaining = RemainingErrors(self._clock, histories)
        self._ledger = Ledger(self._rule, self._clock.market_zone)
        self._cost = np.zeros(len(self._rows))
        self._block: dict[int, _Delivery] = {}

    def _check_sales(self) -> None:
        is_updated = self._update_clock is not None
        for eid in self._sites:
            is_connected = self.inputs.connected(eid, "intraday")
            if is_connected != is_updated or (is_updated and not self._settles):
                raise InputError(
                    f"{self.sid}.{eid}: an update needs intraday_lead_hours in world.start, and "
                    "the inputs 'intraday' and 'P_actual[MW]'. Give all three, or only the last."
                )
        if self._rule.schedule == "forecast" and not is_updated:
            return
        if self._system:
            raise InputError(
                f"{self.sid}: a SystemReserve is held against the forecast. Leave out schedule "
                "and intraday_lead_hours, or start a scheduler for the system alone."
            )
        if self._rows and not self._sites:
            raise InputError(
                f"{self.sid}: the pool's schedule is the sum of its sites'. Create a Reserve for "
                "each DWG, or leave out schedule and intraday_lead_hours."
            )

    def advance(self, step: int) -> None:
        if not self._rows:
            return
        prices, given = self._market.read(), self.inputs.values(self._rows, "distribution")
        errors = self.distributions(self._rows, given)
        decision = bid_mw = None
        if self._clock.gate:
            self._bid_at_the_gate(step)
            unbid = np.full((2, len(self._rows)), np.nan)
            self._need, bid_mw, sold_mw = self._day_ahead.by_step.get(
                step, (unbid, unbid, unbid[0])
            )
        else:
            expected = self._market.expected(range(step, step + 1))[..., 0]
            decision = self._decide(self._sell(errors, expected), expected, step)
            self._need, sold_mw = decision.need_mw, decision.errors.forecast_mw
        if self._pools_sites:  # the pool sells even where it has no distribution
            sold_mw, pool = sold_mw.copy(), len(self._sites)
            sold_mw[pool] = pool_total(sold_mw[:pool], errors[:pool])
        self._final_mw = self._update(sold_mw, errors, step) if self._remaining else sold_mw
        self._traded_mw = self._final_mw - sold_mw

        if self.pace.opens and self._blocks.opens(step):
            self._block = {}
        sites, power_mw = errors[: len(self._sites)], self._power_mw()
        infeed_mw = settled_infeed_mw(sites, power_mw)
        final_mw = self._final_mw[: len(self._sites)]
        if self._remaining:
            left_pu = remaining_pu(sites.forecast_mw, infeed_mw - final_mw, sites.rating_mw)
            self._remaining.enter(step, left_pu)
        error_mw = self._errors_mw(infeed_mw - final_mw)
        supply = next(iter(self.inputs.values(self._holders[POOL], "supply")), None)
        self._block[step] = _Delivery(decision, bid_mw, prices, error_mw, self._traded_mw, supply)
        self._block_mw: np.ndarray | None = None
        if self._system:
            self._system.enter(step, sites, power_mw)
        if self._settles and self._blocks.opens(step + 1):
            self._settle_block()

    def _with_pool(self, values_mw: np.ndarray, errors: ErrorDistribution) -> np.ndarray:
        """The sites' values, and then their total if there is a pool."""
        total_mw = pool_total(values_mw, errors[: len(self._sites)])
        return np.append(values_mw, total_mw)[: len(self._rows)]

    def _sell(self, errors: ErrorDistribution, prices: np.ndarray) -> ErrorDistribution:
        """The errors against the schedule, for the expected prices (kind, direction)."""
        if self._pools_sites:
            self._check_pool(errors.rating_mw[: len(self._sites) + 1])
        if self._rule.schedule == "forecast":
            return errors
        spreads = price_of("shortfall", prices)[:, None]
        offset_mw = schedule_offset_mw(errors[: len(self._sites)], self._rule.schedule, spreads)
        return around_schedule(errors, self._with_pool(offset_mw, errors))

    def _update(self, sold_mw: np.ndarray, errors: ErrorDistribution, step: int) -> np.ndarray:
        """The final schedule. A site with no newer distribution keeps what it has sold."""
        newer = self.distributions(self._sites, self.inputs.values(self._sites, "intraday"))
        rule: ScheduleRule = "cheapest" if self._rule.schedule == "cheapest" else "median"
        offset_mw = schedule_offset_mw(newer, rule, self._market.spreads_at_update(step))
        final_mw, sold_mw = newer.forecast_mw + offset_mw, sold_mw[: len(self._sites)]
        return self._with_pool(np.where(np.isnan(final_mw + sold_mw), sold_mw, final_mw), errors)

    def _decide(self, errors: ErrorDistribution, prices: np.ndarray, step: int) -> _Decision:
        levels = nominal_reliability(self._rule, prices[..., None])[:, 0]
        return _Decision(errors, prices, self._needs(errors, levels, step))

    def _bids_mw(self, decisions: list[_Decision], opens: np.ndarray) -> np.ndarray:
        """(direction, step, holder), for the blocks whose first steps `opens` marks."""
        need_mw = np.stack([one.need_mw for one in decisions], axis=1)
        holders = len(self._rows) - len(self._holders[SYSTEM])
        if holders and mixes_steps(self._rule, opens):
            errors = stacked([one.errors for one in decisions])[:, :holders]
            terms = Terms.of(self._rule, np.dstack([one.prices for one in decisions]), opens)
            if self._pools_sites:
                sized_mw = blocks_with_pool(errors[:, :-1], errors[:, -1], terms, opens)
            else:
                sized_mw = block_reserve_mw(errors, terms, opens)
            need_mw[..., :holders] = sized_mw
        return to_products(need_mw, opens, self._rule)

    def _needs(self, errors: ErrorDistribution, levels: np.ndarray, step: int) -> np.ndarray:
        if self._pools_sites:
            pool = len(self._sites)
            need_mw = required_with_pool(errors[:pool], errors[pool], levels)
        else:
            need_mw = np.array(required_reserve(errors, *levels))
        if not self._system:
            return need_mw
        system_mw = self._system.decide(errors[: len(self._sites)], errors[-1:], levels, step)
        return np.hstack([need_mw[:, : len(self._rows) - 1], system_mw])

    def _bid_at_the_gate(self, step: int) -> None:
        bids, news = self._day_ahead, self.inputs.values(self._rows, "day_ahead")
        bids.by_step.pop(step - 1, None)
        if not any(news):
            return
        for eid, day_ahead in zip(self._rows, news, strict=True):
            steps = bids.steps_of(eid, day_ahead, step)
        if steps[-1] in bids.by_step:
            return
        by_step = zip(*(day_ahead["distributions"] for day_ahead in news), strict=True)
        prices = np.moveaxis(self._market.expected(steps), -1, 0)
        errors = [self.distributions(self._rows, list(given)) for given in by_step]
        held_against = [self._sell(*pair) for pair in zip(errors, prices, strict=True)]
        sold_mw = np.array([one.forecast_mw for one in held_against])
        if self._remaining:
            sites = stacked(errors)[:, : len(self._sites)]
            forecast_mw = sites.forecast_mw
            forecast_pu = remaining_pu(forecast_mw, 0 * forecast_mw, sites.rating_mw)[0]
            knots_pu = self._remaining.knots_pu(steps, forecast_pu)
            held_against = list(map(remaining_errors, held_against, knots_pu))
        decisions = list(map(self._decide, held_against, prices, steps))
        opens = block_opens(self._clock.times(steps), self._rule, self._clock.market_zone)
        need_mw = np.stack([one.need_mw for one in decisions], axis=1)
        bids.place(steps, need_mw, self._bids_mw(decisions, opens), sold_mw)

    def _bought_mw(self) -> np.ndarray:
        """For the block so far, as (direction, step, holder)."""
        if self._block_mw is not None:
            return self._block_mw
        block = self._block.values()
        if decisions := [one.decision for one in block if one.decision]:
            self._block_mw = self._bids_mw(decisions, np.arange(len(block)) == 0)
        else:
            self._block_mw = np.stack(
                [one.bid_mw for one in block if one.bid_mw is not None], axis=1
            )
        if supplied := self._supplied():
            pool_mw = self._block_mw[..., len(self._sites), None]
            np.add(supplied["held_mw"], supplied["outside_mw"], pool_mw, where=~np.isnan(pool_mw))
        return self._block_mw

    def _supplied(self) -> dict[str, np.ndarray]:
        """The block's `supply` so far, each (direction, step, 1)."""
        steps = [one.supply for one in self._block.values() if one.supply]
        names = steps[0] if steps else ()
        return {name: np.transpose([one[name] for one in steps])[..., None] for name in names}

    def _settle_block(self) -> None:
        bought_mw, step_hours = self._bought_mw(), 1 / self.pace.per_hour
        error_mw = np.stack([one.error_mw for one in self._block.values()])
        prices = np.dstack([one.prices for one in self._block.values()])
        traded_mw = np.stack([one.traded_mw for one in self._block.values()])
        settlements, supplies = {}, {}
        if supplied := self._supplied():
            supplies[POOL] = Supply(*(supplied[name] for name in Supply._fields))
        for arrangement, eids in self._holders.items():
            if rows := [self._rows[eid] for eid in eids]:
                settlements[arrangement] = Settlement(
                    bought_mw[..., rows],
                    error_mw[:, rows],
                    prices,
                    step_hours,
                    supply=supplies.get(arrangement),
                    traded_mw=traded_mw[:, rows] if self._remaining else None,
                )
        steps = range(min(self._block), max(self._block) + 1)
        self._ledger.enter(self._clock.times(steps), settlements)
        self._cost = np.concatenate([self._ledger.cost(name) for name in settlements])

    def _check_pool(self, ratings_mw: np.ndarray) -> None:
        """A site that is left out shows only once it has a rating, so each new total is checked."""
        if np.isnan(ratings_mw).any() or math.isclose(
            ratings_mw[-1], self._checked_pool_mw, rel_tol=1e-4
        ):
            return
        self._checked_pool_mw = ratings_mw[-1]
        if not math.isclose(sum(ratings_mw[:-1]), ratings_mw[-1], rel_tol=1e-4, abs_tol=1e-4):
            raise InputError(
                f"The PoolReserve of {self.sid} is for {ratings_mw[-1]:g} MW, and its Reserves "
                f"for {sum(ratings_mw[:-1]):g} MW. Give it a Reserve for each DWG of the pool, "
                "or start a scheduler for the pool alone."
            )

    def _power_mw(self) -> np.ndarray:
        """The sites', and NaN where it is curtailed or unknown."""
        if not self._settles:
            return np.full(len(self._sites), np.nan)
        actual_mw = self.inputs.means(self._sites, "P_actual[MW]")
        return np.where(self.inputs.flags(self._sites, "curtailed"), np.nan, actual_mw)

    def _errors_mw(self, sites_mw: np.ndarray) -> np.ndarray:
        """The pool has the sites' total, and so has the system unless its imbalance is given."""
        error_mw, sites = np.full(len(self._rows), np.nan), slice(len(self._sites))
        if self._settles:
            error_mw[sites] = sites_mw
            error_mw[sites.stop :] = pool_error(error_mw[sites])
        if self._system and self._system.is_measured:
            error_mw[-1] = self._system.mean_imbalance_mw()
        return error_mw

    def output(self, eid: str, attr: str) -> Any:
        row, side = self._rows[eid], int("_down" in attr)
        if attr.startswith("reserve_"):
            return plain(float(self._need[side, row]))
        if attr == "schedule[MW]":
            return plain(float(self._final_mw[row]))
        if attr == "traded[MW]":
            return plain(float(self._traded_mw[row]))
        if attr.startswith("bid_"):
            return plain(float(np.fmax.reduce(self._bought_mw()[side, :, row])))
        if attr.startswith("bids_") and self._clock.gate:
            bids = self._day_ahead
            if attr == "bids_start" or bids.day_mw is None:
                return bids.day_start
            return list(map(plain, bids.day_mw[side, :, row].tolist()))
        if attr == "total_cost" and self._settles:
            return float(self._cost[row])
        if attr.startswith("binding_") and self._system:
            return self._system.binding.get(self.pace.step, [None, None])[side]
        if attr == "pool_cost" and self._settles and self._pools_sites:
            return float(self._ledger.cost_in_pool(len(self._sites))[row])
        if attr.startswith("pool_share_") and self._pools_sites:
            held_mw, pool = self._bought_mw()[side, -1], len(self._sites)
            return plain(float(split_pool(held_mw[pool], held_mw[:pool])[row]))
        raise InputError(
            f"{self.sid}.{eid} cannot give '{attr}'. total_cost needs 'P_actual[MW]' connected, "
            "a pool share needs a PoolReserve, and a day's bids need a gate."
        )
