import numpy as np
import pandas as pd
import pytest
from support import write_wind

import mosaik_digmm as digmm


def test_the_cheapest_bid_rests_on_past_prices_that_the_file_has_dropped(tmp_path):
    wind = digmm.synthetic_wind(2, 480)
    write_wind(tmp_path, wind)
    scenario = tmp_path / "daily.toml"
    scenario.write_text(
        '[data]\nfolder = "."\n[scheme]\ngate = "11:00"\nhistory_hours = 200\n'
        '[reserve]\nreliability = "cheapest"\n[prices]\ncapacity = 10\nshortfall = "prices.csv"\n'
    )
    prices = pd.Series(np.linspace(50, 500, 480), wind.actual_mw.index, name="shortfall")
    for day, hours_kept in zip(prices.index[::24][-3:-1], (480, 48), strict=True):
        known = prices[: day - pd.Timedelta(hours=14)]
        known.tail(hours_kept).to_csv(tmp_path / "prices.csv", index_label="time")
        bids = digmm.bid(scenario, day=f"{day:%F}", out=tmp_path / "bids")
        assert bids.summary["promised"]["up"] == pytest.approx(1 - 10 / known.mean())
