"""Stamps with no zone cannot be placed on a market's clocks, on any way in."""

import pytest
from support import write_wind
from worlds import new_world

import mosaik_digmm as digmm

WIND = digmm.synthetic_wind(1, 24 * 8)
MARKET = {"gate": "11:00", "market_zone": "Europe/Oslo"}
SCENARIO = """
[data]
folder = "wind"
[scheme]
gate = "11:00"
market_zone = "Europe/Oslo"
history_hours = 48
"""


def start_source(scenario):
    files = {
        name: str(scenario.with_name("wind") / f"{name}.csv")
        for name in ("actual", "forecast", "sites")
    }
    with new_world() as world:
        world.start("Wind", **files, **MARKET)


WAYS_IN = {
    "backtest": lambda _: digmm.backtest(WIND, history_hours=48, **MARKET),
    "run": digmm.run_scenario,
    "bid": lambda scenario: digmm.bid(scenario, day="2024-01-07", out=scenario.with_name("bids")),
    "source": start_source,
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_they_are_refused(way, tmp_path):
    write_wind(tmp_path / "wind", WIND)
    (tmp_path / "market.toml").write_text(SCENARIO)
    with pytest.raises(digmm.InputError, match="Give their timezone"):
        WAYS_IN[way](tmp_path / "market.toml")


def test_a_bundled_series_takes_a_timezone(tmp_path):
    path = tmp_path / "market.toml"
    path.write_text(SCENARIO.replace('folder = "wind"', 'source = "synthetic"\ntimezone = "UTC"'))
    times = digmm.run_scenario(path, {"run.hours": 24, "data.site_count": 1}).pool.time
    assert times.dt.tz_convert("Europe/Oslo").iloc[0].hour == 0
