"""Measured power, given as an input that is issued after its delivery, on every way in."""

import mosaik
import numpy as np
import pandas as pd
import pytest
from support import command, write_wind
from worlds import record

import mosaik_digmm as digmm

WIND = digmm.synthetic_wind(3, 24 * 7)
SCHEME = {"gate": "11:00", "history_hours": 72}
NAMES = ["forecast2", "speed"]
pytestmark = pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")


def late(power_mw):
    return power_mw.assign(issue_time=power_mw.index + pd.Timedelta(hours=2))


def by_files(folder, name):
    files = [folder / f"{kind}.csv" for kind in ("actual", "forecast", "sites")]
    wind = digmm.read_wind(*files, inputs={name: folder / "late.csv"})
    return digmm.backtest(wind, **SCHEME).reserves.up_mw


def by_import(folder, name):
    assert not command("import", "--input", f"{name}={folder / 'late.csv'}", "--out", folder / "in")
    (folder / "in" / f"{name}.csv").replace(folder / "late.csv")
    return by_files(folder, name)


def by_frames(folder, name):
    table = pd.read_csv(folder / "late.csv", parse_dates=["time", "issue_time"])
    inputs = {name: table.set_index(["issue_time", "time"])}
    wind = digmm.read_wind(WIND.actual_mw, WIND.forecast_mw, dict(WIND.rating_mw), inputs=inputs)
    return digmm.backtest(wind, **SCHEME).reserves.up_mw


def by_scheme(folder, name):
    inputs = {name: digmm.read_series(folder / "late.csv", power=False)}
    scheme = digmm.Scheme(WIND.rating_mw, inputs=[name], **SCHEME)
    return scheme.run(WIND.forecast_mw, WIND.actual_mw, inputs=inputs).errors.knots_mw


def by_source(folder, name):
    files = {kind: str(folder / f"{kind}.csv") for kind in ("actual", "forecast", "sites")}
    with mosaik.World(digmm.sim_config(), time_resolution=3600, skip_greetings=True) as world:
        source = world.start("Wind", **files, inputs={name: str(folder / "late.csv")}, gate="11:00")
        found = record(world, [([source.Site(site=WIND.sites[0])], "inputs")], 30)
    return [str(step) for step in found["inputs"]]


def scenario(folder, name):
    (path := folder / "s.toml").write_text(
        f'[data]\nfolder = "."\ninputs = {{ {name} = "late.csv" }}\n'
        '[scheme]\ngate = "11:00"\nhistory_hours = 72\n'
    )
    return path


def by_participants(folder, name):
    settings = {"processes": "participants", "run.hours": 24, "owners": "one"}
    return digmm.run_scenario(scenario(folder, name), settings).reserves.up_mw


def by_bids(folder, name):
    day = WIND.actual_mw.index[-1].date()
    return digmm.bid(scenario(folder, name), out=folder / "bids", day=day).reserves.up_mw


@pytest.mark.usefixtures("blank_plots")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "way",
    [
        by_import,
        by_scheme,
        by_source,
        *(
            pytest.param(way, marks=pytest.mark.slow)
            for way in (by_files, by_frames, by_bids, by_participants)
        ),
    ],
)
def test_an_input_is_not_used_before_it_is_issued(way, name, tmp_path):
    found = []
    for number, power_mw in enumerate((WIND.actual_mw, WIND.actual_mw.shift(17).bfill())):
        folder = write_wind(tmp_path / str(number), WIND)
        late(power_mw).to_csv(folder / "late.csv")
        found.append(way(folder, name))
    assert len(found[0])
    np.testing.assert_array_equal(*found)
