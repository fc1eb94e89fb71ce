"""A study's `Dispatch` in a world: it awards what is decided, and calls in each step."""

from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.cosim.providers import AWARDS, CALLED, Outcome, Plan
from mosaik_digmm.cosim.recording import as_prediction, step_errors
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.providers.dispatch import Dispatch
from mosaik_digmm.providers.provision import Award
from mosaik_digmm.providers.table import Offers
from mosaik_digmm.results.provision import block_of, idle_cases
from mosaik_digmm.results.sales import sales_of
from mosaik_digmm.results.schedule import Schedule
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.trajectories.schaake_shuffle import SchaakeShuffle
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator, plain
from mosaik_digmm.simulators.ports import InfeedPort, split_bus_inputs

_AWARDS_AHEAD = tuple(attr.replace("[", "_ahead[") for attr in AWARDS)
CALLS = (CALLED, *AWARDS, *_AWARDS_AHEAD)
"""What a user's own provider may take."""


class DispatchSimulator(SteppedSimulator):
    """Always in mosaik's process, with a Holder for each site and then one for the pool.

    `infeeds` are the ports of the sites and the providers in the Grid's `bus_inputs`.
    """

    MODELS: ClassVar = {
        "Holder": ModelTable(
            inputs={"distribution": "From a DWG or the Pool"},
            optional_inputs={"day_ahead": "From the same", "P_gen[MW]": "From a DWG"},
        ),
        "Call": ModelTable(
            params={"name": "A provider's"}, outputs=dict.fromkeys(CALLS, "For that provider")
        ),
        "Dispatch": ModelTable(
            optional_inputs={"outcome": "The last step's", "bus_inputs": "The last step's"},
            outputs={"plan": "A Plan", "scenarios": "For a Risk"},
        ),
    }
    START_PARAMS = ("study", "infeeds")
    EXTRA_METHODS = ("hand_over",)

    def __init__(self) -> None:
        super().__init__()
        for model in self.meta["models"].values():  # a step is called once, at its start
            model["non-trigger"] = model["attrs"]

    def setup(self, **params: Any) -> None:
        self._study = study = params["study"]
        assert isinstance(study, Study)
        assert study.providers is not None
        self._infeeds: list[InfeedPort] = params["infeeds"]
        self._names, self._grid = study.providers.names, study.deliverability()
        self._dispatch = Dispatch(study.providers, study.rule, study.clock, self._grid)
        self._shuffle = SchaakeShuffle(len(study.wind.sites), study.clock, study.run.seed)
        self._power_mw = study.screened_power_mw[study.rows]
        self._is_own = np.zeros(len(self._names), bool)
        if self._grid:
            from mosaik_digmm.grid.bus_inputs import BusInputs  # imports pandapower

            self._bus_inputs = BusInputs(self._grid.grid.flow, self.sid)
        # By row of the results: what the steps that have ended told, and what is decided.
        self._offers: dict[int, np.ndarray] = {}
        self._fed: dict[int, dict[tuple[str, str], float]] = {}
        self._awards: dict[int, Award] = {}
        self._drawn_mw: dict[int, np.ndarray] = {}  # (draw, site + provider)
        self._error_mw: dict[int, float] = {}
        self._rows_decided = 0

    def add(self, model: str, name: str | None = None) -> str | None:
        return name

    def hand_over(self, name: str) -> None:
        """Leave a provider's delivery to another simulator."""
        self._is_own[self._names.index(name)] = True

    def advance(self, step: int) -> None:
        study, holders = self._study, self.entities["Holder"]
        if step:
            self._take_outcome(step - 1)
        if not study.clock.gate:
            self._decide([self.inputs.values(holders, "distribution")])
        elif any(days := self.inputs.values(holders, "day_ahead")):
            by_step = list(zip(*(day["distributions"] for day in days), strict=True))
            if by_step := by_step[: len(study.times) - self._rows_decided]:
                self._decide(by_step)
        fed_mw = np.nan_to_num(self.inputs.numbers(holders[:-1], "P_gen[MW]"))
        idle = self._cases(slice(step, step + 1), fed_mw[None, None], step - 1)
        error_mw = self._error_mw.pop(step)
        delivery = self._dispatch.deliver(study.steps[step], error_mw, idle, self._is_own)
        self._scenarios_mw = self._drawn_mw.pop(step)
        response_mw = self._scenarios_mw[:, -len(self._names) :].copy()
        self._plan = Plan(self._awards.pop(step), delivery, response_mw, self._is_own)

    def _take_outcome(self, row: int) -> None:
        study, (eid,) = self._study, self.entities["Dispatch"]
        outcome: Outcome = self.inputs.value(eid, "outcome")
        self._dispatch.correct(study.steps[row], outcome.delivery.charge_mwh)
        self._offers[row] = outcome.offers
        self._offers.pop(row - study.clock.longest_lead - 1, None)
        if self._grid:
            bus_inputs = self.inputs.value(eid, "bus_inputs")
            self._fed[row] = split_bus_inputs(bus_inputs, self._infeeds)[1]
            self._fed.pop(row - study.clock.longest_lead - 1, None)

    def _decide(self, distributions: list[Any]) -> None:
        """Award the next steps, from each one's distributions by holder."""
        study, clock, first = self._study, self._study.clock, self._rows_decided
        self._rows_decided += len(distributions)
        rows = slice(first, self._rows_decided)
        errors = [step_errors(study, row, one) for row, one in enumerate(distributions, first)]
        prediction, steps = as_prediction(errors), study.steps[rows]
        sales = sales_of(study, prediction, rows)
        schedule = Schedule(study, prediction, sales, study.price_table[:, :, rows], rows=rows)
        given = prediction.errors, self._power_mw[rows], clock.dues(steps)
        infeed_mw = self._shuffle.advance(steps[0], *given, study.trajectories)
        self._error_mw |= dict(enumerate(schedule.pool.error_mw[:, 0], first))

        for start, stop in pairwise([*np.flatnonzero(schedule.opens).tolist(), len(steps)]):
            own, in_study = slice(start, stop), slice(first + start, first + stop)
            measured = clock.due(steps[start]) - study.rows.start
            cases = self._cases(in_study, infeed_mw[own], measured)
            block = block_of(
                schedule, own, infeed_mw[own] - sales.final_mw[own, None], cases, first
            )
            # An offer does not wait for the meters.
            offers = _as_offered(block.offers, self._offers.get(measured + clock.meter_delay_steps))
            awards, response = self._dispatch.award(block._replace(offers=offers))
            provided_mw = response.delivered_mw + response.recharge_mw
            drawn_mw = np.concatenate([infeed_mw[own], provided_mw], axis=2)
            self._awards |= dict(enumerate(awards, in_study.start))
            self._drawn_mw |= dict(enumerate(drawn_mw[:, : study.draws], in_study.start))

    def _cases(self, rows: slice, infeed_mw: np.ndarray, measured: int) -> Cases | None:
        """Other simulators are taken to go on as in the row that was `measured` last."""
        if self._grid is None:
            return None
        inputs = self._bus_inputs.levels(self._fed.get(measured, {}))
        return idle_cases(self._study, self._grid, rows, infeed_mw, inputs)

    def output(self, eid: str, attr: str) -> Any:
        if attr == "plan":
            return self._plan
        if attr == "scenarios":
            return [list(map(plain, draw_mw)) for draw_mw in self._scenarios_mw.tolist()]
        column, way = self.entities["Call"].index(eid), int("_down" in attr)
        if attr == CALLED:
            return float(self._plan.delivery.delivered_mw[column])
        if attr in AWARDS:
            return float(self._plan.award.award_mw[way, column])
        return [float(award.award_mw[way, column]) for award in self._awards.values()]


def _as_offered(listed: Offers, own: np.ndarray | None) -> Offers:
    """The table's offers, but for those of an Outcome."""
    if own is None:
        return listed
    own_mw, *prices = np.where(np.isnan(own[:, :, None]), np.array(listed), own[:, :, None])
    return Offers(np.minimum(own_mw, listed.mw), *prices)
