"""What schedules and an intraday update save at real imbalance prices, and the reliability.

    digmm script benchmark_market FOLDER --market-zone Europe/Oslo

Beside its three files, the folder has prices.csv, with the columns SITE_day_ahead, SITE_imbalance,
SITE_up and SITE_down for each site. A unit may follow those names.
"""

import argparse
import warnings
from pathlib import Path

import mosaik_digmm as digmm
from mosaik_digmm.scenario.loading import read_folder

SETTLEMENTS = {
    "one price": {"day_ahead": "day_ahead", "imbalance": "imbalance"},
    "two prices": {"day_ahead": "day_ahead", "imbalance_up": "up", "imbalance_down": "down"},
}
SCHEDULES = (("forecast", None), ("median", None), ("cheapest", None), ("median", 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--market-zone", required=True)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    wind = read_folder(arguments.folder)
    table = digmm.read_series(arguments.folder / "prices.csv", power=False)
    for settlement, columns in SETTLEMENTS.items():
        sites = {
            site: {
                key: table.filter(like=f"{site}_{name}").squeeze() for key, name in columns.items()
            }
            for site in wind.sites
        }
        for schedule, lead_hours in SCHEDULES:
            summary = digmm.backtest(
                wind,
                prices=digmm.Prices(sites=sites, fill="previous"),
                rule=digmm.ReserveRule(schedule=schedule),
                gate="11:00",
                market_zone=arguments.market_zone,
                intraday_lead_hours=lead_hours,
            ).summary
            unreserved = summary["pool"]["cost"] + summary["worth"]["reserve"]["saving"]
            as_forecast = summary["baselines"]["no_reserve"]["pool"]["cost"]
            up, down = (found["ratio"] for found in summary["promise"]["pool"].values())
            print(
                f"{settlement}, {schedule}, update {lead_hours}: with no reserve, "
                f"{unreserved:,.0f} or {unreserved / as_forecast:.3f} of the forecast's. At "
                f"97.5 %, {summary['pool']['up_mw']:.0f} MW up; ratios {up:.2f} and {down:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
