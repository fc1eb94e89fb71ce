"""What is used of libraries beyond their documented interfaces, and where.

A failure here after an upgrade means that the named file must follow the library.
"""

import ast
import asyncio
import gc
import math
import socket
import warnings

import mosaik_api_v3
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from mosaik_api_v3.connection import Channel
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from support import ROOT
from worlds import new_world

from mosaik_digmm._plumbing.settings import Settings
from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.matrices import has_matrices
from mosaik_digmm.simulators.mosaik_internals import end_of_run, mark_shut_down, socket_to_mosaik

MOSAIK = "mosaik has changed: mend simulators/mosaik_internals.py"
PANDAPOWER = "pandapower has changed: mend grid/matrices.py"
PLACES = {
    "mosaik_internals.py": {"_async_world", "_shutdown_performed", "_channel", "_writer"},
    "matrices.py": {"_ppc", "_pd2ppc_lookups", "_options"},
    "networks.py": {"pp_hook"},
    "settings.py": {"__pydantic_base_init__"},
}


def test_each_is_reached_in_one_place():
    found = {}
    for path in (ROOT / "mosaik_digmm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                found.setdefault(node.attr, set()).add(path.name)
    for place, names in PLACES.items():
        assert {name: found.get(name) for name in names} == {name: {place} for name in names}


class Probe(mosaik_api_v3.Simulator):
    def __init__(self):
        super().__init__({"type": "time-based", "models": {}})

    def create(self, num, model):
        return []

    def step(self, time, inputs, max_advance):
        self.mosaik_ends = end_of_run(self)
        return time + 1


def test_mosaik_tells_a_local_simulator_when_the_run_ends(monkeypatch):
    probe = Probe()
    monkeypatch.setattr("worlds.probe", lambda: probe, raising=False)
    with new_world({"Probe": {"python": "worlds:probe"}}) as world:
        world.start("Probe")
        world.run(until=3, print_progress=False)
    assert probe.mosaik_ends == 3, MOSAIK


def test_mosaiks_api_shows_a_separate_simulators_socket():
    async def connect(own):
        reader, writer = await asyncio.open_connection(sock=own)
        probe = Probe()
        probe.mosaik = mosaik_api_v3.RemoteMosaikProxy(Channel(reader, writer))
        try:
            assert socket_to_mosaik(probe).fileno() == own.fileno(), MOSAIK
            assert end_of_run(probe) == math.inf, MOSAIK
        except AttributeError as error:
            pytest.fail(f"{MOSAIK} ({error})")
        finally:
            writer.close()

    own, other = socket.socketpair()
    with own, other:
        asyncio.run(connect(own))


@pytest.mark.parametrize("marked", [False, True])
def test_mosaik_warns_of_a_world_left_open_unless_it_is_marked(marked):
    gc.collect()
    world = new_world()
    if marked:
        mark_shut_down(world)
    world.loop.close()
    with warnings.catch_warnings(record=True, action="always") as caught:
        del world
        gc.collect()
    assert any("never shut down" in str(one.message) for one in caught) != marked, MOSAIK


def test_pydantic_checks_nested_tables_without_their_init():
    class Inner(Settings):
        hours: int = 1

    class Outer(Settings):
        inner: Inner

    with pytest.raises(InputError) as raised:
        Outer(inner={"hours": "many"})
    assert str(raised.value).startswith("inner.hours is"), "pydantic has changed: mend settings.py"


def test_pandapower_leaves_the_matrices_of_its_solution():
    net = pandapower.networks.case9()
    pp.runpp(net, numba=False)
    try:
        assert has_matrices(net), PANDAPOWER
        case, lookups = net._ppc["internal"], net._pd2ppc_lookups
        volts, nodes, base_mva = case["V"], lookups["bus"][net.bus.index], case["baseMVA"]
        lines = np.arange(*lookups["branch"]["line"])
        starts, ends = case["branch"][lines][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).T
        injected = (volts * np.conj(case["Ybus"] @ volts)).real * base_mva
        sent = (volts[starts] * np.conj(case["Yf"] @ volts)[lines]).real * base_mva
        received = (volts[ends] * np.conj(case["Yt"] @ volts)[lines]).real * base_mva
        shares = [idx_bus.CID_P, idx_bus.CID_Q, idx_bus.CZD_P, idx_bus.CZD_Q]
        pairs = {
            "V": (np.abs(volts[nodes]), net.res_bus.vm_pu),
            "Ybus": (-injected[nodes], net.res_bus.p_mw),
            "Yf": (sent, net.res_line.p_from_mw),
            "Yt": (received, net.res_line.p_to_mw),
            "ref": (case["ref"], nodes[net.ext_grid.bus]),
            "pv": (case["pv"], nodes[net.gen.bus]),
            "pq": (len(case["pq"]), 6),
            "gen": (case["gen"][1:, idx_gen.PG].real, net.gen.p_mw),
            "bus": (case["bus"][nodes, idx_bus.BASE_KV].real, net.bus.vn_kv),
            "load shares": (case["bus"][:, shares].real, 0),
            "branch_is": (case["branch_is"], net.line.in_service),
            "options": (net._options["voltage_depend_loads"], False),
        }
    except (AttributeError, LookupError) as error:
        pytest.fail(f"{PANDAPOWER} ({error!r})")
    for name, (inner, public) in pairs.items():
        assert np.allclose(inner, public, atol=1e-5), f"{PANDAPOWER} ({name})"


def test_pandapower_decodes_a_file_through_its_hook(monkeypatch):
    changed, seen = "pandapower has changed: mend grid/networks.py", []
    assert hasattr(pp.io_utils, "pp_hook"), changed
    text, decode = pp.to_json(pp.create_empty_network()), pp.io_utils.pp_hook

    def watched(entry, *args, **kwargs):
        seen.append(entry.get("_class"))
        return decode(entry, *args, **kwargs)

    monkeypatch.setattr(pp.io_utils, "pp_hook", watched)
    pp.from_json_string(text)
    assert {"pandapowerNet", "DataFrame"} <= set(seen), changed
