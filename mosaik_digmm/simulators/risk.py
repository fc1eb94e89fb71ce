"""Joint scenarios and the feeder's risk, step by step."""

import math
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.grid.bus_inputs import BUS_INPUTS, BusInputs
from mosaik_digmm.grid.cases import EXTREMES
from mosaik_digmm.grid.feeder import SETTINGS, Feeder
from mosaik_digmm.grid.limits import HAZARDS
from mosaik_digmm.grid.networks import read_network, simbench_network
from mosaik_digmm.grid.profiles import INDEPENDENT_WIND
from mosaik_digmm.grid.risk import GridRisk
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.scheme.trajectories.schaake_shuffle import SchaakeShuffle
from mosaik_digmm.simulators.base import (
    CALENDAR_PARAMS,
    ModelTable,
    SteppedSimulator,
    no_entity,
    plain,
)
from mosaik_digmm.simulators.feeder import KIND_PARAM, SITE_PARAMS, StepLevels, with_tables
from mosaik_digmm.simulators.pace import first_time
from mosaik_digmm.simulators.ports import Port, by_port, through_infeed

_SITE_INPUTS = ("distribution", "P_actual[MW]")
_CURTAILMENT = {
    "p_curtailment": "Probability that it must be curtailed",
    "P_curtailed_expected[MW]": "The mean curtailment",
}


class GridRiskSimulator(SteppedSimulator):
    MODELS: ClassVar = {
        "Infeed": ModelTable(
            params=SITE_PARAMS | KIND_PARAM,
            inputs={
                "distribution": "From its DWG",
                "P_actual[MW]": "This step's power, from which the dependence is learnt",
            },
            optional_inputs={"curtailed": "Optional: true or above 0 if that is not to be learnt"},
            outputs={"P_scenarios[MW]": "List of its infeed on each trajectory, or None"}
            | _CURTAILMENT,
        ),
        "Risk": ModelTable(
            optional_inputs={
                "load_scale": "A factor on the network's own loads",
                "bus_inputs": "From the Grid",
                "scenarios": "For each draw, the list of all Infeeds' power, in place of its own",
            },
            outputs={
                **{
                    f"p_{name}": "Probability of this anywhere; None until ready"
                    for name in HAZARDS
                },
                "p_diverged": "Share of the draws whose power flow diverged",
                "p_any": "Probability of any of these",
                "by_element": 'Those above 0, as in {"overload": {"line 29": 0.02}}',
            }
            | _CURTAILMENT
            | {
                "p_voltage_rise": "The same for this criterion, if it is set",
                "p_contingency": "The same for this criterion, if it is set",
            },
            held=("load_scale", "bus_inputs"),
        ),
        "Bus": ModelTable(
            params={"bus": "Its index"},
            optional_inputs=dict.fromkeys(BUS_INPUTS, "As for the adapter's Bus, and added up"),
            adds_up=True,
            held=tuple(BUS_INPUTS),
        ),
    }

    START_PARAMS = (
        "net",
        "json",
        "lead_hours",
        "draws",
        "seed",
        *EXTREMES,
        *CALENDAR_PARAMS,
        "simbench",
        *(key for key in SETTINGS if key not in EXTREMES),
        "meter_delay_hours",
    )

    def setup(
        self,
        net: Any = None,
        json: str | None = None,
        lead_hours: float | None = None,
        draws: int = 200,
        seed: int = 0,
        gate: str | None = None,
        market_zone: str | None = None,
        start_time: Any = None,
        simbench: str | None = None,
        meter_delay_hours: float = 0,
        **feeder: Any,
    ) -> None:
        if sum(given is not None for given in (net, json, simbench)) != 1 or draws < 1:
            raise InputError(
                f"{self.sid} needs either net or json or simbench, and at least one draw."
            )
        if net is None:
            net = simbench_network(simbench) if json is None else read_network(Path(json))
        self._net, self._draws, self._seed = net, draws, seed
        self._settings = with_tables(feeder, self.pace.step_minutes)
        self._start_time = start_time
        settings = SchemeSettings(
            step_minutes=self.pace.step_minutes,
            lead_hours=lead_hours,
            gate=gate,
            market_zone=market_zone,
            meter_delay_hours=meter_delay_hours,
        )
        self._clock = settings.clock(first_time(self.sid, start_time, settings.market_zone))
        self._buses: dict[str, int] = {}
        self._kinds: dict[str, str] = {}

    def add(
        self, model: str, site: str | None = None, bus: int | None = None, kind: str = "wind"
    ) -> str | None:
        if model == "Bus":
            if bus not in self._net.bus.index:
                raise InputError(f"A Bus of {self.sid} is at {bus!r}. Give the index of a bus.")
            return str(bus)
        if model == "Infeed":
            if site is None or bus is None:
                raise InputError(f"An Infeed of {self.sid} needs site and bus.")
            self._buses[site], self._kinds[site] = bus, kind
        return site

    def setup_done(self) -> Any:
        if not self._buses:
            raise no_entity(self.sid, "Infeed", "site=..., bus=...")
        clock = self._clock
        feeder = Feeder(self._net, self._buses, kinds=self._kinds, **self._settings)
        self._grid = GridRisk(feeder, self.pace.step_minutes)
        self._levels = StepLevels(
            self.sid, feeder, clock.step_length, self._start_time, clock.market_zone
        )
        self._shuffle = SchaakeShuffle(len(self._buses), clock, self._seed)
        self._ready = False
        self._bus_inputs = BusInputs(self._grid._model.flow, self.sid)
        self._site_sources: dict[tuple[str, str], str] = {}
        self._world = yield self.mosaik.get_related_entities(None)

    def needed_inputs(self, table: ModelTable) -> set[str]:
        """With scenarios, an Infeed may be one that nobody predicts, such as a provider."""
        return set(table.inputs) - ({"distribution"} if self._is_given_scenarios else set())

    @property
    def _is_given_scenarios(self) -> bool:
        return any(self.inputs.connected(risk, "scenarios") for risk in self.entities["Risk"])

    def _given_scenarios_mw(self) -> np.ndarray:
        given: Any = next(filter(None, self.inputs.values(self.entities["Risk"], "scenarios")), [])
        if np.shape(given)[1:] != (count := len(self._buses),):
            raise InputError(
                f"{self.sid}: 'scenarios' has the shape {np.shape(given)}. Give each draw a list "
                f"of {count} numbers, one for each Infeed."
            )
        return np.array(given, float)

    def begin(self, steps: float) -> None:
        self._levels.at(0)
        if INDEPENDENT_WIND in self._levels.notes:
            warn(INDEPENDENT_WIND)
        if not any(self.inputs.connected(risk, "bus_inputs") for risk in self.entities["Risk"]):
            self._warn_of_unseen_infeed()

    def _warn_of_unseen_infeed(self) -> None:
        """mosaik tells who is connected to a grid's bus, though not in which direction."""
        nodes = self._world["nodes"]
        links = [link for edge in self._world["edges"] for link in (edge[:2], edge[1::-1])]
        bus_of = {f"{self.sid}.{eid}": eid for eid in self.entities["Bus"]}
        bus_of |= {f"{self.sid}.Infeed-{site}": f"Bus-{bus}" for site, bus in self._buses.items()}
        seen = {(bus_of[own], other) for own, other in links if own in bus_of}
        own_dwgs = {other for _, other in seen if nodes[other]["type"] == "DWG"}
        for bus, other in links:
            grid, _, eid = bus.partition(".")
            sids = {self.sid, grid, other.partition(".")[0]}
            if nodes[bus]["type"] != "Bus" or len(sids) < 3 or nodes[other]["type"] == "Recorder":
                continue
            if (eid, other) not in seen and other not in own_dwgs:
                warn(
                    f"{other} is connected to {bus}. If it feeds or draws power there, "
                    f"{self.sid} does not count that. Connect the Grid's 'bus_inputs' to the "
                    f"Risk, or connect it to a Bus of {self.sid} too."
                )
                return

    def _other_inputs(self) -> dict[tuple[str, str], float]:
        """What is fed at buses and generators, by entity and attribute, but for the sites' own."""
        inputs, fed = self.inputs, dict[Port, float]()
        for given in filter(None, inputs.values(self.entities["Risk"], "bus_inputs")):
            fed.update(by_port(given))
        for eid in self.entities["Bus"]:
            for attr in inputs.latest.get(eid, ()):
                for source, mean in inputs.mean_by_source(eid, attr).items():
                    fed[eid, attr, source] = mean
        for site in self._buses:
            if own := next((port for port in self._site_ports(site, fed) if port in fed), None):
                del fed[own]
        totals: dict[tuple[str, str], float] = {}
        for (eid, attr, _), value in fed.items():
            if not math.isnan(value):
                totals[eid, attr] = totals.get((eid, attr), 0.0) + value
        return totals

    def _site_ports(self, site: str, fed: Iterable[Port]) -> Iterator[Port]:
        """Where a site's own power may enter the grid, the likeliest first.

        The scenarios take the place of that one input. Its source may feed others, as a CSV file's
        entity does.
        """
        eid, bus = f"Infeed-{site}", self._buses[site]
        generators = self._net.gen.index[self._net.gen.bus == bus]
        for attr in _SITE_INPUTS:
            if (source := self._site_sources.get((eid, attr))) is None:
                continue
            yield f"Bus-{bus}", "P_gen[MW]", through_infeed(source, eid)
            if self._kinds[site] == "load":
                yield f"Bus-{bus}", "P_load[MW]", source
            yield f"Bus-{bus}", "P_gen[MW]", source
            for index in generators:
                yield f"ControlledGen-{index}", "P[MW]", source
            if self._world["nodes"][source]["type"] == "DWG":  # it has no power but the site's
                yield from (port for port in fed if port[2] == source)

    def advance(self, step: int) -> None:
        infeeds = self.entities["Infeed"]
        for eid, attr in product(infeeds, _SITE_INPUTS):  # an event may not come in every step
            if source := self.inputs.source(eid, attr):
                self._site_sources[eid, attr] = source
        errors = self.distributions(infeeds, self.inputs.values(infeeds, "distribution"))
        self._known = not np.isnan(errors.forecast_mw).all()
        self._ready |= self._known
        curtailed = self.inputs.flags(infeeds, "curtailed")
        if self._is_given_scenarios:
            if self._known:
                self._wind_mw = self._given_scenarios_mw()
        elif self._ready:
            actual_mw = np.where(curtailed, np.nan, self.inputs.means(infeeds, "P_actual[MW]"))
            given = errors[None], actual_mw[None], np.array([self._clock.due(step)])
            self._wind_mw = self._shuffle.advance(step, *given, self._draws)[0]
        if self._known:
            others = self._other_inputs()
            scales = self.inputs.means(self.entities["Risk"], "load_scale")
            scale_of_grid = others.pop(("Grid", "load_scale"), 1.0)
            scale = next(filter(math.isfinite, scales), scale_of_grid)
            levels = self._levels.at(step), self._bus_inputs.levels(others)
            rating_mw = errors.rating_mw * ~errors.is_load
            cases = self._grid._model.cases(self._wind_mw, rating_mw, scale, *levels)
            self._risk = self._grid._assess(cases)

    def _curtailment(self, eid: str) -> dict[str, float]:
        infeeds = self.entities["Infeed"]
        if eid in infeeds:
            site = infeeds.index(eid)
            found = [by_site[0, site] for by_site in self._risk.site_curtailment()]
        else:
            found = [total[0] for total in self._risk.total_curtailment()]
        return dict(zip(_CURTAILMENT, map(float, found), strict=True))

    def output(self, eid: str, attr: str) -> Any:
        if not self._known:
            return None
        if attr == "P_scenarios[MW]":
            return list(map(plain, self._wind_mw[:, self.entities["Infeed"].index(eid)].tolist()))
        if attr in _CURTAILMENT:
            return self._curtailment(eid)[attr]
        if attr == "by_element":
            found: dict[str, dict[str, float]] = {hazard: {} for hazard in HAZARDS}
            shares = self._risk.by_limit[0]
            for limit in np.flatnonzero(shares):
                element, index, hazard = self._grid.limits.iloc[limit]
                found.setdefault(hazard, {})[f"{element} {index}"] = float(shares[limit])
            return found
        probability = self._risk.by_hazard.get(attr.removeprefix("p_"))
        return None if probability is None else float(probability[0])
