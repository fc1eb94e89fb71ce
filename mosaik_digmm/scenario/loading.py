"""From a scenario file to a checked study."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mosaik_digmm._plumbing.ownership import note_input, recorded_inputs
from mosaik_digmm.common.series import WindData
from mosaik_digmm.errors import InputError, recorded_warnings, suggest, warn
from mosaik_digmm.network.graph import SHAPES, GraphLike
from mosaik_digmm.network.owners import Owners
from mosaik_digmm.providers.reading import read_providers
from mosaik_digmm.providers.table import PRICE_COLUMNS, Providers
from mosaik_digmm.reader.options import PowerOptions
from mosaik_digmm.reader.rts import rts_system, rts_units, rts_wind
from mosaik_digmm.reader.tables import read_edges, read_sites
from mosaik_digmm.reader.units import read_units
from mosaik_digmm.reader.wind import read_wind, spelt_kinds
from mosaik_digmm.reader.zones import zone_named
from mosaik_digmm.reserve.prices import DIRECTIONS, PRICE_NAMES, Prices, is_known_ahead
from mosaik_digmm.reserve.rule import follows_prices
from mosaik_digmm.reserve.system import System
from mosaik_digmm.scenario import keys
from mosaik_digmm.scenario.checks import check_study, require_room
from mosaik_digmm.scenario.files import SYSTEM_IMBALANCE, SeriesFiles, locate, locate_all
from mosaik_digmm.scenario.study import Study, result_rows

if TYPE_CHECKING:
    from mosaik_digmm.grid.feeder import Feeder

_CONDITIONS = {"ratings": "capacity.csv", "curtailed": "curtailed.csv"}  # and their usual files
_SYNTHETIC_SITES, _SYNTHETIC_HOURS = 9, 960


@dataclass(frozen=True)
class ScenarioFile:
    """A scenario's raw tables. Its paths start from `folder`."""

    name: str
    values: dict[str, Any]
    folder: Path = Path()
    warnings: tuple[str, ...] = ()  # given while it was read

    @classmethod
    def read(cls, scenario: str | os.PathLike[str]) -> "ScenarioFile":
        path = keys.find_file(scenario, "scenarios")
        with recorded_warnings() as given:
            values = keys.read_toml(path)
        if path.parent == keys.bundled_folder("scenarios") and not Path(scenario).is_file():
            # The user's paths start from the current folder, but this file is bundled too.
            if providers := values.get("providers"):
                providers["file"] = str(path.with_name(providers["file"]))
            return cls(path.stem, values)
        return cls(str(path), values, path.parent, tuple(given))

    def checked(self, settings: Mapping[str, Any] | None = None) -> keys.Scenario:
        values = keys.with_settings(self.values, settings or {})
        return keys.checked(keys.Scenario, values, self.name)

    def study(
        self,
        settings: Mapping[str, Any] | None = None,
        learns: bool = True,
        may_lack_sites: bool = False,
    ) -> Study:
        """One that `learns` no model is not checked for what a model needs.

        If its files `may_lack_sites`, a listed site with no values is blank, and is not refused.
        """
        with recorded_warnings(list(self.warnings)) as given:
            scenario = self.checked(settings)
        try:
            with recorded_warnings(given), recorded_inputs() as inputs:
                note_input(Path(self.name))
                study = _build(Path(self.name).stem, scenario, self.folder, may_lack_sites)
                if learns:
                    check_study(study)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        study.warnings.extend(given)
        study.files.update(inputs)
        return study


def _build(name: str, scenario: keys.Scenario, folder: Path, may_lack_sites: bool) -> Study:
    data, grid, settings = scenario.data, scenario.grid, scenario.scheme.settings()
    layout, layout_folder = keys.FeederFile(), folder
    if grid and grid.feeder:
        path = keys.find_file(grid.feeder, "grid_models", folder)
        layout = keys.checked(keys.FeederFile, keys.read_toml(path), path)
        layout_folder = path.parent

    clock = settings.clock()
    rows = result_rows(clock, scenario.run, scenario.run.hours or _SYNTHETIC_HOURS)
    if data.source == "synthetic" and not (data.folder or data.actual or data.select):
        # Before the data are made. Of a table of owners, assume the best.
        numbers = list(map(str, range(data.site_count or _SYNTHETIC_SITES)))
        are_apart = settings.model == "private" or scenario.scheme.owners not in (None, "one")
        require_room(settings, Owners.of(numbers, None, are_apart), rows, scenario.run)
    hours = math.ceil(rows.stop / clock.per_hour)
    wind, listed = load_wind(
        data, folder, clock.step_minutes, hours, scenario.run.seed, may_lack_sites
    )
    if ratings := data.ratings_mw or _first(layout.ratings_mw, len(wind.sites)):
        wind = wind.scaled(_per_site(ratings, wind.sites, "ratings_mw"))
    if data.rating_scale != 1:
        scale: Any = data.rating_scale
        factors = [
            scale.get(kind, 1) if isinstance(scale, dict) else scale for kind in wind.kinds.values()
        ]
        wind = wind.scaled((wind.rating_mw * factors).to_dict())

    files = SeriesFiles(folder, data.timezone, clock.step_minutes)
    on_grid: dict[str, Any] = {}
    if grid:
        from mosaik_digmm.scenario.feeders import load_feeder

        listed_buses = grid.buses or listed.get("bus") or _first(layout.buses, len(wind.sites))
        buses = _per_site(listed_buses, wind.sites, "grid.buses")
        on_grid = {
            "feeder": load_feeder(grid, layout, layout_folder, buses, wind, files),
            "load_scale": grid.load_scale
            * files.varying("load_profile", grid.load_profile or 1.0, ahead=True),
            "network_name": _network_name(grid),
            "draws": grid.draws,
            "design_cases": grid.design_cases,
            "curtailment_price": files.varying("curtailment_price", grid.curtailment_price),
        }
        if grid.curtailment == "none" and "curtailment_price" in grid.model_fields_set:
            warn("curtailment_price is not used, as nothing is curtailed. Set grid.curtailment.")

    graph = scenario.scheme.graph if scenario.scheme.graph is not None else layout.graph or "ring"
    links = load_graph(graph, folder, on_grid.get("feeder"))
    prices = _load_prices(scenario, files)
    system = _load_system(scenario.system, data, files) if scenario.system else None
    providers = _load_providers(scenario, files) if scenario.providers else None
    return Study(
        name,
        replace(wind, origin=(*wind.origin, *files.notes)),
        settings,
        links,
        regions_by_site(scenario.scheme.regions) or listed.get("region"),
        scenario.reserve,
        prices,
        scenario.run,
        **on_grid,
        system=system,
        given_owners=scenario.scheme.owners,
        issue_times=files.issue_times,
        providers=providers,
        intraday_lead_hours=scenario.scheme.intraday_lead_hours,
    )


def _load_prices(scenario: keys.Scenario, files: SeriesFiles) -> Prices:
    table, rule = scenario.prices, scenario.reserve
    are_weighed = (
        bool(scenario.providers) or any(follows_prices(rule)) or rule.schedule == "cheapest"
    )

    def read(given: keys.SitePricesTable, place: str = "") -> dict[str, Any]:
        found = {}
        for name in PRICE_NAMES:
            if (price := getattr(given, name)) is not None:
                ways = (name, *(f"{name}_{way}" for way in DIRECTIONS))
                is_ahead = any(is_known_ahead(one, table.forecasts) for one in ways)
                found[name] = files.varying(place + name, price, is_ahead and are_weighed)
        return found

    general = read(table)
    sites = {site: read(own, f"{site}'s ") for site, own in table.sites.items()}
    names = {name for own in (general, *sites.values()) for name in own}
    if {"shortfall", "day_ahead"} <= names:
        raise InputError("The imbalance price takes the place of shortfall. Leave that out.")
    if "intraday_fee" in names and scenario.scheme.intraday_lead_hours is None:
        warn("intraday_fee is not used without an update. Set scheme.intraday_lead_hours.")
    return Prices(**general, fill=table.fill, forecasts=table.forecasts, sites=sites)


def _load_providers(scenario: keys.Scenario, files: SeriesFiles) -> Providers:
    given, data = scenario.providers, scenario.data
    assert given is not None
    path = locate(files.folder, given.file)
    table = read_providers(path, decimal=data.decimal, encoding=data.encoding)
    named = {price: file for price in PRICE_COLUMNS if (file := getattr(given, price))}
    series = {price: files.table(price, file) for price, file in named.items()}
    if "risk" in given.model_fields_set and not scenario.grid:
        warn("providers.risk is not used without a grid. Add [grid].")
    return Providers(table, series, given.risk)


def _network_name(grid: keys.GridTable) -> str:
    if grid.net is not None:
        return "Given in Python"
    return Path(grid.simbench or grid.network or grid.file or grid.feeder or "").name


def _load_system(table: keys.SystemTable, data: keys.DataTable, files: SeriesFiles) -> System:
    path = locate(files.folder, table.units)
    source = rts_units() if table.units == "rts" and not path.is_file() else path
    schedule_mw = files.table("schedule", table.schedule) if table.schedule else None
    units = read_units(source, schedule_mw, decimal=data.decimal, encoding=data.encoding)
    if not table.imbalance:
        return System(units, single_losses=table.single_losses)
    imbalance_mw = files.varying(SYSTEM_IMBALANCE, table.imbalance)
    return System(
        units, imbalance_mw, table.single_losses, files.finest(SYSTEM_IMBALANCE, table.imbalance)
    )


def _begun_in(timezone: str, wind: WindData) -> WindData:
    """The bundled series know no summer time, so they run on evenly from their first stamp."""
    index = wind.actual_mw.index
    first = index[0].tz_localize(zone_named(timezone)).tz_convert("UTC")
    times = (first + (index - index[0])).rename(index.name)
    return replace(
        wind, actual_mw=wind.actual_mw.set_axis(times), forecast_mw=wind.forecast_mw.set_axis(times)
    )


def load_wind(
    data: keys.DataTable,
    folder: Path,
    step_minutes: int = 60,
    synthetic_hours: int = 0,
    seed: int = 0,
    may_lack_sites: bool = False,
) -> tuple[WindData, dict[str, dict[str, Any]]]:
    """Return the chosen sites' data, and their bus and region if the site table has them."""
    files = {
        kind: locate_all(folder, name)
        for kind in ("actual", "forecast", "sites", *_CONDITIONS, "given_quantiles")
        if (name := getattr(data, kind))
    }
    if data.folder:
        inside = locate(folder, data.folder)
        usual = {kind: inside / f"{kind}.csv" for kind in ("actual", "forecast", "sites")}
        needed = ("actual",) if data.inputs or data.given_quantiles else ("actual", "forecast")
        files = {k: path for k, path in usual.items() if k in needed or path.exists()} | files
    if "actual" in files:
        options = data.model_dump(
            include={*PowerOptions.model_fields, "actual_columns", "forecast_columns"}
        )
        wind = read_wind(
            files["actual"],
            files.get("forecast"),
            files.get("sites"),
            **options,
            step_minutes=step_minutes,
            kinds=data.kinds,
            ratings=files.get("ratings"),
            curtailed=files.get("curtailed"),
            inputs={name: locate_all(folder, names) for name, names in data.inputs.items()},
            input_columns=data.input_columns,
            given_quantiles=files.get("given_quantiles"),
            _may_lack_sites=may_lack_sites,
        )
        if data.folder:
            wind = replace(wind, origin=(*wind.origin, *_unused_files(inside, files)))
    elif named := [*files, *(key for key in ("inputs", "input_columns") if getattr(data, key))]:
        raise InputError(f"[data] has {' and '.join(named)}, but no actual. Name that file too.")
    elif data.source == "rts":
        wind = rts_wind(step_minutes)
    elif data.source == "rts_system":
        wind = rts_system(step_minutes)
    elif data.source == "synthetic":
        from mosaik_digmm.reader.synthetic import synthetic_wind

        wind = synthetic_wind(
            data.site_count or _SYNTHETIC_SITES,
            synthetic_hours,
            seed=seed,
            step_minutes=step_minutes,
        )
    else:
        raise InputError("[data] names no data. Give folder, actual and forecast, or source.")
    if data.kinds and not files:
        wind = replace(wind, kinds={**wind.kinds, **spelt_kinds(data.kinds, wind.sites)})
    if data.timezone and not files:
        wind = _begun_in(data.timezone, wind)

    if data.select:
        wind = wind.select(data.select)
    elif data.site_count:
        if data.site_count > len(wind.sites):
            raise InputError(
                f"data.site_count is {data.site_count}, but the data have {len(wind.sites)} sites. "
                f"Set site_count to {len(wind.sites)} or fewer."
            )
        wind = wind.select(wind.sites[: data.site_count])
    if "actual" not in files or "sites" not in files:
        return wind, {}
    table = read_sites(files["sites"], decimal=data.decimal, encoding=data.encoding)
    return wind, table.loc[wind.sites].to_dict()


def _unused_files(folder: Path, files: Mapping[str, Any]) -> list[str]:
    """A line on the ratings and flags that a folder has, as they are read only when named."""
    unused = {
        key: name
        for key, name in _CONDITIONS.items()
        if key not in files and (folder / name).is_file()
    }
    if not unused:
        return []
    flags = " ".join(f"--{key} {folder / name}" for key, name in unused.items())
    return [
        f"Not used: {' and '.join(unused.values())}. To use {'both' if len(unused) > 1 else 'it'}, "
        f"give backtest {flags}, or set {' and '.join(f'data.{key}' for key in unused)}"
    ]


def read_folder(folder: Path, step_minutes: int = 60) -> WindData:
    """Read actual.csv, forecast.csv and, if it is there, sites.csv."""
    return load_wind(keys.DataTable(folder=str(folder)), Path(), step_minutes)[0]


def _first(values: Any, count: int) -> Any:
    """A feeder with more places than there are sites keeps the first ones."""
    return values[:count] if isinstance(values, list) else values


def _per_site(values: Any, sites: list[str], key: str) -> dict[str, Any]:
    if isinstance(values, dict):
        if unknown := [name for name in values if name not in sites]:
            name = unknown[0]
            raise InputError(f"{key} names the unknown site '{name}'. {suggest(name, sites)}")
        values = [values[site] for site in sites if site in values]
    elif not isinstance(values, list):
        values = [] if values is None else [values] * len(sites)
    if len(values) != len(sites):
        raise InputError(
            f"{key} has {len(values)} entries for {len(sites)} sites. Give one for each site, or "
            "choose sites with data.select or data.site_count."
        )
    return dict(zip(sites, values, strict=True))


def load_graph(graph: keys.Graph, folder: Path, feeder: "Feeder | None" = None) -> GraphLike:
    if not isinstance(graph, str) or graph in SHAPES:
        return graph
    if graph == "feeder":
        if feeder is None:
            raise InputError("The graph 'feeder' needs a [grid]. Add one, or name a shape.")
        return feeder.electrical_neighbours()
    if not Path(graph).suffix and not locate(folder, graph).is_file():
        raise InputError(f"Unknown graph '{graph}'. {suggest(graph, [*SHAPES, 'feeder'])}")
    return read_edges(locate(folder, graph))


def regions_by_site(regions: Mapping[str, list[str]] | None) -> dict[str, str] | None:
    by_site: dict[str, str] = {}
    for region, sites in (regions or {}).items():
        for site in sites:
            if by_site.setdefault(site, region) != region:
                raise InputError(
                    f"Site '{site}' is in the regions '{by_site[site]}' and '{region}', whose "
                    "sums could give it away. Put it in one."
                )
    return by_site or None
