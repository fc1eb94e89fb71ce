import pandas as pd
from support import write_wind

import mosaik_digmm as digmm
from mosaik_digmm.report.wording import number


def test_the_cost_of_earlier_days_is_shown_while_the_newest_lacks_prices(tmp_path):
    wind = digmm.synthetic_wind(2, 480)
    write_wind(tmp_path, wind)
    scenario = tmp_path / "daily.toml"
    scenario.write_text(
        '[data]\nfolder = "."\n[scheme]\ngate = "11:00"\nhistory_hours = 200\n'
        '[prices]\nshortfall = "prices.csv"\n'
    )
    prices = pd.Series(400.0, wind.actual_mw.index, name="shortfall")
    days = prices.index.normalize().unique()[-4:-1]
    for day in days:
        known = prices[: day - pd.Timedelta(hours=14)]
        known.to_csv(tmp_path / "prices.csv", index_label="time")
        bids = digmm.bid(scenario, day=f"{day:%F}", out=tmp_path / "bids")
    page = (bids.folder / "report.html").read_text(encoding="utf-8")
    bill = pd.read_csv(tmp_path / "bids" / "settled" / f"{days[0]:%F}.csv")
    assert bill.cost.notna().all()
    assert all(f"<td>{number(cost)}</td></tr>" in page for cost in bill.cost)
    assert f"The cost leaves out {days[1]:%F}, for" in page
