"""Joint scenarios and the feeder's risk, step by step."""

import copy
import math
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.feeder import Feeder
from mosaik_digmm.grid.networks import read_network
from mosaik_digmm.grid.risk import HAZARDS, GridRisk
from mosaik_digmm.reserve.copula import JointScenarios
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.simulators.base import (
    CALENDAR_PARAMS,
    ModelTable,
    SteppedSimulator,
    no_entity,
    plain,
)
from mosaik_digmm.simulators.pace import first_time


class GridRiskSimulator(SteppedSimulator):
    MODELS: ClassVar = {
        "Infeed": ModelTable(
            params={"site": "The DWG's name", "bus": "The index of its bus"},
            inputs={
                "distribution": "From the DWG",
                "P_actual[MW]": "This step's power, from which the dependence is learnt",
            },
            optional_inputs={"curtailed": "True or above 0 if that power is not to be learnt"},
            outputs={"P_scenarios[MW]": "List of its infeed in each joint draw, or None"},
        ),
        "Risk": ModelTable(
            optional_inputs={"load_scale": "A factor on the network's loads"},
            outputs={
                **{
                    f"p_{name}": f"Probability of {name} anywhere; None until ready"
                    for name in HAZARDS
                },
                "p_diverged": "Share of the draws whose power flow diverged",
                "p_any": "Probability of any of these",
                "by_element": 'Those above 0 by element, as in {"overload": {"line 29": 0.02}}',
            },
        ),
    }

    START_PARAMS = (
        "net",
        "json",
        "lead_hours",
        "draws",
        "seed",
        "vm_min_pu",
        "vm_max_pu",
        "loading_max_percent",
        *CALENDAR_PARAMS,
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
        **limits: float,
    ) -> None:
        if (net is None) == (json is None) or draws < 1:
            raise InputError(f"{self.sid} needs either net or json, and at least one draw.")
        self._net = net if json is None else read_network(Path(json))
        self._draws, self._seed, self._limits = draws, seed, limits
        settings = SchemeSettings(
            step_minutes=self.pace.step_minutes,
            lead_hours=lead_hours,
            gate=gate,
            market_zone=market_zone,
        )
        self._clock = settings.clock(first_time(self.sid, start_time, settings.market_zone))
        self._buses: dict[str, int] = {}

    def add(self, model: str, site: str | None = None, bus: int | None = None) -> str | None:
        if model == "Infeed":
            if site is None or bus is None:
                raise InputError(f"An Infeed of {self.sid} needs site and bus.")
            self._buses[site] = bus
        return site

    def setup_done(self) -> None:
        if not self._buses:
            raise no_entity(self.sid, "Infeed", "site=..., bus=...")
        self._grid = GridRisk(Feeder(self._net, self._buses, **self._limits))
        self._scenarios = JointScenarios(
            len(self._buses), seed=self._seed, step_minutes=self.pace.step_minutes
        )
        self._ready = False

    def advance(self, step: int) -> None:
        infeeds = self.entities["Infeed"]
        errors = self.distributions(infeeds, self.inputs.values(infeeds, "distribution"))
        self._known = not np.isnan(errors.forecast_mw).all()
        self._ready |= self._known
        if self.pace.opens:
            self._before = self._scenarios
        curtailed = self.inputs.flags(infeeds, "curtailed")
        if self._ready:
            # From a copy, so that a later input revises this step's power and keeps its draws.
            self._scenarios = copy.deepcopy(self._before)
            actual = np.where(curtailed, np.nan, self.inputs.means(infeeds, "P_actual[MW]"))
            lead_hours = self._clock.leads_hours(range(step, step + 1))[0]
            self._wind_mw = self._scenarios.step(errors, actual, self._draws, lead_hours)
        if self._known:
            scales = self.inputs.means(self.entities["Risk"], "load_scale")
            scale = next(filter(math.isfinite, scales), 1.0)
            self._by_limit, self._shares = self._grid.probabilities(self._wind_mw, scale)

    def output(self, eid: str, attr: str) -> Any:
        if not self._known:
            return None
        if attr == "P_scenarios[MW]":
            return list(map(plain, self._wind_mw[:, self.entities["Infeed"].index(eid)].tolist()))
        if attr == "by_element":
            found: dict[str, dict[str, float]] = {hazard: {} for hazard in HAZARDS}
            for limit in np.flatnonzero(self._by_limit):
                element, index, hazard = self._grid.limits.iloc[limit]
                found[hazard][f"{element} {index}"] = float(self._by_limit[limit])
            return found
        return self._shares[attr.removeprefix("p_")]
