"""A study's simulators, started and connected in a mosaik world."""

from functools import cached_property
from pathlib import Path
from typing import Any

import mosaik
import numpy as np

from mosaik_digmm.common.series import WindData
from mosaik_digmm.cosim.market_params import decided_prices, paid_prices
from mosaik_digmm.cosim.participants import own_data, processes
from mosaik_digmm.cosim.recording import GRID_ATTRS, NEED_ATTRS
from mosaik_digmm.cosim.relay import WarningRelay
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.scenario.study import Progress, Study
from mosaik_digmm.simulators.base import plain
from mosaik_digmm.simulators.feeds import (
    AHEAD,
    CURTAILED,
    FORECAST,
    INPUTS,
    POWER,
    RATING,
    RATING_AHEAD,
)
from mosaik_digmm.simulators.pace import stamp
from mosaik_digmm.simulators.ports import InfeedPort
from mosaik_digmm.simulators.reserve import STUDY_KEYS
from mosaik_digmm.simulators.source import by_site


class FleetWiring:
    """Starts the DWGs and their source, from the first step that is not yet done."""

    def __init__(
        self,
        world: mosaik.World,
        study: Study,
        checkpoints: Checkpoints,
        scratch: Path,
        id_prefix: str = "",
    ) -> None:
        self._id_prefix = id_prefix
        self._world, self._study, self._checkpoints = world, study, checkpoints
        self._done, self._scratch = checkpoints.steps_done, scratch
        self._start = study.rows.start + self._done
        settings = study.settings
        self._calendar = {
            "gate": settings.gate,
            "market_zone": settings.market_zone,
            "start_time": stamp(study.clock, self._start),
        }
        apart = study.run.processes == "participants"
        self._series: list[Any] = []
        self.dwgs = self._start_participants() if apart else self._start_fleet()

    def _launch(self, name: str, **params: Any) -> Any:
        params["step_minutes"] = self._study.settings.step_minutes
        return self._world.start(name, sim_id=self._id_prefix + name, **params)

    @cached_property
    def _source(self) -> Any:
        """Started only if needed, as every simulator costs mosaik time in every step."""
        return self._launch("Wind", **self._calendar)

    def _mp_params(self, process: int) -> dict[str, Any]:
        return {
            "state": self._checkpoints.state_path(self._start, process) if self._done else None,
            "checkpoint": self._checkpoints.state_prefix(process),
            "checkpoint_hours": self._study.run.checkpoint_hours,
            "names_suspects": False,  # the study has named them all
        }

    def _start_fleet(self) -> list[Any]:
        study = self._study
        params = study.settings.model_dump(mode="json") | self._calendar | self._mp_params(0)
        simulator = self._launch(
            "DWG", graph=study.edges, regions=study.regions, owners=study.owners.given, **params
        )
        self.mp_simulators = [simulator]
        return [self._add_dwg(simulator, study.wind.select([site])) for site in study.wind.sites]

    def _add_dwg(self, simulator: Any, wind: WindData) -> Any:
        (site,), clock, start = wind.sites, self._study.clock, self._start
        forecast_mw = by_site(wind, wind._forecasts, clock)[site]
        inputs = {name: by_site(wind, table, clock)[site] for name, table in wind.inputs.items()}
        series = {"actual_mw": wind.actual_mw[site].to_numpy(float), "forecast_mw": forecast_mw}
        attrs = [POWER, FORECAST, AHEAD]
        if inputs:
            attrs.append(INPUTS)
        if wind.rating_series_mw is not None:
            series["rating_mw"] = wind.rating_series_mw[site].to_numpy(float)
            attrs += [RATING, RATING_AHEAD] if clock.gate else [RATING]
        if wind.curtailed is not None:
            series["curtailed"] = wind.curtailed[site].to_numpy(bool)
            attrs.append(CURTAILED)
        history: dict[str, Any] = {}
        if not self._done:
            history = {f"history_{name}": one[:start].tolist() for name, one in series.items()}
            seen = slice(start + clock.window_steps)
            history["history_forecast_mw"] = forecast_mw[seen].tolist()
            history["history_inputs"] = {name: one[seen].tolist() for name, one in inputs.items()}
        rating_mw = float(wind.rating_mw[site])
        dwg = simulator.DWG(site=site, rating_mw=rating_mw, kind=wind.kinds[site], **history)
        coming: dict[str, Any] = {name: values[start:].tolist() for name, values in series.items()}
        coming["inputs"] = {name: values[start:].tolist() for name, values in inputs.items()}
        self._series.append(self._source.Site(site=site, **coming))
        self._world.connect(self._series[-1], dwg, *attrs)
        return dwg

    def _start_participants(self) -> list[Any]:
        study, dwgs = self._study, dict[str, Any]()
        self.mp_simulators = []
        for number, (name, sites) in enumerate(processes(study).items()):
            params = self._mp_params(number)
            with own_data(study.wind.select(sites), number, self._scratch):
                simulator = self._launch(name, start_hour=study.run.start_hour, **params)
            self.mp_simulators.append(simulator)
            dwgs |= {site: simulator.DWG(site=site) for site in sites}
        return [dwgs[site] for site in study.wind.sites]


class Wiring(FleetWiring):
    """Adds the scheduler. `histories` are the parameters of each site's reserve and the pool's."""

    def __init__(
        self,
        world: mosaik.World,
        study: Study,
        checkpoints: Checkpoints,
        scratch: Path,
        scheduler_params: dict[str, Any] | None = None,
        histories: list[dict[str, Any]] | None = None,
    ) -> None:
        super().__init__(world, study, checkpoints, scratch)
        self._infeed_ports: list[InfeedPort] = []
        self._predictions = ["distribution", "day_ahead"] if study.clock.gate else ["distribution"]
        self.holders = [*self.dwgs, self._pool()]
        self.reserves = self._schedule(
            scheduler_params or {}, histories or [{}] * len(self.holders)
        )

    def _pool(self) -> Any:
        if len(self.mp_simulators) == 1 or not self._study.settings.faults.has_outages:
            return self.mp_simulators[0].Pool()
        pool = self._launch("Parts").Pool()
        attrs = list(zip(self._predictions, ("parts", "parts_ahead"), strict=False))
        for simulator in self.mp_simulators:
            self._world.connect(simulator.Part(), pool, *attrs)
        return pool

    def record(self, progress: Progress, relay: WarningRelay) -> None:
        """Add the grid, and the sink that keeps what a study's results need."""
        world, study = self._world, self._study
        sink = self._launch(
            "Record", study=study, checkpoints=self._checkpoints, progress=progress, relay=relay
        )
        for holder, reserve in zip(self.holders, self.reserves, strict=True):
            log = sink.Log()
            world.connect(holder, log, "distribution")
            world.connect(reserve, log, *NEED_ATTRS)
            if holder.type == "DWG" and study.settings.faults.can_cut_off:
                world.connect(holder, log, "degraded")
            if holder.type == "Pool" and study.settings.faults.is_timed:
                world.connect(holder, log, "communication")
        if study.feeder:
            world.connect(self.attach_grid(), sink.GridLog(), *GRID_ATTRS)

    def settle(self) -> None:
        """Give the scheduler the power too, so that it works out the costs as it goes."""
        attrs = [POWER] if self._study.curtailed is None else [POWER, CURTAILED]
        for series, reserve in zip(self._series, self.reserves[:-1], strict=True):
            self._world.connect(series, reserve, *attrs)

    def _feed(self, values: np.ndarray, entity: Any, attr: str) -> None:
        profile = self._source.Profile(values=values[self._done :].tolist())
        self._world.connect(profile, entity, ("value", attr))

    def _schedule(self, params: dict[str, Any], histories: list[dict[str, Any]]) -> list[Any]:
        study = self._study
        prices = paid_prices(study, "intraday_lead_hours" in params)
        expected = decided_prices(study, "intraday_lead_hours" in params)
        self._scheduler = simulator = self._launch(
            "Reserve",
            # The Market goes over a price that varies, but a shortfall below 0 would be refused.
            prices={name: float(values.max()) for name, values in prices.items()},
            expected_prices={
                name: list(map(plain, values[self._done :].tolist()))
                for name, values in expected.items()
            },
            # At a lead, the system's own lead_hours include the delay.
            meter_delay_hours=study.settings.meter_delay_hours if study.clock.gate else 0,
            **self._calendar,
            **study.rule.model_dump(mode="json", exclude=STUDY_KEYS),
            **params,
        )
        if varying := {name: values for name, values in prices.items() if np.ptp(values)}:
            market = simulator.Market()
            for name, values in varying.items():
                self._feed(values, market, f"{name}[1/MWh]")
        single_losses = [None] * len(study.wind.sites)
        if study.system:
            single_losses = study.system.is_single_loss(study.wind.kinds).tolist()
        reserves = [
            simulator.Reserve(single_loss=one, **history)
            for one, history in zip(single_losses, histories[:-1], strict=True)
        ]
        reserves.append(simulator.PoolReserve(**histories[-1]))
        for holder, reserve in zip(self.holders, reserves, strict=True):
            self._world.connect(holder, reserve, *self._predictions)
        return reserves

    def _feeder_params(self) -> dict[str, Any]:
        from mosaik_digmm.grid.feeder import SETTINGS  # imports pandapower

        feeder = self._study.feeder
        assert feeder is not None
        params = {key: getattr(feeder, key) for key in SETTINGS}
        return params | {"control": feeder.control.model_dump(mode="json")}

    def _add_infeed(self, source: Any, site: str, bus: int, rating_mw: float, kind: str) -> Any:
        infeed = self._grid_simulator.Infeed(site=site, bus=bus, rating_mw=rating_mw, kind=kind)
        self._world.connect(source, infeed, ("P_gen[MW]", "P_available[MW]"))
        self._infeed_ports.append(InfeedPort(bus, infeed.eid, source.full_id))
        return infeed

    def attach_grid(self) -> Any:
        import pandapower

        study, feeder, start = self._study, self._study.feeder, self._study.times[self._done]
        assert feeder is not None
        params = self._feeder_params()
        network = {"net": feeder.net}
        if study.run.processes == "simulators":
            pandapower.to_json(feeder.net, path := str(self._scratch / "net.json"))
            network, params["profiles"] = {"json": path}, {}
            for key, table in (feeder.profiles or {}).items():
                params["profiles"][key] = path = str(self._scratch / f"{key}.csv")
                table.to_csv(path)
        zone = study.settings.market_zone if start.tz else None
        simulator = self._launch("Grid", **params, start_time=start.isoformat(), market_zone=zone)
        self._grid_simulator, grid = simulator, simulator.Grid(**network)
        for column, (site, bus) in enumerate(feeder.buses.items()):
            rating_mw, kind = float(study.wind.rating_mw[site]), study.wind.kinds[site]
            infeed = self._add_infeed(self.dwgs[column], site, int(bus), rating_mw, kind)
            if study.ratings_mw is not None:
                self._feed(study.ratings_mw[study.rows, column], infeed, RATING)
        self._feed(study.grid_series.load_scale, grid, "load_scale")
        return grid
