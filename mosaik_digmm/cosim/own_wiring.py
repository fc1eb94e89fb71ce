"""What a user's own world has beyond that of `digmm run`: providers, the risk and the system."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mosaik
import pandas as pd
from mosaik.starters import PythonStarter

from mosaik_digmm.cosim.dispatching import CALLS, DispatchSimulator
from mosaik_digmm.cosim.market_params import update_histories
from mosaik_digmm.cosim.own_record import WorldLog, WorldSink
from mosaik_digmm.cosim.providers import CALLED, DELIVERED, REPORTS, ProviderSimulator
from mosaik_digmm.cosim.recording import GRID_ATTRS, NEED_ATTRS
from mosaik_digmm.cosim.wiring import FleetWiring, Wiring
from mosaik_digmm.errors import InputError, suggest, warn
from mosaik_digmm.reserve.system import KEPT_DAYS, RECORD_MINUTES
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.sales import update_study
from mosaik_digmm.results.system import imbalance_record
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.simulators.feeds import CURTAILED, POWER


class OwnWiring(Wiring):
    def __init__(self, world: mosaik.World, study: Study) -> None:
        _refuse_what_only_a_run_can_do(study)
        params, histories = _system_params(study), None
        if study.intraday_lead_hours:
            params["intraday_lead_hours"] = study.intraday_lead_hours
            histories = update_histories(study)
        super().__init__(world, study, Checkpoints(None, ""), Path(), params, histories)
        self.settle()
        if study.intraday_lead_hours:
            self._attach_update()
        self.system = self._attach_system() if study.system else None
        self.grid: Any = self.attach_grid() if study.feeder else None
        self._dispatch: Any = None
        self._provision: Any = None
        self.providers: dict[str, Any] = {}
        self._calls: dict[str, Any] = {}
        self._handed_over: set[str] = set()
        if study.providers:
            self._attach_providers()
        self.risk = self._attach_risk() if study.feeder and study.draws else None
        self.log = self._attach_sink()

    def _start_own(self, name: str, simulator: Any, **params: Any) -> Any:
        """These are given Python objects, so they are not in `sim_config`."""
        params["step_minutes"] = self._study.settings.step_minutes
        return self._world.start(PythonStarter(simulator), sim_id=name, **params)

    def _attach_update(self) -> None:
        second = replace(update_study(self._study), chosen_rows=self._study.rows)
        fleet = FleetWiring(self._world, second, self._checkpoints, Path(), "Intraday")
        for dwg, reserve in zip(fleet.dwgs, self.reserves[:-1], strict=True):
            self._world.connect(dwg, reserve, ("distribution", "intraday"))

    def _attach_system(self) -> Any:
        study, system = self._study, self._scheduler.SystemReserve()
        assert study.system is not None
        self._world.connect(self.holders[-1], system, *self._predictions)
        if study.system.imbalance_mw is not None:
            self._feed(study.system.imbalance_on(study.times), system, "imbalance[MW]")
        return system

    def _attach_providers(self) -> None:
        world, study, providers = self._world, self._study, self._study.providers
        assert providers is not None
        simulator = self._start_own("Provider", ProviderSimulator, providers=providers)
        self.providers = {name: simulator.Provider(name=name) for name in providers.names}
        self._provision = simulator.Provision()
        world.connect(self._provision, self.reserves[-1], "supply")
        if self.grid:
            for (name, provider), bus in zip(self.providers.items(), providers.buses, strict=True):
                self._add_infeed(provider, f"the provider {name}", bus, 0.0, "load")

        simulator = self._start_own(
            "Dispatch", DispatchSimulator, study=study, infeeds=self._infeed_ports
        )
        for holder in self.holders:
            fed = ["P_gen[MW]"] if holder.type == "DWG" else []
            world.connect(holder, simulator.Holder(), *self._predictions, *fed)
        self._calls = {name: simulator.Call(name=name) for name in providers.names}
        self._dispatch, self._hand_over = simulator.Dispatch(), simulator.hand_over
        world.connect(self._dispatch, self._provision, "plan")
        for source, attr in ((self._provision, "outcome"), (self.grid, "bus_inputs")):
            if source:
                world.connect(source, self._dispatch, attr, time_shifted=1, initial_data={attr: {}})

    def connect_provider(self, name: str, entity: Any) -> None:
        if not self.providers:
            raise InputError(
                f"The scenario has no providers. Give it a [providers] file with a row '{name}'."
            )
        if name not in self.providers:
            raise InputError(f"'{name}' is no provider. {suggest(name, self.providers)}")
        if name in self._handed_over:
            raise InputError(f"The provider '{name}' is connected already. Give each its own row.")
        model = entity.model_mock
        calls = [attr for attr in CALLS if attr in model.input_attrs]
        reports = [attr for attr in REPORTS if attr in model.output_attrs]
        if CALLED not in calls or DELIVERED not in reports:
            raise InputError(
                f"To be the provider '{name}', {entity.full_id} needs the input '{CALLED}' and "
                f"the output '{DELIVERED}'. Add them to its model's attrs."
            )
        for attr in (*CALLS, *REPORTS):
            bare = attr.partition("[")[0]
            if bare in model.output_attrs and attr not in model.output_attrs:
                warn(f"'{bare}' of {entity.full_id} is not connected. If meant, name it '{attr}'.")
        self._world.connect(self._calls[name], entity, *calls)
        self._world.connect(entity, self.providers[name], *reports)
        self._hand_over(name)
        self._handed_over.add(name)

    def _attach_risk(self) -> Any:
        world, study, settings = self._world, self._study, self._study.settings
        assert study.feeder is not None
        simulator = self._launch(
            "GridRisk",
            net=study.feeder.net,
            lead_hours=None if settings.gate else settings.lead_hours,
            meter_delay_hours=settings.meter_delay_hours,
            draws=study.draws,
            seed=study.run.seed,
            **self._calendar,
            **self._feeder_params(),
        )
        risk = simulator.Risk()
        world.connect(self.grid, risk, "bus_inputs")
        measured = [POWER] if study.curtailed is None else [POWER, CURTAILED]
        for column, (site, bus) in enumerate(study.feeder.buses.items()):
            infeed = simulator.Infeed(site=site, bus=int(bus), kind=study.wind.kinds[site])
            world.connect(self.dwgs[column], infeed, "distribution")
            world.connect(self._series[column], infeed, *measured)
        if study.providers:
            world.connect(self._dispatch, risk, "scenarios")
            for name, bus in zip(self.providers, study.providers.buses, strict=True):
                infeed = simulator.Infeed(site=f"the provider {name}", bus=bus, kind="load")
                world.connect(self.providers[name], infeed, ("P_gen[MW]", POWER))
        return risk

    def _attach_sink(self) -> WorldLog:
        world, log = self._world, WorldLog()
        given = {"study": self._study, "log": log, "infeeds": self._infeed_ports}
        sink = self._start_own("Results", WorldSink, same_time_loops=True, **given)
        for holder, reserve in zip(self.holders, self.reserves, strict=True):
            entity = sink.Log()
            more = ["degraded"] if holder.type == "DWG" else ["traffic", "communication"]
            world.connect(holder, entity, "distribution", *more)
            world.connect(reserve, entity, *NEED_ATTRS, "total_cost")
        entity = sink.WorldLog()
        if self.grid:
            world.connect(self.grid, entity, *GRID_ATTRS, "beyond_limits", "bus_inputs")
        if self._provision:
            world.connect(self._provision, entity, "outcome")
        return log


def _refuse_what_only_a_run_can_do(study: Study) -> None:
    if study.providers and not study.clock.gate and study.rule.block_hours > study.hours_of(1):
        raise InputError(
            f"Providers are awarded a block of {study.rule.block_hours:g} hours before it "
            "starts, but at a lead a world gives the distributions one step at a time. Leave "
            "reserve.block_hours out, give scheme.gate in place of the lead, or use digmm run."
        )
    if study.providers and study.intraday_lead_hours:
        raise InputError(
            "In your own world, providers do not follow an intraday update. Leave out "
            "scheme.intraday_lead_hours or the providers, or use digmm run."
        )
    if len(study.price_sets) > 1:
        first, other = (one.sites[0] for one in study.price_sets[:2])
        raise InputError(
            f"Your own world has one pool, but '{first}' and '{other}' have different prices. "
            "Give all sites the same, make a scenario of each set of sites, or use digmm run."
        )


def _system_params(study: Study) -> dict[str, Any]:
    """The scheduler's, with the year of imbalances before the first step."""
    if not study.system:
        return {}
    settings, end = study.settings, study.times[0]
    start = end - pd.Timedelta(days=KEPT_DAYS)
    times = pd.date_range(start, end, freq=f"{RECORD_MINUTES}min", inclusive="left")
    past, parts = imbalance_record(study).reindex(times), settings.step_minutes // RECORD_MINUTES
    return {
        "units": study.system.units,
        "lead_hours": None if settings.gate else study.hours_of(study.clock.longest_lead),
        "history_imbalance_mw": past["imbalance_mw"].to_numpy().reshape(-1, parts).tolist(),
        "history_error_mw": past["error_mw"].to_numpy().reshape(-1, parts).tolist(),
    }
