"""The stock pandapower adapter's entities, on the fast flow and with controls.

The adapter itself changes its net, has no entities for transformers, and raises on a divergence.
"""

import copy
import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from mosaik_api_v3.types import CreateResult, InputData, Meta, OutputData, OutputRequest
from mosaik_components.pandapower import Simulator
from mosaik_components.pandapower.simulator import MODEL_TO_ELEMENT_SPECS

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.grid.bus_inputs import BUS_INPUTS
from mosaik_digmm.grid.cases import VM_DECIMALS, Flows
from mosaik_digmm.grid.checks import check_network
from mosaik_digmm.grid.curtailment import curtailed_mw
from mosaik_digmm.grid.feeder import SETTINGS, Feeder
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.networks import build_network, only_network_classes, simbench_network
from mosaik_digmm.grid.profiles import Element
from mosaik_digmm.grid.readings import CaseReadings, Readings
from mosaik_digmm.simulators.base import (
    ModelTable,
    no_entity,
    not_connected,
    plain,
    started,
    with_fill_value,
)
from mosaik_digmm.simulators.feeder import KIND_PARAM, SITE_PARAMS, StepLevels, with_tables
from mosaik_digmm.simulators.feeds import RATING
from mosaik_digmm.simulators.inputs import as_number, only_source
from mosaik_digmm.simulators.ports import through_infeed

AVAILABLE, LIMIT = "P_available[MW]", "P_limit[MW]"


class GridSimulator(Simulator):
    """All stock models and parameters, a summary on the Grid entity, and DWGs under control.

    Every input wakes it for a power flow, as a mean of the power would hide the voltage's peaks.
    """

    MODELS: ClassVar = {
        "Grid": ModelTable(
            optional_inputs={"load_scale": "A factor on the network's own loads"},
            outputs={
                "Vm_min[pu]": "The extreme; None if the power flow diverged",
                "Vm_max[pu]": "The extreme; None if the power flow diverged",
                "loading_max[%]": "The extreme; None if the power flow diverged",
                "converged": "Whether the power flow converged",
                "beyond_limits": "Whether any limit is broken",
                "tap_positions": 'Of the regulating transformers, as in {"trafo 0": 2}',
                "bus_inputs": "What other simulators feed in, for a Risk",
            },
        ),
        "Infeed": ModelTable(
            params=SITE_PARAMS | {"rating_mw": "As for its DWG"} | KIND_PARAM,
            inputs={AVAILABLE: "From its DWG"},
            optional_inputs={RATING: "Optional: a new rating"},
            outputs={
                "P_gen[MW]": "Its infeed after control and curtailment",
                "Q_gen[MVar]": "Its infeed after control and curtailment",
                "P_curtailed[MW]": "The power that is cut",
                LIMIT: "An event in every step: its set point if curtailed, else None",
            },
        ),
    }
    START_PARAMS = (*SETTINGS, "start_time", "market_zone")

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Meta:
        self._pace, self._fill_value, self._settings = started(
            sid, time_resolution, params, self.START_PARAMS
        )
        self.meta = copy.deepcopy(super().init(sid, time_resolution, self._pace.step_size))
        self.meta["type"] = "hybrid"
        for name, table in self.MODELS.items():
            model = self.meta["models"].setdefault(name, table.description())
            model["attrs"] = table.description()["attrs"]
        for model in self.meta["models"].values():
            model.pop("trigger", None)
            model["non-trigger"] = []
        # It closes a loop. There mosaik wants a persistent output's value before the first step,
        # yet warns of initial data for an input that triggers.
        self.meta["models"]["Infeed"]["non-persistent"] = [LIMIT]
        self._settings = with_tables(self._settings, self._pace.step_minutes)
        self._sites: dict[str, dict[str, Any]] = {}
        self._is_handed_out = self._has_results = self._has_warned = False
        self._echoing: set[str] = set()
        self._entries: dict[tuple[str, str], tuple[str, int, str]] = {}
        self._readings: Readings | None = None
        self._of_case: CaseReadings | None = None
        self._flows: Flows | None = None
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[CreateResult]:
        if model != "Infeed":
            return super().create(num, model, **params)
        if not params.keys() >= {"site", "bus", "rating_mw"}:
            raise InputError(f"An Infeed of {self._sid} needs site, bus and rating_mw.")
        if (eid := f"Infeed-{params['site']}") in self._sites or num > 1:
            raise InputError(f"{self._sid} has '{params['site']}' twice. Create each site once.")
        self._sites[eid] = {"kind": "wind"} | params
        return [{"eid": eid, "type": model}]

    def create_grid(self, **params: Any) -> Any:
        if params.keys() == {"simbench"}:
            params = {"net": simbench_network(params["simbench"])}
        elif params.keys() - {"params"} == {"network_function"}:
            params = {"net": build_network(params["network_function"], params.get("params", {}))}
        with only_network_classes(params.get("json") or params.get("xlsx") or "The network"):
            grid = super().create_grid(**copy.deepcopy(params))  # the adapter changes its net
        check_network(self._net)
        return grid

    def setup_done(self) -> None:
        if self._net is None:
            raise no_entity(self._sid, "Grid", "net=...")
        settings, sites = dict(self._settings), self._sites.values()
        start_time, zone = settings.pop("start_time", None), settings.pop("market_zone", None)
        buses, kinds = ({one["site"]: one[key] for one in sites} for key in ("bus", "kind"))
        self._feeder = feeder = Feeder(self._net, buses, kinds=kinds, **settings)
        if not sites and (feeder.control.reactive != "none" or feeder.curtailment != "none"):
            raise InputError(
                f"{self._sid} controls and curtails only its Infeed entities, and has none. "
                "Connect each DWG to an Infeed(site=..., bus=..., rating_mw=...), not to a Bus."
            )
        self._grid = GridModel(feeder, in_place=True)
        self._level_step = pd.Timedelta(minutes=self._pace.step_minutes)
        if start_time is None and feeder._series.sources:  # row by row, as the adapter does
            self._level_step = feeder._series.sources[0].spacing
        self._levels = StepLevels(self._sid, feeder, self._level_step, start_time, zone)
        self._rating_mw = np.array([one["rating_mw"] for one in sites], dtype=float)
        self._available_mw, self._load_scale = np.zeros(len(sites)), 1.0
        self._fed: dict[Element, float] = {}
        self._elements: dict[tuple[str, str], Element] = {}
        self._inputs: InputData = {}
        super().setup_done()
        # The adapter adds a load to every bus. pandapower averages the voltage dependence over a
        # bus's loads, whatever their power, so these stay out of service until they get an input.
        self._net.load.loc[self.bus_auto_elements["load"], "in_service"] = False

    def get_net(self) -> Any:
        self._is_handed_out = True
        self._leave_results()
        return self._net

    def disable_elements(self, elements: list[str]) -> None:
        super().disable_elements(elements)
        self._take_up_changes()

    def enable_elements(self, elements: list[str]) -> None:
        super().enable_elements(elements)
        self._take_up_changes()

    def _take_up_changes(self) -> None:
        if self._flows is not None:
            self._grid.flow.refresh()
            self._readings = None

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        if (taken := self._pace.arrive(time, inputs, max_advance)) is not None:
            self._take(taken)
            self._solve(time)
        return self._pace.regular_after(time)

    def _take(self, inputs: InputData) -> None:
        """Each source's value holds until its next, and the sources at one element add up."""
        known = len(self._fed)
        for eid, attrs in inputs.items():
            for attr, by_source in attrs.items():
                numbers = self._inputs.setdefault(eid, {}).setdefault(attr, {})
                numbers |= self._numbers(eid, attr, by_source)
                value = sum(numbers.values())
                if eid != "Grid" and eid not in self._sites:
                    self._fed[self._element(eid, attr)] = value
                else:
                    self._take_own(eid, attr, numbers)
        if len(self._fed) > known:
            self._grid.flow.add_inputs(list(self._fed)[known:])
            self._readings = None
        for eid in self._sites:
            if AVAILABLE not in self._inputs.get(eid, ()):
                raise not_connected(self._sid, eid, AVAILABLE)

    def _take_own(self, eid: str, attr: str, numbers: dict[str, float]) -> None:
        only_source(numbers, self._sid, eid, attr)  # refuses a second one
        for value in numbers.values():
            if attr == "load_scale":
                self._load_scale = value
            elif attr == AVAILABLE:
                self._available_mw[self._columns[eid]] = value
                self._warn_of_echo(eid, value)
            elif attr != RATING:
                raise InputError(f"{self._sid}.{eid}: '{attr}' is an output. Disconnect it.")
            elif not math.isnan(value):
                self._rating_mw[self._columns[eid]] = value

    def _warn_of_echo(self, eid: str, available_mw: float) -> None:
        """A set point is found by iteration, so only a source that obeys it has the same bits."""
        if self._flows is None or not available_mw or eid in self._echoing:
            return
        if available_mw == self._of_site(self._flows, self._columns[eid], LIMIT):
            self._echoing.add(eid)
            warn(
                f"{self._sid}.{eid}: '{AVAILABLE}' is its own last set point, so the curtailment "
                f"is understated, and comes and goes. Connect the DWG's '{AVAILABLE}' to it, not "
                "its 'P_gen[MW]'."
            )

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {eid: column for column, eid in enumerate(self._sites)}

    def _numbers(self, eid: str, attr: str, by_source: dict[str, Any]) -> dict[str, float]:
        """A missing power is 0, a missing factor 1, and a missing rating the last."""
        neutral = {"load_scale": 1.0, RATING: math.nan}.get(attr, 0.0)
        numbers = {source: as_number(v, self._sid, eid, attr) for source, v in by_source.items()}
        return {source: neutral if math.isnan(n) else n for source, n in numbers.items()}

    def _element(self, eid: str, attr: str) -> Element:
        if (eid, attr) not in self._elements:
            model, index = self.get_model_and_idx(eid)
            if (model, attr) == ("ControlledGen", "P[MW]"):
                self._elements[eid, attr] = "gen", "p_mw", index
            elif model == "Bus" and attr in BUS_INPUTS:
                table, column = BUS_INPUTS[attr]
                index = self.bus_auto_elements.at[index, table]
                self._net[table].at[index, "in_service"] = True
                self._elements[eid, attr] = table, column, index
            else:
                raise InputError(f"{self._sid}.{eid}: '{attr}' is an output. Disconnect it.")
        return self._elements[eid, attr]

    def _solve(self, time: int) -> None:
        grid, seconds = self._grid, round(time * self._pace.tick_seconds)
        if self._is_handed_out and not grid.flow.by_runpp:
            grid.flow.by_runpp = True
            warn(
                f"get_net() has handed out the network of {self._sid}, which may now be changed or "
                "read at any time. So each step is solved by runpp, many times slower. Call it "
                "after the run, or use get_extra_info()."
            )
        levels = self._levels.at(pd.Timedelta(seconds=seconds) // self._level_step)
        fed = np.array(list(self._fed.values()))
        cases = grid.cases(self._available_mw[None], self._rating_mw, self._load_scale, levels, fed)
        (flows, margins, _), self._cut_mw = grid.check(cases), np.zeros(len(self._sites))
        if self._feeder.curtailment != "none" and (flows.diverged[0] or (margins > 0).any()):
            self._cut_mw = curtailed_mw(grid, cases, self._feeder.curtailment)[0]
            cases = cases._replace(infeed_mw=cases.infeed_mw - self._cut_mw)
            flows, margins, _ = grid.check(cases)
        self._cases, self._flows, self._is_beyond = cases, flows, bool((margins > 0).any())
        self._has_results, self._of_case = not grid.flow.is_fast, None
        if self._has_results and self._feeder._criteria:  # the last flow was of another state
            grid.flow.repeat_by_runpp(cases, flows)

    def _leave_results(self) -> None:
        """Put pandapower's own results of this step into the network."""
        if self._flows is not None and not self._has_results:
            self._grid.flow.repeat_by_runpp(self._cases, self._flows)
            self._has_results = True

    def get_data(self, outputs: OutputRequest) -> OutputData:
        if self._pace.idles:
            return self._pace.no_news()
        return {
            eid: {
                attr: with_fill_value(attr, value, self._fill_value) for attr, value in data.items()
            }
            for eid, data in super().get_data(outputs).items()
        }

    def get_entity_data(self, eid: str, attrs: list[str]) -> dict[str, Any]:
        return {attr: self._output(eid, attr) for attr in attrs}

    def _output(self, eid: str, attr: str) -> Any:
        flows = self._flows
        assert flows is not None
        if attr == "converged":
            return not flows.diverged[0]
        if attr == "bus_inputs":
            return self._bus_inputs()
        if flows.diverged[0]:
            return None
        if eid == "Grid":
            return self._summary(flows, attr)
        if eid in self._sites:
            return self._of_site(flows, self._columns[eid], attr)
        if not self._has_results:
            if (value := self._case_readings(flows).value(*self._entry(eid, attr))) is not None:
                return plain(float(value))
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"{self._sid}.{eid}: the fast power flow cannot tell '{attr}' on this network, "
                    "so each step is also solved by runpp, many times slower. Do without it."
                )
            self._leave_results()
        return plain(float(super().get_entity_data(eid, [attr])[attr]))

    def _entry(self, eid: str, attr: str) -> tuple[str, int, str]:
        """The table, index and column of pandapower's results that an output stands for."""
        if (eid, attr) not in self._entries:
            model, index = self.get_model_and_idx(eid)
            spec = MODEL_TO_ELEMENT_SPECS[model]
            if attr not in spec.out_attr_to_column:
                raise InputError(f"{self._sid}.{eid}: '{attr}' is an input only. Disconnect it.")
            self._entries[eid, attr] = spec.elem, index, spec.out_attr_to_column[attr]
        return self._entries[eid, attr]

    def _case_readings(self, flows: Flows) -> CaseReadings:
        if self._of_case is None:
            self._readings = self._readings or Readings(self._grid.flow, ~np.isnan(flows.vm_pu[0]))
            self._of_case = CaseReadings(self._readings, self._cases, flows)
        return self._of_case

    def _summary(self, flows: Flows, attr: str) -> Any:
        if attr == "beyond_limits":
            return self._is_beyond
        if attr == "tap_positions":
            names = (f"{table} {index}" for table, index in self._grid.flow.taps.trafos)
            return dict(zip(names, flows.taps[0].tolist(), strict=True))
        if attr == "loading_max[%]":
            return float(np.fmax.reduce(flows.loading_percent[0], initial=0.0))
        extreme = {"Vm_min[pu]": np.fmin, "Vm_max[pu]": np.fmax}[attr]
        return round(float(extreme.reduce(flows.vm_pu[0])), VM_DECIMALS)

    def _of_site(self, flows: Flows, column: int, attr: str) -> float | None:
        fed_mw, cut_mw = float(self._cases.infeed_mw[0, column]), float(self._cut_mw[column])
        return {
            "P_gen[MW]": fed_mw,
            "Q_gen[MVar]": float(flows.q_mvar[0, column]),
            "P_curtailed[MW]": cut_mw,
            LIMIT: fed_mw if cut_mw else None,
        }[attr]

    def _bus_inputs(self) -> InputData:
        """All inputs by entity, attribute and source. An Infeed's counts as its bus's."""
        found = {eid: copy.deepcopy(attrs) for eid, attrs in self._inputs.items()}
        for eid, site in self._sites.items():
            bus = found.setdefault(f"Bus-{site['bus']}", {})
            fed_mw = bus.setdefault("P_gen[MW]", {})
            for source, available_mw in found.pop(eid)[AVAILABLE].items():
                name = through_infeed(source, eid) if source in fed_mw else source
                fed_mw[name] = available_mw
        return found
