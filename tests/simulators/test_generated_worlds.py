"""In generated worlds, Grid gives what runpp gives for each source's latest value."""

import functools
from typing import NamedTuple

import mosaik
import numpy as np
import pandapower as pp
import pytest
from feeders import forked
from guests import guest, scripted, watch
from support import seeds

import mosaik_digmm as digmm

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:.*initial data"),
]

HOUR = 3600
UNTIL = 2 * HOUR + 1
KINDS = ("time-based", "event-based", "hybrid")
PORTS = (
    (3, "P_gen[MW]"),
    (3, "P_gen[MW]"),
    (3, "Q_gen[MVar]"),
    (3, "P_load[MW]"),
    (5, "P_gen[MW]"),
)
STOCK = {"Stock": {"python": "mosaik_components.pandapower:Simulator"}}


class Source(NamedTuple):
    """With a `loop`, the Grid wakes it, and it answers with its script's latest value."""

    kind: str
    port: tuple[int, str]
    values: dict[int, float]
    shift: int = 0
    loop: str | None = None


def latest(values, time):
    return values.get(max((at for at in values if at <= time), default=None), 0.0)


def generated_source(rng, kind):
    if kind == "time-based":
        times = range(0, UNTIL, rng.choice([900, 1230, 1800, HOUR]))
    else:  # on the hour, on the minute and between
        times = rng.choice([*range(HOUR, UNTIL, HOUR), *range(300, UNTIL, 870)], 3).tolist()
        times += [0] * (kind == "hybrid" or rng.random() < 0.3)
    values = {time: rng.uniform(0, 1.5) for time in times}
    shift = int(rng.choice([0, 0, 0, 900]))
    return Source(kind, PORTS[rng.integers(len(PORTS))], values, shift)


def generated_controller(rng, loop):
    values = {time: rng.uniform(0, 1.5) for time in range(0, UNTIL, 900)}
    return Source(str(rng.choice(KINDS[1:])), PORTS[rng.integers(len(PORTS))], values, loop=loop)


def add_source(world, source, buses):
    bus, pair = buses[source.port[0]], ("out", source.port[1])
    if source.loop is None:
        entity = scripted(world, source.kind, source.values)
        options = {"time_shifted": source.shift, "initial_data": {"out": 0.0}}
        world.connect(entity, bus, pair, **options if source.shift else {})
        return
    entity = guest(world, source.kind, lambda time, _: {"out": latest(source.values, time)})
    world.connect(buses[3], entity, ("Vm[pu]", "in"))
    options = {"weak": True} if source.loop == "weak" else {"time_shifted": 1}
    world.connect(entity, bus, pair, initial_data={"out": 0.0}, **options)


def run(sources, name="Grid", cache=True, lazy=True, polled_at=(), **params):
    """Bus 3's voltage by time: as it was last sent out, and as it is read at `polled_at`."""
    config = digmm.sim_config() | STOCK
    with mosaik.World(config, cache=cache, skip_greetings=True, configure_logging=False) as world:
        with world.group():
            grid = world.start(name, **params).Grid(net=forked())
            buses = {int(one.eid[4:]): one for one in grid.children if one.type == "Bus"}
            for source in sources:
                add_source(world, source, buses)
        # mosaik's cache drops values that are still needed, unless a simulator never steps.
        guest(world, "event-based", rule=None)
        sent = watch(world, buses[3], "Vm[pu]")
        polled = watch(world, buses[3], "Vm[pu]", polled_at or [0])
        world.run(until=UNTIL, print_progress=False, lazy_stepping=lazy)
    return dict(sent), dict(polled)


@functools.cache
def oracle_network():
    net = forked()
    return net, {bus: pp.create_sgen(net, bus, 0.0) for bus in (3, 5)}


def by_runpp(sources, values):
    net, rows = oracle_network()
    net.sgen.loc[list(rows.values()), ["p_mw", "q_mvar"]] = 0.0
    for source, value in zip(sources, values, strict=True):
        bus, attr = source.port
        column = "q_mvar" if attr.startswith("Q") else "p_mw"
        net.sgen.at[rows[bus], column] += -value if "load" in attr else value
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu[3]


def wanted_voltages(sources, step_size, loops):
    """The Grid solves at its own steps and with every value that is no answer to it."""
    times = set(range(0, UNTIL, step_size))
    for source in sources:
        if source.loop is None:
            times |= {time + source.shift for time in source.values}
    times, wanted = sorted(time for time in times if time < UNTIL), {}
    for before, time in zip([-1, *times], times, strict=False):
        values = []
        for source in sources:
            is_late = source.loop == "shifted" or (source.loop == "weak" and not loops)
            values.append(latest(source.values, before if is_late else time - source.shift))
        wanted[time] = by_runpp(sources, values)
    return wanted


@pytest.mark.parametrize("seed", seeds(4, 24))
def test_the_grid_gives_runpps_voltage_for_each_sources_latest_value(seed, recwarn):
    rng = np.random.default_rng(seed)
    kinds = [*KINDS, *rng.choice(KINDS, rng.integers(1, 3)).tolist()]
    sources = [generated_source(rng, kind) for kind in kinds]
    controllers = [[], ["weak"], ["shifted"], ["weak", "shifted"]][seed % 4]
    sources += [generated_controller(rng, loop) for loop in controllers]
    step_size, loops = int(rng.choice([900, HOUR])), seed % 8 in (1, 4, 6, 7)
    cache, lazy = (rng.random(2) < 0.7).tolist()
    polled_at = range(0, UNTIL, 450)

    params = {"step_size": step_size} | ({"same_time_loops": True} if loops else {})
    sent, polled = run(sources, cache=cache, lazy=lazy, polled_at=polled_at, **params)

    wanted = wanted_voltages(sources, step_size, loops)
    assert sent == pytest.approx(wanted, abs=1e-6)
    assert polled == pytest.approx({time: latest(wanted, time) for time in polled_at}, abs=1e-6)
    ours = [str(one.message) for one in recwarn if one.category is digmm.DigmmWarning]
    assert len(ours) == ("weak" in controllers and not loops)
    assert all("same_time_loops=True" in message for message in ours)


@pytest.mark.parametrize("seed", seeds(1, 4))
def test_with_time_based_sources_the_grid_gives_what_the_stock_adapter_gives(seed, monkeypatch):
    monkeypatch.setattr(pp, "NUMBA_INSTALLED", False)  # compiling takes longer than the test
    rng = np.random.default_rng(seed)
    sources = [generated_source(rng, "time-based") for _ in range(4)]
    sources[0] = sources[0]._replace(shift=1)
    steps = range(0, UNTIL, 900)
    ours, theirs = (
        run(sources, name, cache=False, polled_at=steps, step_size=900)[1]
        for name in ("Grid", "Stock")
    )
    assert ours == pytest.approx(theirs, abs=1e-6)
