import contextlib
import subprocess
import sys
import types
from concurrent import futures

import distributed
import pandas as pd
import psutil
import pytest
from support import command, start, wait_for, write_scenario, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.cosim.participants import free_ports
from mosaik_digmm.studies.sweep import sweeping, workers

WIND = digmm.synthetic_wind(3, 271)


def cost_of(**settings):
    return digmm.backtest(WIND, history_hours=200, **settings).summary["stand_alone"]["cost"]


def test_one_row_per_case_and_a_failed_case_loses_nothing(tmp_path):
    path = write_scenario(tmp_path, '[sweep]\nscheme.model = ["private", "bins"]')
    said = command(
        "sweep",
        path,
        "--vary",
        "graph=ring,star",
        "--vary",
        "prices.capacity=20",
        "--out",
        tmp_path,
    )
    assert "1 of 4 cases failed" in said
    table = pd.read_csv(tmp_path / "sweep.csv").set_index(["scheme.model", "scheme.graph"])
    assert "Add an edge" in table.error["private", "star"]
    assert table.cost["bins", "star"] == pytest.approx(
        cost_of(model="bins", prices=digmm.Prices(20))
    )
    assert table.cost.count() == 3
    assert "--overwrite" in command("sweep", path, "--vary", "lead=1", "--out", tmp_path)


@pytest.mark.slow
def test_a_killed_sweep_leaves_no_workers_and_resumes(tmp_path):
    leads = "lead=" + ",".join(map(str, range(1, 9)))
    arguments = (
        "sweep",
        write_scenario(tmp_path, hours=800),
        "--vary",
        leads,
        "--workers",
        1,
        "--out",
        tmp_path,
    )
    with start(*arguments) as process:
        wait_for(lambda: len(list(tmp_path.glob("cases/[0-9a-f]*.json"))) >= 2, process)
        children = psutil.Process(process.pid).children()
        process.kill()
        process.communicate(timeout=60)  # returns when the workers have closed the pipe, too
    assert children
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cases/[0-9a-f]*.json")}
    assert len(done) < 8

    with start(*arguments) as process:  # this time a worker dies, and its cases run again
        wait_for(lambda: len(list(tmp_path.glob("cases/[0-9a-f]*.json"))) > len(done), process)
        next(
            c
            for c in psutil.Process(process.pid).children()
            if "spawn_main" in " ".join(c.cmdline())
        ).kill()
        said = process.communicate()[0]
    assert process.returncode == 0, said
    assert {path: path.stat().st_mtime_ns for path in done} == done
    assert pd.read_csv(tmp_path / "sweep.csv").cost.count() == 8


@pytest.mark.slow
def test_a_dask_cluster_needs_none_of_the_clients_files(tmp_path):
    port, client = free_ports(1)[0], write_wind(tmp_path / "client", WIND)
    (elsewhere := tmp_path / "cluster").mkdir()
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    dask, address = [sys.executable, "-m", "dask"], f"tcp://127.0.0.1:{port}"
    commands = [[*dask, "scheduler", "--port", str(port), *local]]
    commands += [[*dask, "worker", address, "--nthreads", "1", "--no-nanny", *local]] * 2
    grid = '[grid]\nnetwork = "create_cigre_network_mv"\nbuses = [5, 9, 14]\ndraws = 5'

    def hide_the_files(stage, done, total):
        if stage == "Cases" and client.exists():
            client.rename(tmp_path / "gone")

    with contextlib.ExitStack() as stack:
        for line in commands:
            process = stack.enter_context(
                psutil.Popen(line, cwd=elsewhere, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            wait_for(process.net_connections, process)
        path = write_scenario(client, grid)
        table = digmm.sweep(
            path,
            {"lead": [24], "model": ["refined", "bins"]},
            {"folder": "."},
            scheduler=address,
            progress=hide_the_files,
        )
    assert table.error.tolist() == ["", ""]
    assert table.cost.tolist() == pytest.approx([cost_of(), cost_of(model="bins")])
    assert table.expected_hours_beyond_limits.gt(0).all()


def test_cases_with_other_leads_cover_the_same_hours(tmp_path):
    table = digmm.sweep(write_scenario(tmp_path), {"lead": [1, 24]}, workers=1)
    rows = digmm.backtest(WIND, history_hours=200, lead_hours=1).reserves[-3 * 48 :]
    assert table.up_mw[0] == pytest.approx(rows.up_mw.sum() / 48)
    assert table.cost[1] == pytest.approx(cost_of())


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
@pytest.mark.parametrize("key", ["data.inputs.hint", "data.sites"])
def test_cases_that_differ_only_in_an_input_or_in_their_owners_keep_their_own(
    tmp_path, monkeypatch, key
):
    write_wind(tmp_path, WIND)
    files = ["first.csv", "second.csv"]
    if key == "data.sites":
        sites = WIND.rating_mw.to_frame("capacity_mw")
        tables = sites.assign(owner="one"), sites.assign(owner=["a", "b", "c"])
    else:
        tables = WIND.forecast_mw[::-1].set_axis(WIND.forecast_mw.index), WIND.actual_mw
    for name, table in zip(files, tables, strict=True):
        table.to_csv(tmp_path / name)
    path = tmp_path / "scenario.toml"
    path.write_text(
        '[data]\nactual = "actual.csv"\nforecast = "forecast.csv"\nsites = "sites.csv"\n'
        "[scheme]\nhistory_hours = 200\n"
    )
    monkeypatch.setattr(
        sweeping, "on_cores", lambda run, cases, _: ((n, run(one)) for n, one in cases.items())
    )
    one_by_one = [digmm.sweep(path, {key: [name]})["pool_cost"][0] for name in files]
    assert one_by_one[0] != pytest.approx(one_by_one[1])
    assert digmm.sweep(path, {key: files})["pool_cost"].tolist() == pytest.approx(one_by_one)


def test_a_script_without_a_main_guard_is_told_so(tmp_path, monkeypatch):
    (script := tmp_path / "script.py").write_text("raise SystemExit")  # as a worker imports it
    main = types.ModuleType("__main__")
    main.__file__ = str(script)
    monkeypatch.setitem(sys.modules, "__main__", main)
    with pytest.raises(digmm.RunError, match="__main__"):
        digmm.sweep(write_scenario(tmp_path), {"lead": [1, 2]}, workers=1)


def test_windows_gets_no_more_processes_than_it_allows(monkeypatch):
    def windows_pool(count, *_):
        if count > 61:
            raise ValueError("max_workers must be <= 61")
        return futures.ThreadPoolExecutor(1)

    monkeypatch.setattr(workers, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(futures, "ProcessPoolExecutor", windows_pool)
    cases = {number: {"cost": number} for number in range(100)}
    assert dict(workers.on_cores(dict, cases, 64)) == cases


@pytest.fixture
def cluster(monkeypatch):
    """One worker with one thread, in this process."""
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 2)
    monkeypatch.setattr(workers, "_CASES_PER_THREAD", 1)
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster


def lose_the_worker(cluster, monkeypatch):
    cluster.sync(cluster.workers[0].close)
    wait_for(lambda: not cluster.scheduler.workers)
    monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 0)


@pytest.mark.parametrize("kept", [True, False])
def test_a_sweep_that_loses_all_workers_stops_and_keeps_its_work(
    cluster, tmp_path, monkeypatch, kept
):
    def after_one_case(stage, done, total):
        if (stage, done) == ("Cases", 1):
            lose_the_worker(cluster, monkeypatch)

    monkeypatch.setattr(sweeping, "run_case", lambda study: {"cost": 7})
    arguments = write_scenario(tmp_path), {"lead": [1, 2]}
    options = {"scheduler": cluster.scheduler_address, "progress": after_one_case}
    if kept:
        with pytest.raises(digmm.RunError, match=r"no workers.* 1 of 2 cases are finished"):
            digmm.sweep(*arguments, out=tmp_path, **options)
        assert len(list(tmp_path.glob("cases/[0-9a-f]*.json"))) == 1
        table = pd.read_csv(tmp_path / "sweep.csv")
    else:
        table = digmm.sweep(*arguments, **options)
    assert table.cost[0] == 7
    assert "no workers" in table.error[1]


def test_a_row_that_is_lost_with_the_last_worker_is_not_waited_for(cluster, monkeypatch):
    def too_late(future):
        lose_the_worker(cluster, monkeypatch)
        return fetch(future)

    fetch = workers._fetch
    monkeypatch.setattr(workers, "_fetch", too_late)
    monkeypatch.setattr(workers, "_FETCH_SECONDS", 0.05)
    with pytest.raises(digmm.RunError, match="no workers"):
        list(workers.on_cluster(dict, {0: {}}, cluster.scheduler_address))


def test_a_lost_scheduler_is_one_error(cluster):
    rows = workers.on_cluster(dict, {0: {}, 1: {}}, cluster.scheduler_address)
    next(rows)
    cluster.close()
    with pytest.raises(digmm.RunError, match="has stopped"):
        next(rows)


def test_the_scheduler_holds_few_cases_and_a_failed_one_is_a_row(cluster):
    def run(case):
        raise TimeoutError(case)

    rows = {}
    for number, row in workers.on_cluster(run, dict(enumerate("abc")), cluster.scheduler_address):
        wait_for(lambda: len(cluster.scheduler.tasks) == 1, seconds=15)
        rows[number] = row["error"]
    assert rows == {n: f"TimeoutError: {case}" for n, case in enumerate("abc")}


def test_tls_without_certificates_is_a_clear_error(cluster):
    with pytest.raises(digmm.RunError, match="TLS"):
        next(workers.on_cluster(dict, {0: {}}, cluster.scheduler_address.replace("tcp", "tls")))


def test_behind_a_gate_a_case_has_the_hours_of_its_own_backtest(tmp_path):
    path = write_scenario(tmp_path, scheme='gate = "11:00"\nmodel = "bins"')
    table = digmm.sweep(path, {"reliability": [0.9, 0.975]}, workers=1)
    alone = digmm.run_scenario(path).summary["stand_alone"]["cost"]
    assert table["cost"][1] == pytest.approx(alone)
