"""A day's prices: which ones it was bid under, and their newest values."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm.common.time_series import TimeSeries
from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.price_sets import PriceSet
from mosaik_digmm.reserve.prices import (
    ENERGY_PRICES,
    PRICE_CELLS,
    Price,
    Prices,
    of_site,
    trading_prices,
    undirected,
)
from mosaik_digmm.reserve.settlement import COST_KINDS
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.studies.bids.record import is_cut_short

_FILL = "fill"  # a number that fills the gaps of a spread, and so cannot stand in a price's place


class PriceTerms(NamedTuple):
    """A set's `sites`, and the `names` of its prices, of which some are the sites' `own`.

    Their columns and constants begin with the `prefix`.
    """

    sites: list[str]
    names: list[str]
    own: list[str]
    prefix: str = ""

    @property
    def columns(self) -> list[str]:
        return [self.prefix + name for name in self.names]

    def table(self, known: pd.DataFrame) -> np.ndarray:
        """(kind, direction, step), and all NaN while any price is missing."""
        series: dict[str, Any] = {name: known[self.prefix + name] for name in self.names}
        fill = series.pop(_FILL).max() if _FILL in series else np.nan
        is_missing = pd.DataFrame(series).isna()
        if is_missing.all().any() or (is_missing.any(axis=None) and np.isnan(fill)):
            return np.full((len(COST_KINDS), 2, len(known)), np.nan)
        prices = Prices(**series, fill=None if np.isnan(fill) else fill)
        return np.vstack([prices.table(known.index), trading_prices(prices, known.index)[None]])


def _price(prices: Prices, name: str) -> Price | None:
    """One without a direction serves for both."""
    own = getattr(prices, name)
    return getattr(prices, undirected(name)) if own is None else own


def _names(prices: Prices, has_update: bool = False) -> list[str]:
    names = list(PRICE_CELLS)
    if prices.day_ahead is not None:
        names = [name for name in names if not name.startswith("shortfall")]
        names += ["day_ahead", "imbalance_up", "imbalance_down", _FILL]
    if has_update:
        names += ["intraday_fee"] if prices.intraday is None else ["intraday_fee", "intraday"]
    return names


def _constants(prices: Prices, names: list[str], prefix: str = "") -> dict[str, float]:
    found: dict[str, Any] = {name: _price(prices, name) for name in names if name != _FILL}
    return {
        prefix + name: float(one) for name, one in found.items() if isinstance(one, float | int)
    }


def describe_prices(study: Study) -> dict[str, Any]:
    """For the day's summary."""

    def terms(one: PriceSet) -> PriceTerms:
        names = _names(one.prices, study.intraday_lead_hours is not None)
        own = [name for name in names if _price(one.prices, name) is not _price(study.prices, name)]
        prefix = f"{min(one.sites)}." if len(study.price_sets) > 1 else ""
        return PriceTerms(one.sites, names, own, prefix)

    sets = [terms(one) for one in study.price_sets]
    constants: dict[str, float] = {}
    for described, one in zip(sets, study.price_sets, strict=True):
        constants |= _constants(one.prices, described.names, described.prefix)
    return {"prices": constants, "price_sets": [one._asdict() for one in sets]}


def newest_prices(
    kept: pd.DataFrame,
    sets: list[PriceTerms],
    constants: dict[str, float] | None,
    prices: Prices,
    name_today: Callable[[str], str],
) -> pd.DataFrame:
    """A series corrects the steps that it has. A constant holds only for the days bid under it."""
    if constants is None:  # a day of an earlier release has no note of them
        constants = _constants(prices, _names(prices))
    newest = kept.fillna(constants)
    is_number = not isinstance(prices.fill, str | None)
    for one in sets:
        for name, column in zip(one.names, one.columns, strict=True):
            given = (_price(source, name) for source in _sources(one, name, prices, name_today))
            price = next((price for price in given if price is not None), None)
            if name == _FILL and is_number:
                newest[column] = price
            elif isinstance(price, pd.Series):
                fill = None if is_number and name in ENERGY_PRICES else prices.fill
                newest[column] = _with_series(newest[column], price.dropna(), fill)
    return newest


def _sources(
    one: PriceTerms, name: str, prices: Prices, name_today: Callable[[str], str]
) -> Iterator[Prices]:
    """Where today's scenario may have that price. The general one never replaces a site's own."""
    if name not in one.own:
        yield prices
    for site in map(name_today, one.sites):
        if site in prices.sites:
            yield of_site(prices, site)


def _with_series(kept: pd.Series, price: pd.Series, fill: str | float | None) -> np.ndarray:
    """What is filled in beyond the series' ends never replaces a known price."""
    known, times = kept.to_numpy(float), pd.DatetimeIndex(kept.index)
    if price.empty:
        return known
    series, step = TimeSeries(price.to_frame(), "The price"), times[1] - times[0]

    def laid(steps: pd.DatetimeIndex) -> np.ndarray:
        for with_fill in (fill, np.nan):
            with contextlib.suppress(InputError):  # prices may be published later
                return series.on_steps(steps, step, with_fill).values[:, 0]
        return np.full(len(steps), np.nan)

    is_within = (times >= series.times[0]) & (times < series.times[-1] + series.spacing)
    given = np.full(len(times), np.nan)
    if is_within.any():
        given[is_within] = laid(times[is_within])
    if series.times[0] >= times[0]:
        given[is_cut_short(known, given)] = np.nan
    known = np.where(np.isnan(given), known, given)
    if fill is not None and np.isnan(known).any():
        known = np.where(np.isnan(known), laid(times), known)
    return known
