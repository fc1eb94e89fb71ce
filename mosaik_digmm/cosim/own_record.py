"""The sink of a user's own world, which keeps what happened there for the results."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.cosim.providers import Outcome
from mosaik_digmm.cosim.recording import GRID_ATTRS, NEED_ATTRS, LoggedStep, logged_record
from mosaik_digmm.providers.provision import Provision
from mosaik_digmm.results.record import Record, WorldGrid, provision_record
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.simulators.base import ModelTable, SteppedSimulator
from mosaik_digmm.simulators.ports import InfeedPort, split_bus_inputs


@dataclass
class _Step:
    logged: LoggedStep
    outcome: Outcome | None
    extremes: list[float] = field(default_factory=list)
    is_beyond: bool = False
    infeed_mw: np.ndarray | None = None
    fed: dict[tuple[str, str], float] = field(default_factory=dict)


@dataclass
class WorldLog:
    """It outlives the world. `alone_cost` is the sites' total_cost by step."""

    steps: dict[int, _Step] = field(default_factory=dict)
    alone_cost: dict[int, float] = field(default_factory=dict)
    traffic: dict[str, int] = field(default_factory=dict)

    @property
    def outcomes(self) -> list[Outcome]:
        return [one.outcome for one in self.steps.values() if one.outcome]

    def record(self, study: Study) -> Record:
        steps = list(self.steps.values())
        record = logged_record([one.logged for one in steps])
        if study.feeder:
            ports = dict.fromkeys(port for one in steps for port in one.fed)
            record["grid"] = np.array([one.extremes for one in steps])
            record |= WorldGrid(
                np.array([one.infeed_mw for one in steps]),
                {port: np.array([one.fed.get(port, 0.0) for one in steps]) for port in ports},
                np.array([one.is_beyond for one in steps]),
            ).record()
        if study.providers:
            awards = [one.plan.award for one in self.outcomes]
            deliveries = [one.delivery for one in self.outcomes]
            provision = Provision.of(study.providers, awards, deliveries, study.hours_of(1))
            response_mw = np.array([one.plan.response_mw for one in self.outcomes])
            record |= provision_record(provision, response_mw)
        return record


class WorldSink(SteppedSimulator):
    """Always in mosaik's process, with a Log for each site and then one for the pool."""

    MODELS: ClassVar = {
        "Log": ModelTable(
            inputs=dict.fromkeys(("distribution", *NEED_ATTRS, "total_cost"), "From its holder"),
            optional_inputs={"degraded": "From a DWG"}
            | dict.fromkeys(("traffic", "communication"), "From the Pool"),
        ),
        "WorldLog": ModelTable(
            optional_inputs=dict.fromkeys(
                (*GRID_ATTRS, "beyond_limits", "bus_inputs"), "The Grid's"
            )
            | {"outcome": "The Provision's"}
        ),
    }
    START_PARAMS = ("study", "log", "infeeds")

    def setup(self, **params: Any) -> None:
        self._study: Study = params["study"]
        self._log: WorldLog = params["log"]
        self._infeeds: list[InfeedPort] = params["infeeds"]

    def advance(self, step: int) -> None:
        inputs, logs, (eid,) = self.inputs, self.entities["Log"], self.entities["WorldLog"]
        found = _Step(
            LoggedStep.read(self._study, step, inputs, logs), inputs.value(eid, "outcome")
        )
        if self._study.feeder:
            self._add_grid(found, eid)
        self._log.steps[step] = found
        self._log.alone_cost[step] = sum(inputs.numbers(logs[:-1], "total_cost"))
        self._log.traffic = inputs.value(logs[-1], "traffic")

    def _add_grid(self, found: _Step, eid: str) -> None:
        """The extremes within the step, and the means of what is fed in."""
        inputs, pace = self.inputs, self.pace
        if pace.opens:
            self._states: dict[int, tuple[Any, ...]] = {}  # by the tick from which each holds
        infeed_mw, fed = split_bus_inputs(inputs.value(eid, "bus_inputs"), self._infeeds)
        extremes = [inputs.numbers([eid], attr)[0] for attr in GRID_ATTRS]
        self._states[pace.time] = extremes, inputs.value(eid, "beyond_limits"), infeed_mw, fed
        by_state, beyond, infeeds_mw, feds = zip(*self._states.values(), strict=True)
        shares = np.diff([*self._states, pace.end]) / pace.ticks
        lowest, highest = np.min(by_state, axis=0), np.max(by_state, axis=0)
        found.extremes, found.is_beyond = [lowest[0], *highest[1:]], any(beyond)
        found.infeed_mw = shares @ np.array(infeeds_mw)
        found.fed = {port: shares @ [one.get(port, 0.0) for one in feds] for port in fed}
