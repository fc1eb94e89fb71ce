"""Joint scenarios and the feeder's risk, hour by hour."""

import math
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.feeder import Feeder, read_network
from mosaik_digmm.grid.risk import HAZARDS, GridRisk
from mosaik_digmm.reserve.copula import JointScenarios
from mosaik_digmm.simulators.base import HourlySimulator, ModelTable, no_entity, plain


class GridRiskSimulator(HourlySimulator):
    MODELS: ClassVar = {
        "Infeed": ModelTable(
            params={"site": "The DWG's name", "bus": "The index of its bus"},
            inputs={
                "distribution": "From the DWG",
                "P_actual[MW]": "This hour's power, from which the dependence is learnt",
            },
            outputs={"P_scenarios[MW]": "List of its power in each joint draw, or None"},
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
    )

    def setup(
        self,
        net: Any = None,
        json: str | None = None,
        lead_hours: int = 24,
        draws: int = 200,
        seed: int = 0,
        **limits: float,
    ) -> None:
        if (net is None) == (json is None) or draws < 1:
            raise InputError(f"{self.sid} needs either net or json, and at least one draw.")
        self._net = net if json is None else read_network(Path(json))
        self._lead_hours, self._draws, self._seed, self._limits = lead_hours, draws, seed, limits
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
        self._scenarios = JointScenarios(len(self._buses), self._lead_hours, self._seed)
        self._ready = False

    def advance(self, hour: int) -> None:
        infeeds = self.entities["Infeed"]
        errors = ErrorDistribution.from_dict(self.values(infeeds, "distribution"))
        self._known = not np.isnan(errors.forecast_mw).all()
        self._ready |= self._known
        if self._ready:
            actual = self.numbers(infeeds, "P_actual[MW]")
            self._wind_mw = self._scenarios.step(errors, actual, self._draws)
        if self._known:
            scales = self.numbers(self.entities["Risk"], "load_scale")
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
