"""The reserve that a study's rule buys for a model's predictions, and its settlement."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.providers.provision import Provision
from mosaik_digmm.reserve import scores
from mosaik_digmm.reserve.blocks import block_reserve_mw, exceedance_probability, mixes_steps
from mosaik_digmm.reserve.ledger import ALONE, POOL, Ledger
from mosaik_digmm.reserve.pool import (
    blocks_with_pool,
    pool_as_held,
    pool_error,
    pool_total,
    required_with_pool,
    split_pool,
)
from mosaik_digmm.reserve.price_sets import set_of_sites
from mosaik_digmm.reserve.reliability import could_be_exceeded
from mosaik_digmm.reserve.rule import (
    Terms,
    block_opens,
    follows_prices,
    largest_need_mw,
    nominal_reliability,
    required_reserve,
    to_products,
)
from mosaik_digmm.reserve.settlement import Settlement, settled_infeed_mw
from mosaik_digmm.results.outcomes import measured_infeed_mw
from mosaik_digmm.results.sales import Sales
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

_PART_CELLS = 20_000


def covering_mw(held: Settlement) -> np.ndarray:
    """Where a provider fails its call, the reserve is only as large as what was activated."""
    if held.supply is None:
        return held.reserve_mw
    has_failed = held.supply.delivered_mw < held.supply.called_mw
    return np.where(has_failed, held.activated_mw, held.reserve_mw)


@dataclass(frozen=True)
class Holding(Settlement):
    """A settlement with what else happened (step, holder).

    Forecast, schedules and actual are infeed, so a load's are negative. `gross_mw` is the forecast
    with every site counted positive. `is_whole` marks where `error_mw` lacks no site.
    """

    forecast_mw: np.ndarray
    sold_mw: np.ndarray
    final_mw: np.ndarray
    actual_mw: np.ndarray
    rating_mw: np.ndarray
    largest_need_mw: np.ndarray
    gross_mw: np.ndarray
    is_whole: np.ndarray

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        return scores.reserve_scores(covering_mw(self), self.error_mw, self.rating_mw)

    @cached_property
    def is_exceeded(self) -> np.ndarray:
        return self.is_covered == 0

    @cached_property
    def is_beyond_range(self) -> np.ndarray:
        """Where no reserve could have covered the error, as with power above the rating."""
        return scores.is_covered(self.largest_need_mw, self.error_mw, self.rating_mw) == 0

    @property
    def is_covered(self) -> np.ndarray:
        return scores.is_covered(covering_mw(self), self.error_mw, self.rating_mw)


def part_rows(study: Study) -> list[slice]:
    """The steps of results in parts of whole blocks, each small enough to stay in the cache."""
    opens = np.flatnonzero(block_opens(study.times, study.rule, study.settings.market_zone))
    parts = opens * len(study.wind.sites) // _PART_CELLS
    starts = opens[np.unique(parts, return_index=True)[1]].tolist()
    return [slice(*ends) for ends in pairwise([*starts, len(study.times)])]


@dataclass(frozen=True)
class Schedule:
    """Each MP's reserve held alone, and that of each price set held as a pool, against the `sales`.

    `prices` (kind, direction, step, set) are paid; decisions rest on the study's expected ones.
    `given_mw` (direction, step, site + set) takes the place of the steps' quantiles: it is what the
    scheduler gave in a mosaik run, or a rule of thumb. A rule that `is_fixed` has no distributions,
    so its blocks hold their largest need. With a `provision`, the pool holds its awards. All is for
    the steps of results at `rows`.
    """

    study: Study
    prediction: Prediction
    sales: Sales
    prices: np.ndarray
    given_mw: np.ndarray | None = None
    rows: slice | None = None
    is_fixed: bool = False
    provision: Provision | None = None

    @property
    def _rows(self) -> slice:
        return self.rows or slice(0, None)

    @cached_property
    def opens(self) -> np.ndarray:
        study = self.study
        return block_opens(study.times[self._rows], study.rule, study.settings.market_zone)

    @cached_property
    def _mixes(self) -> bool:
        return mixes_steps(self.study.rule, self.opens) and not self.is_fixed

    @cached_property
    def _expected(self) -> list[np.ndarray]:
        """Each set's prices (kind, direction, step)."""
        return [prices[..., self._rows] for prices in self.study.expected_by_set]

    @cached_property
    def nominal(self) -> np.ndarray:
        """The reliability (direction, step, set) of each step by itself."""
        return np.dstack([nominal_reliability(self.study.rule, one) for one in self._expected])

    @cached_property
    def _terms(self) -> list[Terms]:
        return [Terms.of(self.study.rule, prices, self.opens) for prices in self._expected]

    def _by_site(self, by_set: np.ndarray) -> np.ndarray:
        """(..., set) as (..., site), or as it is where that broadcasts."""
        sets = self.study.price_sets
        return by_set if len(sets) == 1 else by_set[..., set_of_sites(sets)]

    def _for_each_set(
        self, size: Callable[[int, ErrorDistribution, ErrorDistribution], np.ndarray]
    ) -> np.ndarray:
        """Join what `size` gives for each set's number, sites and pool, as in `need_mw`."""
        errors, sets = self.sales.errors, self.study.price_sets
        steps, sites = errors.shape
        found_mw = np.empty((2, steps, sites + len(sets)))
        for number, (one, pool) in enumerate(zip(sets, self.sales.pools, strict=True)):
            own_mw = size(number, errors[:, one.columns], pool)
            found_mw[..., :sites][..., one.columns] = own_mw[..., :-1]
            found_mw[..., sites + number] = own_mw[..., -1]
        return found_mw

    @cached_property
    def need_mw(self) -> np.ndarray:
        """Each step's own (direction, step, site + set)."""
        if self.given_mw is not None:
            return self.given_mw
        return self._for_each_set(
            lambda n, errors, pool: required_with_pool(errors, pool, self.nominal[..., n])
        )

    @cached_property
    def sized_mw(self) -> np.ndarray:
        """The same for the blocks, before they hold their largest in whole bid steps."""
        if not self._mixes:
            return self.need_mw
        return self._for_each_set(
            lambda n, errors, pool: blocks_with_pool(errors, pool, self._terms[n], self.opens)
        )

    @cached_property
    def alone(self) -> Holding:
        study, errors, sales = self.study, self.prediction.errors, self.sales
        power_mw = study.unflagged_power_mw[study.rows][self._rows]
        error_mw = settled_infeed_mw(errors, power_mw) - sales.final_mw
        return Holding(
            self._bought_mw(self.sized_mw[..., : errors.shape[1]]),
            error_mw,
            self._by_site(self.prices),
            study.hours_of(1),
            errors.forecast_mw,
            sales.sold_mw,
            sales.final_mw,
            measured_infeed_mw(study, errors, self._rows),
            errors.rating_mw,
            largest_need_mw(sales.errors),
            np.abs(errors.forecast_mw),
            ~np.isnan(error_mw),
            traded_mw=sales.final_mw - sales.sold_mw if sales.is_updated else None,
        )

    @cached_property
    def pool(self) -> Holding:
        alone, sets = self.alone, self.study.price_sets
        summed = ["forecast_mw", "sold_mw", "final_mw", "actual_mw", "rating_mw", "gross_mw"]
        summed += ["largest_need_mw", *(["traded_mw"] if self.sales.is_updated else [])]
        totals: dict[str, Any] = {name: self._total(getattr(alone, name)) for name in summed}
        held_mw = self._bought_mw(self.sized_mw[..., -len(sets) :])
        if self.provision:
            totals["supply"] = supply = self.provision.supply()
            held_mw = 0 * held_mw + supply.held_mw + self.provision.outside_mw[..., None]
        return replace(
            alone,
            reserve_mw=held_mw,
            error_mw=np.column_stack([pool_error(alone.error_mw[:, one.columns]) for one in sets]),
            prices=self.prices,
            is_whole=~np.isnan(self._total(alone.error_mw)),
            **totals,
        )

    @property
    def holds_summed_reserves(self) -> np.ndarray:
        """Where (set, step) a pool of several sites has no distribution, and so holds their sum."""
        found = []
        for one, pool in zip(self.study.price_sets, self.sales.pools, strict=True):
            members = (~np.isnan(self.sales.errors.forecast_mw[:, one.columns])).sum(axis=1)
            found.append((members > 1) & np.isnan(pool.forecast_mw + pool.knots_mw[:, 0]))
        return np.array(found)

    @property
    def arrangements(self) -> dict[str, Holding]:
        return {ALONE: self.alone, POOL: self.pool}

    def _total(self, values_mw: np.ndarray) -> np.ndarray:
        """(..., site) as (..., set)."""
        errors, sets = self.prediction.errors, self.study.price_sets
        totals = [pool_total(values_mw[..., one.columns], errors[:, one.columns]) for one in sets]
        return np.stack(totals, axis=-1)

    def _bought_mw(self, need_mw: np.ndarray) -> np.ndarray:
        return to_products(need_mw, self.opens, self.study.rule)

    @property
    def promised(self) -> np.ndarray:
        """The reliability (direction, step, set) that holds in the step, or else over its block."""
        if not self._mixes:
            return self.nominal
        return np.dstack([terms.by_block(self.opens).reliability for terms in self._terms])

    def judged(self, arrangement: str) -> tuple[np.ndarray, np.ndarray]:
        """Where the reserve could be exceeded, and the reliability there (direction, step, holder).

        A block's reliability holds over all its steps, and each has its own share in that.
        """
        held, errors = self.arrangements[arrangement], self.sales.errors
        promised = self.promised if arrangement == POOL else self._by_site(self.promised)
        possible = could_be_exceeded(held.reserve_mw, held.largest_need_mw, held.rating_mw)
        # Cheap providers make it pay to hold more than the outside's prices would.
        follows_awards = held.supply is not None and any(follows_prices(self.study.rule))
        if not (self._mixes or follows_awards):
            return possible, promised
        by_block = np.logical_or.reduceat(possible, np.flatnonzero(self.opens), axis=1)
        possible = by_block[:, self.opens.cumsum() - 1] & (promised > 0)
        sites_mw, pools_mw = np.split(self.sized_mw, [errors.shape[1]], axis=2)
        if arrangement == ALONE:
            return possible, 1 - exceedance_probability(errors, sites_mw)
        pools_mw = held.reserve_mw if follows_awards else pools_mw
        exceeded = [
            exceedance_probability(self.pool_as_held(n), pools_mw[..., n])
            for n in range(pools_mw.shape[2])
        ]
        return possible, 1 - np.dstack(exceeded)

    def pool_as_held(self, number: int = 0) -> ErrorDistribution:
        """The distribution (step,) whose quantiles are the needs of that set's pool."""
        errors = self.sales.errors[:, self.study.price_sets[number].columns]
        return pool_as_held(errors, self.sales.pools[number])[:, 0]

    def by_rule_of_thumb(self, share: float) -> "Schedule":
        """The same cells, products and prices, with a fixed share in place of the quantiles.

        It asks for no more than can be called on, and for nothing for solar in the dark.
        """
        alone, kinds = self.alone, np.array(list(self.study.wind.kinds.values()))
        base_mw = alone.rating_mw if self.study.rule.thumb_of == "rating" else alone.gross_mw
        is_dark = (kinds == "solar") & (alone.gross_mw == 0)
        share_mw = np.where(is_dark, 0.0, share * base_mw)
        # Kind by kind, or a load's range would let the pool hold more wind than there is to lose.
        pool_mw = sum(
            np.minimum(self._total(share_mw * alike), self._total(alone.largest_need_mw * alike))
            for alike in (kinds == kind for kind in np.unique(kinds))
        )
        needs_mw = [np.minimum(share_mw, alone.largest_need_mw), np.asarray(pool_mw)]
        return replace(self, given_mw=np.concatenate(needs_mw, axis=-1), is_fixed=True)

    def pool_shares_mw(self) -> np.ndarray:
        shares_mw = np.empty(self.alone.reserve_mw.shape)
        for number, one in enumerate(self.study.price_sets):
            alone_mw = self.alone.reserve_mw[..., one.columns]
            shares_mw[..., one.columns] = split_pool(self.pool.reserve_mw[..., number], alone_mw)
        return shares_mw

    def parts(self) -> Iterator["Schedule"]:
        for rows in part_rows(self.study):
            yield replace(
                self,
                prediction=self.prediction.at(rows),
                sales=self.sales.at(rows),
                prices=self.prices[:, :, rows],
                given_mw=None if self.given_mw is None else self.given_mw[:, rows],
                rows=rows,
                provision=self.provision and self.provision.at(rows),
            )

    def alone_at(self, level: float) -> Holding:
        """What each MP would hold alone at another reliability."""
        errors = self.sales.errors
        if self._mixes:
            need_mw = block_reserve_mw(errors, Terms.at(level, len(self.opens)), self.opens)
        else:
            need_mw = np.array(required_reserve(errors, level))
        return replace(self.alone, reserve_mw=self._bought_mw(need_mw))

    def ledger(self) -> Ledger:
        study = self.study
        ledger = Ledger(study.rule, study.settings.market_zone, set_of_sites(study.price_sets))
        for part in self.parts():
            ledger.enter(study.times[part._rows], part.arrangements)
        return ledger
