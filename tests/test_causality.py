"""Change all that is unknown at a decision, in every file of a scenario. Nothing decided changes.

What is known when is worked out here from docs/reference/timing.md, with none of the package's
code.
"""

import warnings
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from support import seeds

import mosaik_digmm as digmm
from mosaik_digmm.scenario.keys import Scenario
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.studies.execution import execute
from mosaik_digmm.studies.walk import walk

HOUR, DAY, ZONE = pd.Timedelta(hours=1), pd.Timedelta(days=1), "Europe/Brussels"
SITES, WINDOW = ["a", "b", "c"], 3 * HOUR
KINDS_OF_PRICE = ("capacity", "activation", "shortfall")
WAYS = ("", "_up", "_down")
PRICES = [f"prices.{kind}{way}" for kind in KINDS_OF_PRICE for way in WAYS]
PROFILES = [
    f"grid.profiles.{element}_{unit}"
    for element in ("load", "sgen", "storage")
    for unit in ("p_mw", "q_mvar")
] + ["grid.profiles.gen_p_mw"]

ENERGY = [f"prices.{name}" for name in ("day_ahead", "intraday", "intraday_fee")]
ENERGY += [f"prices.imbalance{way}" for way in WAYS]
OFFERS = [f"providers.{kind}_price{way}" for kind in KINDS_OF_PRICE[:2] for way in WAYS]

METERED = {"data.actual", "data.curtailed", "system.imbalance"}
FORECAST = {"data.forecast", "data.inputs", "data.given_quantiles"}
KNOWN_AFTERWARDS = {*PRICES[3:], *ENERGY, "grid.curtailment_price"}
KNOWN_FOR_ITS_STEP = {
    *PRICES[:3],
    *PROFILES,
    *OFFERS,
    "data.ratings",
    "system.schedule",
    "grid.load_profile",
}
SERIES = METERED | FORECAST | KNOWN_AFTERWARDS | KNOWN_FOR_ITS_STEP
KNOWN_AHEAD = {
    *("data.sites", "scheme.graph", "system.units", "grid.file", "grid.feeder", "providers.file")
}
OTHER_NAMES_OF_SERIES = {"data.folder", "sweep"}
SITE_NAMES = {"scheme.faults.outages.site", "scheme.faults.outages.sites", "system.single_losses"}
NO_FILES = {
    *("timezone", "unit", "decimal", "encoding", "time_columns", "issues", "column", "stamps"),
    *("date_order", "sign", "actual_columns", "forecast_columns", "select", "ratings_mw", "kinds"),
    *("model", "gate", "market_zone", "inputs", "regions", "owners", "fill", "forecasts"),
    *("network", "arguments", "buses", "simbench", "follow_fleet", "contingencies", "priority"),
    *("connection_order", "design_cases", "reactive", "series_start", "consensus", "links"),
    *("link_delays", "input_columns", "meter"),
}


def keys_that_take_text(table, prefix=""):
    def parts(annotation):
        return [annotation, *(part for inner in get_args(annotation) for part in parts(inner))]

    for name, field in table.model_fields.items():
        forms = parts(field.annotation)
        if str in forms:
            yield prefix + name
        for form in forms:
            if isinstance(form, type) and issubclass(form, BaseModel):
                yield from keys_that_take_text(form, f"{prefix}{name}.")


def test_every_key_that_may_name_a_file_is_covered_or_known_ahead():
    keys = {key.removesuffix(".file") for key in keys_that_take_text(Scenario)}
    keys -= {"grid", "providers"}  # whose files are KNOWN_AHEAD
    keys = {key.replace("prices.sites.", "prices.") for key in keys} - {"prices.sites"}
    files = {key for key in keys if key.rpartition(".")[2] not in NO_FILES}
    assert files - SERIES - KNOWN_AHEAD - OTHER_NAMES_OF_SERIES - SITE_NAMES == set()
    generated = {key for seed in range(14) for key, _ in Case.of(seed).tables}
    assert {key.replace("sites.c.", "") for key in generated} == SERIES


@dataclass
class Case:
    """`tables` are by key and file name. `moment` is that of a decision."""

    settings: dict
    tables: dict
    times: pd.DatetimeIndex
    moment: pd.Timestamp

    @classmethod
    def of(cls, seed):
        rng = np.random.default_rng(seed)
        minutes = int(rng.choice([60, 60, 30]))
        start = pd.Timestamp(["2024-03-24", "2024-10-20", "2024-06-01"][rng.integers(3)], tz="UTC")
        times = pd.date_range(start, start + 10 * DAY, freq=f"{minutes}min", name="time")[:-1]
        settings = random_settings(rng, seed) | {"scheme.step_minutes": minutes}
        tables = fleet_tables(rng, times, seed) | price_tables(rng, times, seed)
        if seed % 4 != 2:
            tables["data.given_quantiles", "given"] = given_quantiles(tables, seed)
            settings["scheme.model"] = "given" if seed % 4 == 3 else "refined"
        if seed in (1, 8, 11) or (seed >= 14 and seed % 3 != 1):
            settings |= {"reserve.schedule": "cheapest"}
            tables = {key: table for key, table in tables.items() if "shortfall" not in key[0]}
            tables |= energy_tables(rng, times, seed)
            if seed % 2:
                settings["scheme.intraday_lead_hours"] = 2
        else:
            tables |= system_tables(rng, times)
            settings["system.units"] = "units.csv"
        if seed % 3 != 2:
            tables |= offer_tables(rng, times, seed)
            settings["providers.file"] = "providers.csv"
        if seed % 4 == 1:
            tables |= grid_tables(rng, times)
            settings |= {"grid.file": "net.json", "grid.buses": [1, 2, 2], "grid.draws": 10}
            settings |= {"grid.curtailment": "pro_rata", "grid.vm_max_pu": 1.01}
        case = cls(settings, tables, times, start)
        case.moment = case.decided_at(times[[int(len(times) * rng.uniform(0.7, 0.85))]])[0]
        for (key, _), table in tables.items():
            if (
                key in PRICES or key in ENERGY
            ):  # gaps that a fill would bridge with what comes later
                edge = case.last_decided if key in KNOWN_FOR_ITS_STEP else case.moment
                table.loc[edge - 4 * HOUR : edge + 2 * HOUR] = np.nan
                if rng.random() < 0.15:
                    table.loc[:edge] = np.nan
        return case

    def decided_at(self, times):
        if "scheme.gate" not in self.settings:
            return times - self.settings["scheme.lead_hours"] * HOUR
        eve = times.tz_convert(ZONE).tz_localize(None).normalize() - DAY
        gate = eve + pd.Timedelta(self.settings["scheme.gate"] + ":00")
        return gate.tz_localize(ZONE).tz_convert("UTC")

    @property
    def last_decided(self):
        return self.times[self.decided_at(self.times) <= self.moment][-1]

    def last_decided_in_whole(self, hours):
        """A block is decided with its last step. A gate decides whole days."""
        after = self.times[self.times > self.last_decided][0]
        local = after.tz_convert(ZONE).tz_localize(None)
        begins = self.times.tz_convert(ZONE).tz_localize(None) < local.floor(f"{hours}h")
        return self.times[begins & (self.times < after)][-1]

    def is_unknown(self, key, table):
        if "issue_time" in table.index.names:
            return table.index.get_level_values("issue_time") > self.moment
        times, has_gate = table.index, "scheme.gate" in self.settings
        ends = times + (times[1] - times[0])
        if key in METERED:
            newest = self.moment - self.settings["scheme.meter_delay_hours"] * HOUR
            return (ends if has_gate else times) > newest
        if key in FORECAST:
            return times > self.last_decided + (0 * HOUR if has_gate else WINDOW)
        is_declared = key.removeprefix("prices.").startswith(
            tuple(self.settings["prices.forecasts"])
        )
        if key in KNOWN_FOR_ITS_STEP or is_declared:
            return times > self.last_decided
        return ends > self.moment

    def with_another_future(self, rng):
        changed = {}
        for (key, name), table in self.tables.items():
            unknown = self.is_unknown(key, table)
            assert unknown.any()
            changed[key, name] = table.copy()
            for column in table:
                changed[key, name].loc[unknown, column] = other_values(
                    rng, key, table[column], unknown
                )
        return changed

    def results(self, folder, tables):
        folder.mkdir()
        settings = dict(self.settings)
        for (key, name), table in tables.items():
            if key == "data.given_quantiles":
                table = table.stack("site", future_stack=True)
            table.to_csv(folder / f"{name}.csv")
            settings[f"{key}.{name}" if key == "data.inputs" else key] = f"{name}.csv"
        (folder / "sites.csv").write_text("site,capacity_mw\na,2\nb,2\nc,2\n")
        (folder / "units.csv").write_text(
            "unit,capacity_mw,trips_per_year,trip_hours\ncoal,2,20,4\ngas,1,30,4\n"
        )
        (folder / "providers.csv").write_text(
            "provider,bus,up_mw,down_mw,energy_mwh\nbattery,2,1,1,1.5\nchp,1,0.5,2,\n"
        )
        (folder / "s.toml").write_text('[data]\nsites = "sites.csv"')
        if "grid.file" in settings:
            write_network(folder / "net.json")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", digmm.DigmmWarning)
            return execute(ScenarioFile.read(folder / "s.toml").study(settings), walk, None)


def random_settings(rng, seed):
    lead = int(rng.choice([1, 4, 6, 24]))
    timing = {"scheme.lead_hours": lead}
    if seed % 2:
        timing, lead = {"scheme.gate": str(rng.choice(["11:00", "08:30", "17:45"]))}, 24
    return timing | {
        "scheme.market_zone": ZONE,
        "scheme.history_hours": 72,
        "scheme.meter_delay_hours": int(rng.choice([0, 0, 2])),
        "scheme.owners": str(rng.choice(["one", "one", "each"])),
        "data.kinds": {"c": str(rng.choice(["wind", "load"]))},
        "reserve.reliability": "cheapest",
        "reserve.block_hours": int(rng.choice([one for one in (1, 4, 24) if one <= lead])),
        "reserve.storage_hours": min(lead, 4),
        "prices.fill": ["linear", "linear", "previous", 30.0][seed % 4],
        "prices.forecasts": ["activation"] if seed % 5 == 4 else [],
        "run.quantiles": [0.05, 0.5],
        "run.export_draws": 5,
    }


def noise(rng, times, columns, low, high):
    return pd.DataFrame(rng.uniform(low, high, (len(times), len(columns))), times, columns)


def in_issues(rng, table, leads_hours):
    """Each row once for each lead. With a lead below 0, it is issued after its delivery."""
    issues = []
    for lead in leads_hours:
        issued = (table.index - lead * HOUR).floor("h").rename("issue_time")
        blurred = table + rng.normal(0, 0.004 * max(lead, 0), table.shape)
        issues.append(blurred.clip(lower=0).set_index(issued, append=True))
    return pd.concat(issues)


def fleet_tables(rng, times, seed):
    minutes = (times[1] - times[0]).seconds // 60
    wind = digmm.synthetic_wind(3, 240, seed=seed, step_minutes=minutes)
    actual, forecast = (
        (1.8 * frame / wind.rating_mw).set_axis(times).set_axis(SITES, axis=1)
        for frame in (wind.actual_mw, wind.forecast_mw)
    )
    speed = 3 + 5 * actual
    leads = [[-1], [-1, 50], [2], [50, 12, 0]][seed % 4]
    return {
        ("data.actual", "actual"): actual.mask(rng.random(actual.shape) < 0.02),
        ("data.forecast", "forecast"): in_issues(rng, forecast, [50, 20, 2])
        if seed % 3
        else forecast,
        ("data.inputs", "forecast2"): in_issues(rng, actual, leads),
        ("data.inputs", "speed"): in_issues(rng, speed, [int(rng.choice([-1, 3, 20]))]),
        ("data.inputs", "direction"): in_issues(rng, 150 * actual, [int(rng.choice([-1, 20]))]),
        ("data.inputs", "temperature"): noise(rng, times, ["all"], 0, 20),
        ("data.ratings", "ratings"): noise(rng, times, SITES, 1.9, 2),
        ("data.curtailed", "curtailed"): (noise(rng, times, SITES, 0, 1) < 0.02).astype(float),
    }


def given_quantiles(tables, seed):
    """With a column for each level and site. Those of a late issue know the outcome."""
    rng, actual = np.random.default_rng(seed), tables["data.actual", "actual"].fillna(1.0)
    centre = in_issues(rng, actual, [50, 2, -1]) if seed % 2 else actual
    levels = {"q0.1": 0.8 * centre, "q0.9": 0.8 * centre + 0.3}
    return pd.concat(levels, axis=1, names=[None, "site"])


def price_tables(rng, times, seed):
    ranges = {"capacity": (5, 30), "activation": (0, 60), "shortfall": (100, 900)}
    hours = times[times.minute == 0]
    return {
        (f"prices.{kind}{way}", kind + way): noise(rng, hours, ["price"], *ranges[kind])
        for kind in KINDS_OF_PRICE
        for way in (["_up", "_down"] if seed % 3 == 2 else [""])
    }


def energy_tables(rng, times, seed):
    """Where there are no providers, the site c has a day-ahead price of its own."""
    ranges = {"day_ahead": (40, 60), "imbalance": (-100, 900)}
    if seed % 3 == 1:
        ranges = {"day_ahead": (40, 60), "imbalance_up": (60, 300), "imbalance_down": (-90, 40)}
    if seed % 2:
        ranges |= {"intraday": (30, 70), "intraday_fee": (0, 2)}
    if seed % 3 == 2:
        ranges["sites.c.day_ahead"] = 30, 70
    hours = times[times.minute == 0]
    return {
        (f"prices.{name}", name): noise(rng, hours, ["price"], *ends)
        for name, ends in ranges.items()
    }


def offer_tables(rng, times, seed):
    keys = [key for key in OFFERS if key.endswith("price") == (seed % 2 == 0)]
    return {(key, key): noise(rng, times, ["battery", "chp"], 0, 20) for key in keys}


def system_tables(rng, times):
    return {
        ("system.schedule", "schedule"): noise(rng, times, ["coal"], 0.2, 1.8),
        ("system.imbalance", "imbalance"): noise(rng, times, ["imbalance"], -3, 3),
    }


def grid_tables(rng, times):
    tables = {(key, key.rpartition(".")[2]): noise(rng, times, ["x"], 0, 0.5) for key in PROFILES}
    tables["grid.load_profile", "load_profile"] = noise(rng, times, ["factor"], 0.5, 1)
    tables["grid.curtailment_price", "cut_price"] = noise(rng, times, ["price"], 20, 90)
    return tables


def write_network(path):
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 0], [1, 2, 3], 8, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 0.3, name="x")
    pp.create_sgen(net, 2, 0.3, name="x")
    pp.create_storage(net, 2, 0.1, 1, name="x")
    pp.create_gen(net, 3, 0.1, name="x")
    pp.to_json(net, str(path))


def other_values(rng, key, series, unknown):
    """Others of the same range. Power may also stop, stick, go missing or come in kW."""
    count = unknown.sum()
    values = rng.uniform(series.min(), series.max(), count)
    if key == "data.curtailed":
        return (values > 0.6).astype(float)
    if key == "data.actual":
        stuck = np.full(count, series[~unknown].iloc[-1])
        mishaps = [values, 0 * values, stuck, np.nan * values, 1000 * values]
        values[:-5] = mishaps[rng.integers(len(mishaps))][:-5]
    return values


def decided(case, results):
    """The tables without their outcomes, up to the last step that is decided."""
    last_of_block = case.last_decided_in_whole(case.settings["reserve.block_hours"])
    last_of_storage = case.last_decided_in_whole(case.settings["reserve.storage_hours"])
    ends = dict.fromkeys(("reserves", "pool", "pool_shares", "system"), last_of_block)
    ends |= dict.fromkeys(("quantiles", "scenarios"), case.last_decided)
    ends["storage"] = last_of_storage
    if "grid.file" in case.settings:
        ends |= dict.fromkeys(("risk", "risk_elements", "curtailment"), case.last_decided)
    if "providers.file" in case.settings:  # the risk has the calls on a block's awards
        ends |= {name: last_of_block for name in ("provision", *ends) if name != "storage"}
    outcomes = ["actual_mw", "curtailed", "needed_up_mwh", "needed_down_mwh"]
    outcomes += ["available_mw", "curtailed_mw", "cost", "called_mw", "delivered_mw"]
    outcomes += ["recharge_mw", "charge_mwh", "stopped_by", "activation_cost", "recharge_cost"]
    tables = {name: table for name in ends if (table := getattr(results, name)) is not None}
    if lead_hours := case.settings.get("scheme.intraday_lead_hours"):
        tables["updates"] = results.reserves.assign(update_mw=results.reserves["schedule_mw"])
        # A lead may use the step that begins as it decides, which a gate may not.
        ends["updates"] = case.moment + (lead_hours - 1) * HOUR
        outcomes.append("schedule_mw")
    return {
        name: table[table["time"] <= ends[name]].drop(columns=outcomes, errors="ignore")
        for name, table in tables.items()
    }


def differing(one, other):
    def is_same(name):
        try:
            pd.testing.assert_frame_equal(one[name], other[name], rtol=0, atol=1e-9)
        except AssertionError:
            return False
        return True

    return [name for name in one if not is_same(name)]


@pytest.mark.parametrize("seed", seeds(2, 12))
def test_nothing_that_is_unknown_changes_a_decision(seed, tmp_path):
    case = Case.of(seed)
    changed = case.with_another_future(np.random.default_rng(seed))
    before = case.results(tmp_path / "before", case.tables)
    after = case.results(tmp_path / "after", changed)
    expected = decided(case, before)
    assert len(expected["reserves"])
    assert not before.reserves["up_mw"].equals(after.reserves["up_mw"])
    if differing(expected, decided(case, after)):
        leaks = {}
        for (key, name), table in changed.items():
            found = case.results(tmp_path / name, case.tables | {(key, name): table})
            if tables := differing(expected, decided(case, found)):
                leaks[name] = tables
        pytest.fail(f"At {case.moment}, these files leak into these tables: {leaks}")
