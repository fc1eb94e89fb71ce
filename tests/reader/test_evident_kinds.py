"""Solar power and load with no kind are refused, and wind never is."""

import numpy as np
import pandas as pd
import pytest
from support import SHARED, needs_shared

import mosaik_digmm as digmm
from mosaik_digmm.common.kind_evidence import evident_kind
from mosaik_digmm.reader.rts import rts_system

RATINGS = {"hill": 3.0, "roofs": 3.0, "town": 3.0}
WIND_SETS = ["elia5", "ercot8", "europe11", "gefcom10", "norway2", "nrel17"]
SETS_OF_OTHER_KINDS = ["belgium2", "estonia3", "pvod4", "rts_system"]


def synthetic_power(step_minutes=60):
    wind = digmm.synthetic_wind(1, 24 * 25, rating_mw=3.0, step_minutes=step_minutes).actual_mw
    noise = np.random.default_rng(0).uniform(0.7, 1, len(wind))
    sun = -np.cos(wind.index.hour.to_numpy() * np.pi / 12)
    columns = {"roofs": 2 * sun.clip(0) * noise, "town": (2 + 0.7 * sun) * noise}
    return wind.set_axis(["hill"], axis=1).assign(**columns)


@pytest.mark.parametrize("step_minutes", [15, 60])
def test_they_are_refused_until_their_kind_is_given(step_minutes):
    power = synthetic_power(step_minutes)
    sites = pd.DataFrame({"site": list(RATINGS), "capacity_mw": 3, "kind": ["", "", "wind"]})
    with pytest.raises(digmm.InputError, match=r"for 'roofs', 'town', whose.*'roofs': 'solar'"):
        digmm.WindData(power, power, RATINGS)
    with pytest.raises(digmm.InputError, match="for 'roofs', whose"):
        digmm.read_wind(power, 0.9 * power, sites, step_minutes=step_minutes)
    believed = digmm.read_wind(power, 0.9 * power, sites, kinds={"roofs": "wind"})
    assert set(believed.select(["roofs", "town"]).kinds.values()) == {"wind"}


def test_gaps_stops_and_fill_values_neither_hide_a_kind_nor_make_one():
    power = synthetic_power()
    power.iloc[30:60], power.iloc[100:110], power.iloc[200:203] = np.nan, 0, -999
    found = [evident_kind(power[site].to_numpy(), 60) for site in power]
    assert found == [None, "solar", "load"]
    assert evident_kind(power.roofs.where(power.roofs > 0).to_numpy(), 60) == "solar"
    assert evident_kind((power.town - 1.8 * power.roofs).to_numpy(), 60) == "load"
    assert [evident_kind(np.full(1000, mw), 60) for mw in (0, 2, np.nan)] == [None] * 3


def test_one_kind_serves_all_sites():
    power, solar = synthetic_power(), dict.fromkeys(RATINGS, "solar")
    assert digmm.Scheme(RATINGS, kinds="solar").kinds == solar
    assert digmm.WindData(power, power, RATINGS, kinds="solar").kinds == solar
    assert digmm.read_wind(power, 0.9 * power, RATINGS, kinds="PV").kinds == solar
    with pytest.raises(digmm.InputError, match="'sollar'"):
        digmm.Scheme(RATINGS, kinds="sollar")
    with pytest.raises(digmm.InputError, match="Give kinds by site"):
        digmm.Scheme(RATINGS, kinds=["solar"] * 3)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", WIND_SETS + SETS_OF_OTHER_KINDS)
def test_any_40_days_of_the_public_sets_show_their_kind(name):
    if name == "rts_system":
        wind = rts_system()
    else:  # one set has no forecast, and only the power matters
        power = digmm.read_series(SHARED / "data" / name / "actual.csv", power=False)
        sites = pd.read_csv(SHARED / "data" / name / "sites.csv", index_col="site")
        wind = digmm.WindData(power, power, sites.capacity_mw, kinds=sites.get("kind"))
    for site, kind in wind.kinds.items():
        power_mw = wind.actual_mw[site].to_numpy()
        windows = [power_mw[at : at + 960] for at in range(0, len(power_mw) - 959, 120)]
        measured = [one for one in windows if np.isfinite(one).mean() > 0.7]
        found = {evident_kind(one, 60) or "wind" for one in [power_mw, *measured]}
        assert found == {kind}, site
