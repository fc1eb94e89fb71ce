"""A history that is plainly no wind needs its kind."""

import numpy as np
import pandas as pd
import pytest
from worlds import new_world

import mosaik_digmm as digmm

TIMES = pd.date_range("2024-05-01", periods=24 * 25, freq="h")
SUN = (-np.cos(TIMES.hour.to_numpy() * np.pi / 12)).clip(0)
ROOFS = pd.DataFrame({"roofs": SUN * np.random.default_rng(0).uniform(0.3, 1, len(SUN))}, TIMES)


def test_a_scheme_refuses_it_and_believes_a_kind():
    with pytest.raises(digmm.InputError, match="No kind is given for 'roofs'"):
        digmm.Scheme({"roofs": 1}).run(0.9 * ROOFS, ROOFS)
    believing = digmm.Scheme({"roofs": 1}, kinds="wind", model="bins", screen=False)
    assert believing.run(0.9 * ROOFS, ROOFS).sites == ["roofs"]


def test_a_dwg_refuses_it_and_believes_a_kind():
    history = {"history_actual_mw": list(ROOFS.roofs), "history_forecast_mw": list(ROOFS.roofs)}
    with new_world() as world:
        mps = world.start("DWG")
        with pytest.raises(digmm.InputError, match="No kind is given for 'roofs'"):
            mps.DWG(site="roofs", rating_mw=1, **history)
        assert mps.DWG(site="roofs", rating_mw=1, kind="wind", **history).eid == "DWG-roofs"
