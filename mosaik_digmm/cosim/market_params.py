"""A study's prices and the past of its intraday update, as the scheduler takes them."""

from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_digmm.reserve.prices import PRICE_CELLS
from mosaik_digmm.reserve.rule import follows_prices
from mosaik_digmm.reserve.selling import remaining_pu
from mosaik_digmm.reserve.settlement import price_of
from mosaik_digmm.results.sales import update_study, updates_mw
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.simulators.market import UPDATE_SPREADS


def paid_prices(study: Study, with_update: bool) -> dict[str, np.ndarray]:
    """The first set's. Gaps are filled in the spreads, so those go against a day-ahead of 0."""
    table = study.price_table[..., 0]
    prices = {name: table[cell] for name, cell in PRICE_CELLS.items()}
    has_energy_prices = study.price_sets[0].prices.day_ahead is not None
    if has_energy_prices:
        prices["day_ahead"] = np.zeros(len(study.times))
        prices["imbalance_up"] = prices.pop("shortfall_up")
        prices["imbalance_down"] = -prices.pop("shortfall_down")
    if with_update:
        buying, selling = price_of("intraday", table)
        prices["intraday_fee"] = (buying + selling) / 2
        if has_energy_prices:
            prices["intraday"] = (buying - selling) / 2
    return prices


def decided_prices(study: Study, with_update: bool) -> dict[str, np.ndarray]:
    """Those that its decisions need, as `expected_prices`."""
    is_needed = follows_prices(study.rule)
    prices = {
        name: study.expected_prices[cell]
        for name, cell in PRICE_CELLS.items()
        if is_needed[cell[1]]
    }
    if study.rule.schedule != "cheapest":
        return prices
    prices["shortfall_up"], prices["shortfall_down"] = study.expected_spreads(study.steps)[..., 0]
    if with_update:
        spreads = update_study(study).expected_spreads(study.steps)[..., 0]
        prices |= dict(zip(UPDATE_SPREADS, spreads, strict=True))
    return prices


def update_histories(study: Study) -> list[dict[str, Any]]:
    """For each site's reserve and the pool's, from the second model's walk through the past."""
    second = update_study(study)
    rows = slice(second.rows.start, study.rows.start)
    if rows.start == rows.stop:
        return []
    forecast_mw, final_mw, infeed_mw, rating_mw = updates_mw(
        study, replace(second, chosen_rows=rows)
    )
    series_pu = remaining_pu(forecast_mw + 0 * final_mw, infeed_mw - final_mw, rating_mw)
    by_holder = np.moveaxis(series_pu, -1, 0)
    return [
        {"history_forecast_pu": forecast_pu, "history_remaining_pu": error_pu}
        for forecast_pu, error_pu in by_holder.tolist()
    ]
