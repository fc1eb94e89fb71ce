"""Providers in a user's own world, against `digmm run`, plain `runpp` and sums by hand."""

import mosaik
import mosaik_api_v3
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import two_branches
from guests import scripted, watch
from support import write_wind

import mosaik_digmm as digmm

pytestmark = [
    pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning"),
    pytest.mark.filterwarnings("error:.*did not produce output"),
]
HOUR = 3600
HEADER = "provider,bus,up_mw,down_mw,capacity_price,activation_price,energy_mwh\n"
ROWS = "far,3,5,5,1,2,\nbattery,3,1,1,0.5,0,3\nnear,2,0.4,0.4,6,0,\n"
MINE = "mine,1,0.5,0.5,1,3,\n"
CALLED, DELIVERED = "P_called[MW]", "P_delivered[MW]"


def write_study(folder, rows, timing="lead_hours = 2", hours=12, draws=20, more=""):
    wind = digmm.synthetic_wind(2, 24 * 10, seed=5, rating_mw=3.0)
    wind.actual_mw.iloc[[105, 150]] = np.nan
    wind.forecast_mw.iloc[[107, 152]] = np.nan
    write_wind(folder / "wind", wind)
    pp.to_json(two_branches(), str(folder / "net.json"))
    (folder / "providers.csv").write_text(HEADER + rows)
    grid = f'[grid]\nfile = "net.json"\nbuses = [1, 1]\ndraws = {draws}\n'
    (folder / "s.toml").write_text(
        f'[data]\nfolder = "wind"\n[scheme]\n{timing}\nhistory_hours = 96\n[run]\nhours = {hours}\n'
        "[prices]\ncapacity = 12\nactivation = 25\nshortfall = 500\n"
        + ("" if draws is None else grid)
        + ('[providers]\nfile = "providers.csv"\n' if rows else "")
        + more
    )
    return folder / "s.toml"


def new_world(**params):
    return mosaik.World(digmm.sim_config(), skip_greetings=True, configure_logging=False, **params)


class Own(mosaik_api_v3.Simulator):
    """`rule(hour, inputs)` gives its outputs."""

    def __init__(self):
        super().__init__({})

    def init(self, sid, time_resolution, rule, attrs, step_size):
        model = {"public": True, "params": [], "attrs": attrs}
        self.rule, self.step_size = rule, step_size
        return self.meta | {"type": "time-based", "models": {"Own": model}}

    def create(self, num, model):
        return [{"eid": "Own", "type": model}]

    def step(self, time, inputs, max_advance):
        given = {attr: next(iter(one.values())) for attr, one in inputs["Own"].items()}
        self.outputs = self.rule(time / HOUR, given)
        return time + self.step_size

    def get_data(self, outputs):
        return {"Own": self.outputs}


def own(world, rule, *more, step_size=HOUR):
    params = {"rule": rule, "attrs": [CALLED, DELIVERED, *more], "step_size": step_size}
    return world.start(mosaik.starters.PythonStarter(Own), "Mine", **params).Own()


def run_with(scenario, rule, *more, step_size=HOUR):
    """The results, and the pool's last total_cost."""
    with new_world() as world:
        fleet = digmm.add_to_world(world, scenario)
        fleet.connect_provider("mine", own(world, rule, *more, step_size=step_size))
        costs = watch(world, fleet.pool_reserve, "total_cost")
        world.run(until=fleet.until, print_progress=False)
    return fleet.results(), costs[-1][1]


def values(seen):
    return np.array(list(dict(seen).values()), float)


@pytest.mark.parametrize(
    ("timing", "hours", "more"),
    [
        ("lead_hours = 3\nmeter_delay_hours = 1", 30, ""),
        ('gate = "11:00"', 52, '[reserve]\nblock_hours = 4\nreliability = "cheapest"\n'),
        ("lead_hours = 6", 30, '[reserve]\nschedule = "median"\n'),
    ],
    ids=["lead", "gate", "schedule"],
)
@pytest.mark.slow
def test_the_tables_providers_give_the_numbers_of_a_run(tmp_path, timing, hours, more):
    scenario = write_study(tmp_path, ROWS, timing, hours, more=more)
    expected = digmm.run_scenario(scenario, {"providers.risk": 0.1})
    assert expected.summary["providers"]["held_back"]
    assert expected.risk["p_any"].max() > 0
    with new_world() as world:
        fleet = digmm.add_to_world(world, scenario, {"providers.risk": 0.1})
        costs = watch(world, fleet.pool_reserve, "total_cost")
        bids = watch(world, fleet.pool_reserve, "bid_up[MW]")
        parts = [watch(world, one, "pool_cost") for one in fleet.reserves.values()]
        risks = watch(world, fleet.risk, "p_any")
        charges = watch(world, fleet.providers["battery"], "charge[MWh]")
        world.run(until=fleet.until, print_progress=False)
    found = fleet.results()
    assert not found.provision.pop("uncalled_mw").any()
    for name in ("provision", "pool", "costs", "pool_costs", "grid", "risk", "promise", "storage"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name), atol=1e-6)
    for name in ("warnings", "traffic"):
        assert found.summary[name] == expected.summary[name]
    assert costs[-1][1] == pytest.approx(expected.summary["pool"]["cost"])
    paid = expected.pool_costs.groupby("site")["cost_in_pool"].sum()
    assert [one[-1][1] for one in parts] == pytest.approx(paid.tolist())
    assert values(charges) == pytest.approx(expected.provision["charge_mwh"].dropna().to_numpy())
    is_foreseen = ~np.isnan(values(risks))
    assert values(risks)[is_foreseen] == pytest.approx(expected.risk["p_any"].to_numpy())
    assert values(bids)[is_foreseen] == pytest.approx(expected.pool["up_mw"].to_numpy())


def test_what_is_not_delivered_is_shortfall(tmp_path):
    scenario = write_study(tmp_path, MINE, draws=None)
    whole_cost = digmm.run_scenario(scenario).summary["pool"]["cost"]

    def first_quarter(hour, given):
        return {DELIVERED: given[CALLED] if hour % 1 == 0 else 0.0}

    results, cost = run_with(scenario, first_quarter, step_size=900)
    rows = results.provision
    assert rows["delivered_mw"].tolist() == pytest.approx((rows["called_mw"] / 4).tolist())
    missed_mwh = 0.75 * rows["called_mw"].abs().sum()
    assert missed_mwh > 0.5
    assert cost == pytest.approx(whole_cost + (500 - 3) * missed_mwh)
    assert results.summary["pool"]["cost"] == pytest.approx(cost)
    assert set(rows["stopped_by"].dropna()) == {"its own simulator"}
    assert results.summary["warnings"] == digmm.run_scenario(scenario).summary["warnings"]


@pytest.mark.parametrize(("factor", "paid_share"), [(2, 1), (-1, 0)])
def test_power_beyond_or_against_the_call_is_named_and_not_paid(tmp_path, factor, paid_share):
    scenario = write_study(tmp_path, MINE, draws=None)
    with pytest.warns(digmm.DigmmWarning, match="'mine' has delivered beyond .* in hour"):
        results, _ = run_with(scenario, lambda _, given: {DELIVERED: factor * given[CALLED]})
    rows, called_mw = results.provision, results.provision["called_mw"].to_numpy()
    assert rows["activation_cost"].to_numpy() == pytest.approx(3 * paid_share * abs(called_mw))
    assert rows["uncalled_mw"].to_numpy() == pytest.approx((factor - paid_share) * called_mw)
    assert any("beyond or against" in message for message in results.summary["warnings"])


@pytest.mark.parametrize(
    ("timing", "offer_hours"),
    [
        ("lead_hours = 2\nmeter_delay_hours = 1", [None, None, *range(28)]),
        ('gate = "11:00"', [None] * 24 + [10] * 6),
    ],
    ids=["lead", "gate"],
)
def test_a_decision_takes_the_last_offer_before_it(tmp_path, timing, offer_hours):
    attrs = "offer_up[MW]", "capacity_price_up[1/MWh]", "award_up[MW]", "award_up_ahead[MW]"
    told = []

    def rule(hour, given):
        told.append([given[attrs[2]], *given[attrs[3]]])
        return {DELIVERED: given[CALLED], attrs[0]: 0.001 * (hour + 1), attrs[1]: hour / 10}

    scenario = write_study(tmp_path, "mine,1,0.04,0,1,3,\n", timing, 30, draws=None)
    results, _ = run_with(scenario, rule, *attrs)
    rows = results.provision
    need_mw = results.pool.set_index("time")["up_mw"].reindex(rows["time"]).fillna(0).to_numpy()
    offers_mw = [0.04 if hour is None else 0.001 * (hour + 1) for hour in offer_hours]
    prices = [1 if hour is None else hour / 10 for hour in offer_hours]
    awards_mw = np.minimum(offers_mw, need_mw)
    assert rows["up_mw"].to_numpy() == pytest.approx(awards_mw)
    assert rows["capacity_cost"].to_numpy() == pytest.approx(awards_mw * prices)
    assert [one[0] for one in told] == pytest.approx(awards_mw)
    assert told[11] == pytest.approx(awards_mw[11:] if "gate" in timing else awards_mw[11:12])


def test_a_battery_that_reports_being_empty_is_awarded_no_up_reserve(tmp_path):
    scenario = write_study(tmp_path, "mine,1,0.5,0.5,1,3,4\n", "lead_hours = 1", draws=None)
    results, _ = run_with(scenario, lambda *_: {DELIVERED: 0, "charge[MWh]": 0}, "charge[MWh]")
    assert results.provision["up_mw"][0] > 0.1
    assert results.provision["up_mw"][1:].max() < 1e-3
    assert not results.provision["charge_mwh"].any()


def loading_by_runpp(wind_mw, provided_mw, load_mw):
    net = two_branches()
    pp.create_sgens(net, [1, 3, 3, 2], [wind_mw, *provided_mw])
    pp.create_load(net, 3, load_mw)
    pp.runpp(net, numba=False)
    return net.res_line.loading_percent.max()


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3))])
def test_in_generated_worlds_the_grid_and_its_table_give_what_runpp_gives(tmp_path, seed):
    rng, halves = np.random.default_rng(seed), 8
    factors, recharge_mw, load_mw = rng.uniform([-0.5, -0.1, 0], [1.5, 0.1, 0.2], (halves, 3)).T
    kind, fed_mw = ["time-based", "event-based", "hybrid"][seed % 3], []

    def rule(hour, given):
        half = int(2 * hour)
        fed_mw.append(factors[half] * given[CALLED] + recharge_mw[half])
        return {DELIVERED: factors[half] * given[CALLED], "P_recharge[MW]": recharge_mw[half]}

    scenario = write_study(tmp_path, ROWS.replace("far", "mine"), hours=halves // 2)
    with new_world(cache=seed % 2 == 1) as world:
        fleet = digmm.add_to_world(world, scenario)
        fleet.connect_provider("mine", own(world, rule, "P_recharge[MW]", step_size=HOUR // 2))
        load = scripted(world, kind, {n * HOUR // 2: mw for n, mw in enumerate(load_mw)})
        world.connect(load, fleet.buses[3], ("out", "P_load[MW]"))
        loadings = watch(world, fleet.grid, "loading_max[%]")
        world.run(until=fleet.until, print_progress=False, lazy_stepping=seed < 2)
    results = fleet.results()
    rows, wind_mw = results.provision, results.pool["actual_mw"].to_numpy()
    provided_mw = (rows["delivered_mw"] + rows["recharge_mw"]).to_numpy().reshape(-1, 3)
    provided_mw = np.column_stack([fed_mw, provided_mw[:, 1:].repeat(2, axis=0)])
    wanted = np.array(list(map(loading_by_runpp, wind_mw.repeat(2), provided_mw, load_mw)))
    assert values(loadings) == pytest.approx(wanted, abs=0.01)
    peaks = wanted.reshape(-1, 2).max(axis=1)
    assert results.grid["loading_max_percent"].to_numpy() == pytest.approx(peaks, abs=0.01)
    assert results.summary["grid"]["hours_beyond_limits"] == (peaks > 100).sum()
    means_mw = load_mw.reshape(-1, 2).mean(axis=1)
    idle = list(map(loading_by_runpp, wind_mw, np.zeros((len(wind_mw), 3)), means_mw))
    without = results.grid["loading_max_percent_without_activation"]
    assert without.tolist() == pytest.approx(idle, abs=0.01)


def run_with_load(scenario, load_mw, hours):
    with new_world() as world:
        fleet = digmm.add_to_world(world, scenario)
        load = scripted(world, "hybrid", dict.fromkeys(range(0, fleet.until, HOUR), load_mw))
        world.connect(load, fleet.buses[3], ("out", "P_load[MW]"))
        risks = watch(world, fleet.risk, "p_overload")
        with pytest.raises(digmm.RunError, match=r"after world\.run"):
            fleet.results()
        world.run(until=hours * HOUR, print_progress=False)
    return fleet.results(), values(risks)


def test_awards_leave_room_for_another_simulators_load_once_it_is_known(tmp_path):
    results, _ = run_with_load(write_study(tmp_path, "far,3,5,5,1,0,\n", hours=6), 0.3, 6)
    # The line carries 0.69 MW, of which the network's own load takes 0.3.
    assert results.provision["down_mw"].tolist() == pytest.approx([0.39] * 2 + [0.09] * 4, abs=0.01)
    assert results.grid["loading_max_percent"][1:].max() <= 100.001


@pytest.mark.usefixtures("blank_plots")
def test_a_run_that_ends_early_has_results_with_the_other_simulators_in_the_risk(tmp_path):
    results, risks = run_with_load(write_study(tmp_path, ""), 0.5, 5)
    assert results.risk["p_overload"].tolist() == risks.tolist() == [1] * 5
    assert results.summary["grid"]["broken"] == {"overload at line 2": 5}
    assert any("has run 5 of 12 hours" in message for message in results.summary["warnings"])
    results.write(tmp_path / "out")
    assert (tmp_path / "out" / "report.html").exists()


def test_inputs_that_the_results_do_not_count_are_named(tmp_path):
    with new_world() as world:
        fleet = digmm.add_to_world(world, write_study(tmp_path, "", hours=4, draws=0))
        site = next(iter(fleet.dwgs))
        source = scripted(world, "hybrid", dict.fromkeys(range(0, fleet.until, HOUR), 1e-3))
        world.connect(source, fleet.dwgs[site], ("out", "P_limit[MW]"))
        world.connect(source, fleet.reserves[site], ("out", "curtailed"))
        world.run(until=fleet.until, print_progress=False)
    messages = " ".join(fleet.results().summary["warnings"])
    assert f"'{site}' fed in other power" in messages
    assert "The sites' total_cost is" in messages


def test_the_systems_reserve_is_that_of_a_run(tmp_path):
    (tmp_path / "units.csv").write_text("unit,capacity_mw,trips_per_year,trip_hours\na,0.2,9,8\n")
    times = digmm.synthetic_wind(2, 24 * 10).actual_mw.index
    imbalance_mw = np.random.default_rng(0).normal(0, 1, len(times))
    pd.DataFrame({"imbalance": imbalance_mw}, times).to_csv(tmp_path / "imbalance.csv")
    more = '[system]\nunits = "units.csv"\nimbalance = "imbalance.csv"\n'
    scenario = write_study(tmp_path, "", hours=30, draws=None, more=more)
    with new_world() as world:
        fleet = digmm.add_to_world(world, scenario)
        bids = watch(world, fleet.system_reserve, "bid_down[MW]")
        world.run(until=fleet.until, print_progress=False)
    expected = digmm.run_scenario(scenario).system
    assert values(bids)[~np.isnan(values(bids))] == pytest.approx(expected["down_mw"].to_numpy())
    pd.testing.assert_frame_equal(fleet.results().system, expected)


def test_what_cannot_be_wired_is_refused(tmp_path):
    scenario = write_study(tmp_path, MINE, draws=None)
    with new_world() as world:
        with pytest.raises(digmm.InputError, match=r"Leave reserve\.block_hours out"):
            digmm.add_to_world(world, scenario, {"reserve.block_hours": 2})
        fleet, entity = digmm.add_to_world(world, scenario), own(world, None, "offer_up")
        with pytest.raises(digmm.InputError, match="Did you mean 'mine'"):
            fleet.connect_provider("mien", entity)
        with pytest.raises(digmm.InputError, match="needs the input 'P_called"):
            fleet.connect_provider("mine", fleet.pool)
        with pytest.warns(digmm.DigmmWarning, match=r"name it 'offer_up\[MW\]'"):
            fleet.connect_provider("mine", entity)
        with pytest.raises(digmm.InputError, match="connected already"):
            fleet.connect_provider("mine", entity)


@pytest.mark.parametrize(
    ("attr", "value", "message"),
    [
        ("offer_up[MW]", 500, "has 0.5. Give no more, or raise its up_mw"),
        ("offer_down[MW]", -0.5, "Give 0 or more"),
        ("activation_price[1/MWh]", "cheap", "Give a number"),
    ],
)
def test_a_wrong_report_is_refused(tmp_path, attr, value, message):
    scenario = write_study(tmp_path, MINE, hours=2, draws=None)
    with pytest.raises(digmm.InputError, match=message):
        run_with(scenario, lambda *_: {DELIVERED: 0, attr: value}, attr)
