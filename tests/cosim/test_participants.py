import os
import signal

import mosaik
import numpy as np
import pandas as pd
import psutil
import pytest
from support import command, predict, start, wait_for, write_scenario, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.cosim.participants import free_ports, load_participant
from mosaik_digmm.cosim.supervision import _has_ended, before_termination
from mosaik_digmm.simulators import process_config


@pytest.mark.slow
def test_one_process_for_each_owner_gives_the_in_process_results(tmp_path):
    faults = 'faults.outages = [{ start_hour = 5, hours = 6, sites = ["synthetic02"] }]'
    owners = 'owners = { synthetic01 = "x", synthetic02 = "y", synthetic04 = "x" }'
    path = write_scenario(tmp_path, sites=5, hours=12, scheme=f"{faults}\n{owners}")
    one, apart = (digmm.run_scenario(path, {"processes": how}) for how in ("one", "participants"))
    for table in ("reserves", "pool"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(apart, table), rtol=0, atol=1e-9)
    assert apart.reserves.degraded.sum() == 5 * 6
    assert one.summary["traffic"]["bytes"] == apart.summary["traffic"]["bytes"]


@pytest.mark.slow
def test_a_killed_participant_is_named_nothing_is_left_and_the_run_resumes(tmp_path):
    path = write_scenario(
        tmp_path,
        hours=100,
        scheme='model = "private"',
        run='processes = "participants"\ncheckpoint_hours = 20',
    )
    with start("run", path, "--out", out := tmp_path / "out") as run:
        wait_for(lambda: list(out.glob("checkpoint/part-*")), run)
        children = psutil.Process(run.pid).children()
        next(child for child in children if "participant1" in " ".join(child.cmdline())).kill()
        said = run.communicate(timeout=120)[0]
    assert run.returncode == 1
    assert "synthetic02" in said.splitlines()[-1]
    assert "Traceback" not in said
    assert "exit status" not in said
    assert len(children) == 3
    assert not any(child.is_running() for child in children)
    assert command("run", path, "--out", out, "--resume") is None
    expected = digmm.run_scenario(path, {"processes": "one"}).reserves.up_mw
    np.testing.assert_allclose(pd.read_csv(out / "reserves.csv").up_mw, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["SIGTERM", pytest.param("SIGKILL", marks=pytest.mark.slow)])
def test_a_run_that_is_ended_leaves_no_process_and_no_series(name, tmp_path):
    run_table = 'processes = "participants"\ncheckpoint_hours = 5'
    path = write_scenario(tmp_path, sites=2, hours=2000, run=run_table)
    (temporary := tmp_path / "tmp").mkdir()
    with start(
        "run", path, "--out", tmp_path / "out", env=os.environ | {"TMPDIR": str(temporary)}
    ) as run:
        if name == "SIGKILL":
            wait_for(lambda: list(tmp_path.glob("out/checkpoint/part-*")), run)
        children = wait_for(psutil.Process(run.pid).children, run)  # else as the first one starts
        run.send_signal(getattr(signal, name))
        said = run.communicate(timeout=120)[0]
    assert run.returncode == -getattr(signal, name)
    assert "Traceback" not in said
    wait_for(lambda: all(map(_has_ended, children)))
    assert not list(temporary.iterdir())


def test_signals_are_given_back_and_an_ignored_one_stays_ignored():
    before = signal.getsignal(signal.SIGTERM), signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with before_termination():
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        assert signal.getsignal(signal.SIGTERM) == before[0]
    finally:
        signal.signal(signal.SIGHUP, before[1])


@pytest.mark.slow
def test_owners_with_their_own_files_and_keys_join_a_users_world(tmp_path, capsys):
    wind, groups = digmm.synthetic_wind(3, 110), [["synthetic01", "synthetic03"], ["synthetic02"]]
    ports, peers = free_ports(4), {}
    for number, sites in enumerate(groups):
        assert (
            command("keys", write_wind(tmp_path / f"{number}", wind.select(sites)) / "own.key")
            is None
        )
        key_line = capsys.readouterr().out.splitlines()[-1]
        peers |= {
            s: f'[[peers]]\nsite = "{s}"\naddress = "{ports[number]}"\n{key_line}\n' for s in sites
        }
    text = 'secret_key = "own.key"\nreveal_data = true\n[data]\nfolder = "."\n'
    text += '[scheme]\nmodel = "paper"\n'
    text += 'consensus = "chebyshev"\nhistory_hours = 100\nlead_hours = 1\n'
    servers = []
    try:
        for number in range(2):
            (path := tmp_path / f"{number}" / "own.toml").write_text(
                text + "".join(map(peers.get, wind.sites))
            )
            servers.append(start("participant", path, ports[2 + number], "--remote"))
        for server, port in zip(servers, ports[2:], strict=True):
            sockets = psutil.Process(server.pid).net_connections
            wait_for(lambda: any(s.laddr.port == port for s in sockets()), server)  # noqa: B023
            assert {s.laddr.ip for s in sockets()} == {"127.0.0.1"}
        config = digmm.sim_config() | {
            f"P{n}": {"connect": f"127.0.0.1:{ports[2 + n]}"} for n in range(2)
        }
        with mosaik.World(config, time_resolution=3600, skip_greetings=True) as world:
            recorder = (recording := world.start("Recorder")).Recorder()
            for number, sites in enumerate(groups):
                owner = world.start(f"P{number}")
                for site in sites[::-1]:
                    world.connect(owner.DWG(site=site), recorder, "distribution")
            world.run(until=10, print_progress=False)
            last = digmm.ErrorDistribution.from_dict(
                [r["distribution"] for r in recording.records()[-3:]]
            )
        assert [server.wait(60) for server in servers] == [0, 0]
    finally:
        for server in servers:
            server.kill()
            server.communicate()
    expected = predict(wind, model="paper", consensus="chebyshev", history_hours=100, lead_hours=1)
    np.testing.assert_allclose(
        last.knots_mw, expected.errors.knots_mw[-1, [0, 2, 1]], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize(
    ("peers", "message"),
    [
        ('[{ site = "x", address = "1" }]', "No peer is site 'synthetic01'"),
        (
            '[{ site = "synthetic01", address = "1" }, { site = "x", address = "1" }]',
            "exactly the sites",
        ),
        ('[{ site = "synthetic01", address = "port" }]', "is no address"),
        ('[{ site = "synthetic01" }]', "'peers.address' is missing"),
    ],
)
def test_a_mistake_in_a_participants_file_is_explained(peers, message, tmp_path):
    write_wind(tmp_path, digmm.synthetic_wind(1, 50))
    (tmp_path / "own.toml").write_text(f'peers = {peers}\n[data]\nfolder = "."')
    assert message in command("participant", tmp_path / "own.toml", free_ports(1)[0])


def owners_files(folder, wind, groups, top="", scheme=""):
    """Each group of sites gets a folder with its own data and file."""
    ports = free_ports(len(groups))
    address = {site: port for sites, port in zip(groups, ports, strict=True) for site in sites}
    peers = "".join(f'[[peers]]\nsite = "{s}"\naddress = "{address[s]}"\n' for s in wind.sites)
    text = f'{top}\n[data]\nfolder = "."\n[scheme]\nhistory_hours = 60\nlead_hours = 1\n{scheme}\n'
    paths = [
        write_wind(folder / f"owner{n}", wind.select(sites)) / "own.toml"
        for n, sites in enumerate(groups)
    ]
    for path in paths:
        path.write_text(text + peers)
    return paths


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A safe sum needs")
@pytest.mark.parametrize(("owners", "model"), [("xyzx", "refined"), ("xyxx", "private")])
def test_each_process_is_one_owner_whatever_its_file_says(owners, model, tmp_path):
    wind = digmm.synthetic_wind(4, 100, seed=3)
    by_site = dict(zip(wind.sites, owners, strict=True))
    groups = [[site for site in wind.sites if by_site[site] == one] for one in sorted(set(owners))]
    said = 'owners = "one"' if model == "refined" else 'model = "private"'
    config = digmm.sim_config()
    for n, path in enumerate(owners_files(tmp_path, wind, groups, scheme=said)):
        config[f"P{n}"] = process_config("mosaik_digmm", "participant", str(path))
    with mosaik.World(config, time_resolution=3600, skip_greetings=True) as world:
        recorder = (recording := world.start("Recorder")).Recorder()
        for n, sites in enumerate(groups):
            owner = world.start(f"P{n}")
            for entity in [owner.DWG(site=site) for site in sites] + [owner.Pool()] * (n == 0):
                world.connect(entity, recorder, "distribution")
        world.run(until=40, print_progress=False)
        last = {row["source"].partition(".")[2]: row["distribution"] for row in recording.records()}
    expected = predict(wind, owners=by_site, history_hours=60, lead_hours=1).at(-1)
    found = digmm.ErrorDistribution.from_dict([last[f"DWG-{site}"] for site in wind.sites])
    np.testing.assert_allclose(found.knots_mw, expected.errors.knots_mw, rtol=0, atol=1e-9)
    assert (last["Pool-0"] is None) == (len(groups) == 2)


@pytest.fixture
def participant(tmp_path):
    """Opens the first of two owners' files in this process."""
    opened, wind = [], digmm.synthetic_wind(2, 70)

    def load(top="", scheme=""):
        path = owners_files(tmp_path, wind, [[site] for site in wind.sites], top, scheme)[0]
        opened.append(load_participant(path))
        return opened[-1]

    yield load
    for simulator in opened:
        simulator.finalize()


def test_the_papers_model_needs_each_owners_consent(participant):
    with pytest.raises(digmm.InputError, match=r"own\.toml: .* reveal_data = true"):
        participant(scheme='model = "paper"')
    assert participant("reveal_data = true", 'model = "paper"').meta


@pytest.mark.parametrize(
    "attr", ["P_actual[MW]", "P_gen[MW]", "P_available[MW]", "P_curtailed[MW]"]
)
def test_the_world_gets_measured_power_only_if_it_is_listed(participant, attr):
    usual = participant()
    assert attr not in usual.init("P", 3600)["models"]["DWG"]["attrs"]
    with pytest.raises(digmm.InputError, match="add it to outputs"):
        usual.get_data({"DWG-synthetic01": ["ready", attr]})
    models = participant(f'outputs = ["{attr}"]').init("P", 3600)["models"]
    assert (models["DWG"]["attrs"], models["Pool"]["attrs"]) == (["P_limit[MW]", attr], [])


def test_a_misspelt_output_is_refused(participant):
    with pytest.raises(digmm.InputError, match=r"Did you mean 'P_gen\[MW\]'"):
        participant('outputs = ["P_gen"]')


@pytest.mark.filterwarnings("ignore:A safe sum needs")
def test_the_world_names_only_states_in_the_owners_folder(participant, tmp_path):
    simulator, own = participant(), tmp_path / "owner0"
    (own / "link").symlink_to(tmp_path)
    for outside in (str(tmp_path / "x"), "../x", "link/x", "a/../../x"):
        for params in ({"checkpoint": outside}, {"state": f"{outside}.digmm"}):
            with pytest.raises(digmm.InputError, match="within the owner's folder"):
                simulator.init("P", 3600, **params)
    simulator.init("P", 3600, checkpoint="kept/run", checkpoint_hours=1)
    simulator.create(1, "DWG", site="synthetic01")
    simulator.setup_done()
    simulator.step(0, {}, 5)
    for name in ("../x.digmm", "actual.csv", "own.toml"):
        with pytest.raises(digmm.InputError, match="within the owner's folder"):
            simulator.save(name)
    assert [path.relative_to(own).as_posix() for path in own.glob("kept/*")] == [
        "kept/run-61.digmm"
    ]
    assert not list(tmp_path.glob("*.digmm"))
