"""On generated networks with all that pandapower has, the flow is runpp's, or is refused."""

import contextlib
import copy
import importlib
import inspect
import pkgutil
import re

import numpy as np
import pandapower as pp
import pandapower.network_schema
import pandas as pd
import pytest
from feeders import flows_of, readings
from generated_networks import BUSES, FEATURES, SPUR, generated

import mosaik_digmm as digmm
from mosaik_digmm.grid.checks import in_service
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.understood import OPTIONS, TABLES, Table, Use

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::mosaik_digmm.DigmmWarning"
)

# Each option, with values that are not its default, and the features on which it acts.
TRIALS = {
    "calculate_voltage_angles": ([False], ["taps"]),
    "consider_line_temperature": ([True], ["line_details"]),
    "neglect_open_switch_branches": ([True], ["switches"]),
    "switch_rx_ratio": ([0.3], ["switches"]),
    "trafo_model": (["pi"], ["taps"]),
    "trafo3w_losses": (["star", "lv"], ["trafo3w"]),
    "voltage_depend_loads": ([False], ["voltage_dependence"]),
    "distributed_slack": ([True], ["gen"]),
    "enforce_p_lims": ([True], ["gen", "sgen"]),
    "enforce_q_lims": ([True], ["gen", "sgen"]),
    "p_lim_default": ([1.0], ["gen"]),
    "q_lim_default": ([0.1], ["wards"]),
    "tdpf": ([True], ["line_details"]),
    "trafo_loading": (["power"], ["trafo3w"]),
    "delta": ([0.1], ["gen"]),
    "delta_q": ([0.1], ["gen"]),
    "tdpf_delay_s": ([60], ["line_details"]),
    "tdpf_update_r_theta": ([False], ["line_details"]),
    "init": (["results", "dc"], []),
    "init_va_degree": (["results"], []),
    "init_vm_pu": (["results", 1.01], []),
    "max_iteration": ([40], []),
    "algorithm": (["bfsw", "iwamoto_nr", "fdbx"], ["voltage_dependence"]),
    "lightsim2grid": ([False], []),
    "permc_spec": (["NATURAL"], []),
    "pv_bus_model": ([1], ["gen"]),
    "tolerance_mva": ([1e-7], []),
    "use_umfpack": ([False], []),
    "check_connectivity": ([False], []),
    "copy_constraints_to_ppc": ([True], ["gen"]),
    "init_results": ([True], []),
    "numba": ([False], ["switches"]),
    "recycle": ([{"bus_pq": True, "trafo": False, "gen": False}], []),
    "run_control": ([True], []),
    "v_debug": ([True], []),
}
# With these, runpp would start from an earlier case, or fail on an island.
FROM_SCRATCH = ("init", "init_va_degree", "init_vm_pu", "init_results", "check_connectivity")
SLOW = ["svc", "ssc", "tcsc", "dc_link", "dc_source_and_load", "vsc_stacked"]
FAST = [name for name in FEATURES if name not in (*SLOW, "vsc_bipolar")]
HOURS = pd.date_range("2021-06-01", periods=3, freq="h")
WIND_MW, LOAD_SCALE = np.array([[4.0, 3.0], [0.0, 0.5], [1.0, 5.0]]), np.array([0.3, 1.2, 0.8])


def by_runpp(net, case, powers_mw, outage):
    """Readings by pandapower alone, or None if it fails."""
    net = copy.deepcopy(net)
    for name in FROM_SCRATCH:
        net.user_pf_options.pop(name, None)
    for table, frame in powers_mw.items():
        net[table].loc[frame.columns, "p_mw"] = frame.iloc[case]
    pp.create_sgens(net, list(BUSES.values()), WIND_MW[case])
    for table in ("load", "asymmetric_load", "motor"):
        net[table].scaling *= LOAD_SCALE[case]
    for table, index in outage:
        net[table].loc[index, "in_service"] = False
    with contextlib.suppress(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False)
        return readings(net)


def assert_agrees_with_runpp(net, is_fast=None):
    """In three cases with a series for each element: two intact, and between them one islanded."""
    driven = [table for table in ("load", "sgen", "storage", "gen") if len(net[table])]
    powers_mw, tables = {}, {}
    for table in driven:
        powers_mw[table] = pd.DataFrame(np.outer([2, 0.1, 1], net[table].p_mw), HOURS)
        tables[f"{table}_p_mw"] = powers_mw[table]
        if table != "gen":
            tables[f"{table}_q_mvar"] = pd.DataFrame([net[table].q_mvar] * 3).set_axis(HOURS)
    feeder = digmm.Feeder(net, BUSES, profiles=tables)
    grid = GridModel(feeder)
    levels = feeder._series.levels(HOURS, pd.Timedelta(hours=1))[0]
    cases = grid.cases(WIND_MW, 5.0, LOAD_SCALE, levels)
    outages = (), (SPUR,), ()
    found = [grid.flow.solve(cases.take([n]), None, off) for n, off in enumerate(outages)]
    assert is_fast in (None, grid.flow.is_fast)
    for case, (flows, outage) in enumerate(zip(found, outages, strict=True)):
        expected = by_runpp(net, case, powers_mw, outage)
        assert expected is not None, "The generated network must have a solution."
        np.testing.assert_allclose(flows.vm_pu[0], expected[0], atol=1e-5)
        np.testing.assert_allclose(flows.loading_percent[0], expected[1], atol=0.02)


def test_every_table_and_column_of_pandapower_is_placed():
    empty = pp.create_empty_network()
    tables = {name for name, one in empty.items() if isinstance(one, pd.DataFrame)}
    tables = {name for name in tables if not name.startswith(("res_", "_"))}
    assert tables <= set(TABLES)
    schemas = {one.name for one in pkgutil.iter_modules(pandapower.network_schema.__path__)}
    for table in (name for name in tables if TABLES[name].use in (Use.FAST, Use.RUNPP)):
        columns = set(empty[table])
        if table in schemas:
            module = importlib.import_module(f"pandapower.network_schema.{table}")
            columns |= set(getattr(module, f"{table}_schema").columns)
        for suffix in ("", "_from_parameters"):
            maker = getattr(pp, f"create_{table.replace('trafo', 'transformer')}{suffix}", None)
            columns |= set(inspect.signature(maker).parameters) if maker else set()
        columns -= {"net", "index", "kwargs", "geodata", "coords"}
        assert not columns - TABLES[table].columns, table


def test_every_option_of_pandapower_is_placed_and_tried():
    pp.runpp(net := generated(0, []), numba=False)
    options = set(inspect.signature(pp.runpp).parameters) - {"net", "kwargs"}
    options |= set(net["_options"])
    standard = re.search(r"standard_parameters = \[(.*?)\]", inspect.getsource(pp.run), re.S)
    options |= set(re.findall(r"\w+", standard[1]))
    keywords = inspect.getsource(pp.auxiliary._init_runpp_options)
    options |= set(re.findall(r'kwargs\.get\("(\w+)"', keywords))
    assert options <= set(OPTIONS)
    assert set(TRIALS) == {name for name, one in OPTIONS.items() if one.use is not Use.REFUSED}


def test_the_generated_networks_have_every_table():
    net = generated(0, FEATURES)
    assert {table for table in TABLES if table in net and net[table].empty} == {"controller"}


def test_a_network_with_all_that_the_fast_flow_has_stays_on_it():
    assert_agrees_with_runpp(generated(0, FAST), is_fast=True)


def test_the_options_that_the_fast_flow_has_leave_it_fast():
    net = generated(1, ["taps", "line_details", "switches", "trafo3w", "voltage_dependence"])
    for name in TRIALS:
        if OPTIONS[name].use is not Use.RUNPP and name != "algorithm":
            net.user_pf_options[name] = TRIALS[name][0][0]
    assert_agrees_with_runpp(net, is_fast=True)


def test_a_capability_curve_holds_where_only_full_power_reaches_it():
    net = generated(0, ["capability_curve"])
    pp.set_user_pf_options(net, enforce_q_lims=True, init="results")
    assert_agrees_with_runpp(net, is_fast=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAST + SLOW)
def test_each_element(name):
    assert_agrees_with_runpp(generated(2, [name]), is_fast=name in FAST)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [(n, v) for n in TRIALS for v in TRIALS[n][0]])
def test_each_option(name, value):
    net = generated(3, TRIALS[name][1])
    pp.runpp(net, numba=False)
    net.user_pf_options[name] = value
    assert_agrees_with_runpp(net)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_mixtures_of_elements_and_options(seed):
    rng = np.random.default_rng(seed)
    names = rng.choice([name for name in TRIALS if not re.match("init_v|algo|tdpf", name)], 3)
    features = {*rng.choice(FAST, 5), *(one for name in names for one in TRIALS[name][1])}
    net = generated(seed, [name for name in FEATURES if name in features])
    net.user_pf_options |= {str(name): TRIALS[name][0][0] for name in names}
    assert_agrees_with_runpp(net)


def test_a_blank_share_of_voltage_dependence_is_none():
    net = generated(0, ["voltage_dependence"])
    net.load.loc[1, ["const_z_p_percent", "const_i_q_percent"]] = 0.0
    expected = flows_of(digmm.Feeder(net, BUSES), WIND_MW)
    net.load.loc[1, ["const_z_p_percent", "const_i_q_percent"]] = np.nan
    np.testing.assert_array_equal(flows_of(digmm.Feeder(net, BUSES), WIND_MW).vm_pu, expected.vm_pu)


@pytest.mark.slow
@pytest.mark.parametrize("table", [name for name, one in TABLES.items() if one.use is Use.FAST])
def test_a_blank_in_any_column_is_refused_by_name_or_leaves_a_solution(table):
    net = generated(0, [name for name in FAST if name != "slack_gen"])
    net.user_pf_options["consider_line_temperature"] = True
    for column in net[table].select_dtypes("float").dropna(axis=1, how="all"):
        kept = net[table][column].copy()
        net[table].loc[in_service(net[table])[::-1].idxmax(), column] = np.nan
        if column in TABLES[table].needed.split() or column.startswith(("leakage", "temperature")):
            with pytest.raises(digmm.InputError, match=f"net.{table} .* has no {column}"):
                digmm.Feeder(net, BUSES)
        else:
            assert not flows_of(digmm.Feeder(net, BUSES), WIND_MW).diverged.any(), column
        net[table][column] = kept


@pytest.mark.parametrize(
    ("feature", "table", "column", "value", "message"),
    [
        ("vsc_bipolar", "vsc_bipolar", "in_service", True, "vsc_bipolar 0 is an element that"),
        ("sgen", "load", "const_z_percent", 40.0, "load 0 has const_z_percent.*const_z_p_percent"),
        ("switches", "switch", "z_ohm", np.nan, "switch 0 has no z_ohm"),
        ("switches", "switch", "element", 99, "switch 0 has an element that is not in net.bus"),
        ("motor", "motor", "cos_phi", np.nan, "motor 0 has no cos_phi"),
        ("taps", "trafo", "df", np.nan, "trafo 0 has no df"),
        ("dc_link", "vsc", "bus_dc", 9, "vsc 0 has a bus_dc that is not in net.bus_dc"),
        ("dc_link", "vsc", "control_mode_ac", "slack", "vsc 0 is a slack"),
    ],
)
def test_what_would_mislead_is_refused_by_name(feature, table, column, value, message):
    net = generated(0, [feature])
    net[table].loc[0, column] = value
    with pytest.raises(digmm.InputError, match=message):
        digmm.Feeder(net, BUSES)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"mode": "opf"}, "mode=opf"), ({"enforce_q_lim": True}, "Did you mean 'enforce_q_lims'")],
)
def test_an_option_that_is_not_understood_is_refused_by_name(options, message):
    (net := generated(0, [])).user_pf_options.update(options)
    with pytest.raises(digmm.InputError, match=message):
        digmm.Feeder(net, BUSES)


def test_what_a_later_pandapower_adds_is_refused_once_it_is_used(monkeypatch):
    monkeypatch.delitem(TABLES, "ward")
    monkeypatch.setitem(TABLES, "storage", Table(Use.FAST, "bus p_mw q_mvar", "max_e_mwh"))
    digmm.Feeder(generated(0, []), BUSES)
    with pytest.raises(digmm.InputError, match=r"net\.ward 0 is an element that"):
        digmm.Feeder(generated(0, ["wards"]), BUSES)
    with pytest.raises(digmm.InputError, match=r"net\.storage 0 has scaling, which"):
        digmm.Feeder(generated(0, ["storage"]), BUSES)
