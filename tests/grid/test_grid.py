import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from feeders import cases_of, flows_of, readings, solved

import mosaik_digmm as digmm
from mosaik_digmm.grid.hosting import worst_case
from mosaik_digmm.grid.model import GridModel
from mosaik_digmm.grid.networks import build_network, read_network
from mosaik_digmm.grid.sizing import Sizing, Target

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def cigre(**limits):
    net = build_network("create_cigre_network_mv", {})
    return digmm.Feeder(net, {"a": 5, "b": 9, "c": 14}, **limits)


def runpp(feeder, wind_mw, load_scale):
    return readings(solved(feeder.net, wind_mw, feeder.buses, load_scale))


@pytest.mark.parametrize(
    ("name", "arguments", "buses", "most_mw"),
    [
        ("mv_oberrhein", {"separation_by_sub": True}, [34, 44, 189, 235], 8),
        ("create_cigre_network_mv", {}, [5, 5, 14], 4),
        ("example_multivoltage", {}, [38, 42], 3),  # three windings, generators, wards
        ("case9", {}, [4, 6], 60),
    ],
)
def test_the_batch_flow_equals_pandapower(name, arguments, buses, most_mw):
    feeder = digmm.Feeder(build_network(name, arguments), dict(enumerate(buses)))
    rng = np.random.default_rng(0)
    wind, load = rng.uniform(0, most_mw, (4, len(buses))), rng.uniform(0.3, 1.0, 4)
    flows = flows_of(feeder, wind, load)
    for case in range(4):
        vm, loading = runpp(feeder, wind[case], load[case])
        np.testing.assert_allclose(flows.vm_pu[case], vm, atol=1e-5)
        np.testing.assert_allclose(flows.loading_percent[case], loading, atol=0.02)


def test_an_unsupplied_stretch_is_no_risk_and_no_place_for_a_dwg():
    net = cigre().net
    net.line.loc[net.line.to_bus == 14, "in_service"] = False
    feeder = digmm.Feeder(net, {"a": 5})
    flows = flows_of(feeder, np.ones((1, 1)), np.ones(1))
    np.testing.assert_allclose(flows.vm_pu[0], runpp(feeder, [1.0], 1)[0], atol=1e-5)
    assert not flows.diverged.any()
    with pytest.raises(digmm.InputError, match="bus 14, which is not supplied"):
        digmm.Feeder(net, {"a": 14})


def test_what_the_batch_flow_cannot_match_goes_to_pandapower():
    feeder = cigre()
    pp.set_user_pf_options(feeder.net, distributed_slack=True)
    with pytest.warns(digmm.DigmmWarning, match="solved by runpp"):
        flows = flows_of(feeder, np.ones((1, 3)))
    assert flows.vm_pu[0] == pytest.approx(runpp(feeder, [1.0] * 3, 1)[0])


def test_probabilities_count_the_draws_and_divergence():
    feeder, wind = cigre(), np.array([[0, 0, 0], [4, 4, 1], [5000, 0, 0], [np.nan, 0, 0]])
    by_limit, shares = (risk := digmm.GridRisk(feeder)).probabilities(wind, 0.3)
    vm, loading = runpp(feeder, wind[1], 0.3)
    assert shares == {
        "overvoltage": 0.25,
        "undervoltage": 0,
        "overload": 0.25,
        "diverged": 0.25,
        "any": 0.5,
    }
    assert by_limit.tolist() == (np.concatenate([vm > 1.05, vm < 0.95, loading > 100]) / 4).tolist()
    assert risk.limits.iloc[-1].tolist() == ["trafo", 1, "overload"]


def largest(grid, wind_mw, load_scale, risk=0):
    cases = cases_of(grid, wind_mw, load_scale)
    return Sizing(grid, cases, grid.is_generator).largest(Target(risk))


def test_hosting_sits_at_the_limit_and_grows_with_the_risk():
    worst = largest(grid := GridModel(feeder := cigre()), np.ones((1, 3)), 0.3)
    vm = runpp(feeder, [worst.factor] * 3, 0.3)[0]
    assert 1.0499 < vm.max() <= 1.05
    assert grid.limits.name(worst.limit) == f"overvoltage at bus {vm.argmax()}"
    wind = np.linspace(0, 1, 5001)[:, None].repeat(3, axis=1)
    at_risk = largest(grid, wind, 0.3, 0.2)
    assert at_risk.factor == pytest.approx(worst.factor / 0.8, rel=0.005)
    assert at_risk.risk == pytest.approx(0.2, abs=0.003)


def test_the_worst_case_equals_a_search_of_all_corners():
    net, buses = build_network("mv_oberrhein", {"separation_by_sub": True}), [34, 71, 146, 235]
    grid = GridModel(digmm.Feeder(net, dict(zip("abcd", buses, strict=True))))
    searched = largest(grid, list(itertools.product([0, 1], repeat=4)), 0.45)
    found = worst_case(grid, cases_of(grid, np.zeros((1, 4)), 0.45), grid.is_generator)
    assert (found.factor, found.limit) == (searched.factor, searched.limit)
    assert searched.factor < 0.98 * largest(grid, np.ones((1, 4)), 0.45).factor


def test_electrical_neighbours_follow_the_closed_lines():
    net = build_network("case33bw", {})
    edges = digmm.Feeder(net, {"a": 3, "b": 10, "c": 17, "d": 17, "e": 21}).electrical_neighbours()
    assert nx.utils.edges_equal(edges, [("a", "b"), ("b", "c"), ("c", "d"), ("a", "e")])


def test_bad_grids_are_explained(tmp_path):
    with pytest.raises(digmm.InputError, match=r"bus 99, which is an unknown bus.*13, 14"):
        digmm.Feeder(cigre().net, {"a": 99})
    with pytest.raises(digmm.InputError, match="Did you mean 'case33bw'"):
        build_network("case33", {})
    (path := tmp_path / "net.json").write_text('{"a": 1}')
    with pytest.raises(digmm.InputError, match=r"net\.json.* no pandapower network"):
        read_network(path)
