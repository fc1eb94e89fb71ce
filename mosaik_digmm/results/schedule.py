"""The reserve that a study's rule buys for a model's predictions, and its settlement."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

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
from mosaik_digmm.reserve.settlement import Settlement
from mosaik_digmm.results.outcomes import forecast_error_mw, measured_infeed_mw
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

_PART_CELLS = 20_000


@dataclass(frozen=True)
class Holding(Settlement):
    """A settlement with what else happened (step, holder).

    Forecast and actual are infeed, so a load's are negative. `gross_mw` is the forecast with every
    site counted positive. `is_whole` marks where `error_mw` lacks no site.
    """

    forecast_mw: np.ndarray
    actual_mw: np.ndarray
    rating_mw: np.ndarray
    largest_need_mw: np.ndarray
    gross_mw: np.ndarray
    is_whole: np.ndarray

    @cached_property
    def _covering_mw(self) -> np.ndarray:
        """Where a provider fails its call, the reserve is only as large as what was activated."""
        if self.supply is None:
            return self.reserve_mw
        has_failed = self.supply.delivered_mw < self.supply.called_mw
        return np.where(has_failed, self.activated_mw, self.reserve_mw)

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        return scores.reserve_scores(self._covering_mw, self.error_mw, self.rating_mw)

    @cached_property
    def is_exceeded(self) -> np.ndarray:
        return self.is_covered == 0

    @cached_property
    def is_beyond_range(self) -> np.ndarray:
        """Where no reserve could have covered the error, as with power above the rating."""
        return scores.is_covered(self.largest_need_mw, self.error_mw, self.rating_mw) == 0

    @property
    def is_covered(self) -> np.ndarray:
        return scores.is_covered(self._covering_mw, self.error_mw, self.rating_mw)


def part_rows(study: Study) -> list[slice]:
    """The steps of results in parts of whole blocks, each small enough to stay in the cache."""
    opens = np.flatnonzero(block_opens(study.times, study.rule, study.settings.market_zone))
    parts = opens * len(study.wind.sites) // _PART_CELLS
    starts = opens[np.unique(parts, return_index=True)[1]].tolist()
    return [slice(*ends) for ends in pairwise([*starts, len(study.times)])]


class Schedule:
    """Each MP's reserve held alone, and the fleet's held as a pool.

    `prices` are those that are paid; decisions rest on the study's expected ones. `need_mw`
    (direction, step, site + pool) takes the place of the steps' quantiles: it is what the scheduler
    gave in a mosaik run, or a rule of thumb. A rule that `is_fixed` has no distributions, so its
    blocks hold their largest need. With a `provision`, the pool holds its awards. All is for the
    steps of results at `rows`.
    """

    def __init__(
        self,
        study: Study,
        prediction: Prediction,
        prices: np.ndarray,
        need_mw: np.ndarray | None = None,
        rows: slice = slice(0, None),
        is_fixed: bool = False,
        provision: Provision | None = None,
    ) -> None:
        self.study, self.prediction, self.prices, self._rows = study, prediction, prices, rows
        self._given_mw, self.provision = need_mw, provision
        self.opens = block_opens(study.times[rows], study.rule, study.settings.market_zone)
        self._mixes = mixes_steps(study.rule, self.opens) and not is_fixed
        expected = study.expected_prices[..., rows]
        self.nominal = nominal_reliability(study.rule, expected)
        self._terms = Terms.of(study.rule, expected, self.opens)
        errors = prediction.errors
        if need_mw is None:
            need_mw = required_with_pool(errors, prediction.pool, self.nominal)
        self.need_mw, self.pool_need_mw = need_mw[..., :-1], need_mw[..., -1]
        if self._mixes:
            need_mw = blocks_with_pool(errors, prediction.pool, self._terms, self.opens)
        self._sized_mw, error_mw = need_mw, forecast_error_mw(study, errors, rows)
        self.pool_sized_mw = need_mw[..., -1]
        self.alone = alone = Holding(
            self._bought_mw(need_mw[..., :-1]),
            error_mw,
            self.prices,
            study.hours_of(1),
            errors.forecast_mw,
            measured_infeed_mw(study, errors, rows),
            errors.rating_mw,
            largest_need_mw(errors),
            np.abs(errors.forecast_mw),
            ~np.isnan(error_mw),
        )
        summed = ("forecast_mw", "actual_mw", "rating_mw", "largest_need_mw", "gross_mw")
        totals: dict[str, Any] = {name: self._total(getattr(alone, name)) for name in summed}
        self.pool = replace(
            alone,
            reserve_mw=self._bought_mw(need_mw[..., -1:]),
            error_mw=pool_error(error_mw)[:, None],
            is_whole=~np.isnan(self._total(error_mw)),
            **totals,
        )
        if provision:
            supply = provision.supply()
            held_mw = supply.held_mw + provision.outside_mw[..., None]
            held_mw[np.isnan(self.pool.reserve_mw)] = np.nan
            self.pool = replace(self.pool, reserve_mw=held_mw, supply=supply)
        self.arrangements = {ALONE: self.alone, POOL: self.pool}

    def with_providers(self, provision: Provision) -> "Schedule":
        given = self.study, self.prediction, self.prices, self._given_mw, self._rows
        return Schedule(*given, provision=provision)

    def _total(self, values_mw: np.ndarray) -> np.ndarray:
        return pool_total(values_mw, self.prediction.errors)[..., None]

    def _bought_mw(self, need_mw: np.ndarray) -> np.ndarray:
        return to_products(need_mw, self.opens, self.study.rule)

    @property
    def promised(self) -> np.ndarray:
        """The reliability (direction, step) that holds in the step, or else over its block."""
        return self._terms.by_block(self.opens).reliability if self._mixes else self.nominal

    def judged(self, arrangement: str) -> tuple[np.ndarray, np.ndarray]:
        """Where the reserve could be exceeded, and the reliability there (direction, step, ...).

        A block's reliability holds over all its steps, and each has its own share in that.
        """
        held = self.arrangements[arrangement]
        possible = could_be_exceeded(held.reserve_mw, held.largest_need_mw, held.rating_mw)
        # Cheap providers make it pay to hold more than the outside's prices would.
        follows_awards = held.supply is not None and any(follows_prices(self.study.rule))
        if not (self._mixes or follows_awards):
            return possible, self.nominal
        errors, sized_mw = self.prediction.errors, self._sized_mw[..., :-1]
        if arrangement == POOL:
            errors = pool_as_held(errors, self.prediction.pool)
            sized_mw = held.reserve_mw if follows_awards else self._sized_mw[..., -1:]
        by_block = np.logical_or.reduceat(possible, np.flatnonzero(self.opens), axis=1)
        possible = by_block[:, self.opens.cumsum() - 1] & (self.promised > 0)[..., None]
        return possible, 1 - exceedance_probability(errors, sized_mw)

    def by_rule_of_thumb(self) -> "Schedule":
        """The same cells, products and prices, with a fixed share in place of the quantiles.

        It asks for no more than can be called on, and for nothing for solar in the dark.
        """
        rule, alone = self.study.rule, self.alone
        kinds = np.array(list(self.study.wind.kinds.values()))
        base_mw = alone.rating_mw if rule.thumb_of == "rating" else alone.gross_mw
        is_dark = (kinds == "solar") & (alone.gross_mw == 0)
        share_mw = np.where(is_dark, 0.0, rule.thumb_share * base_mw)
        # Kind by kind, or a load's range would let the pool hold more wind than there is to lose.
        pool_mw = sum(
            np.minimum(self._total(share_mw * alike), self._total(alone.largest_need_mw * alike))
            for alike in (kinds == kind for kind in np.unique(kinds))
        )
        needs_mw = [np.minimum(share_mw, alone.largest_need_mw), np.asarray(pool_mw)]
        need_mw = np.concatenate(needs_mw, axis=-1)
        return Schedule(
            self.study, self.prediction, self.prices, need_mw, self._rows, is_fixed=True
        )

    def pool_shares_mw(self) -> np.ndarray:
        return split_pool(self.pool.reserve_mw[..., 0], self.alone.reserve_mw)

    def parts(self) -> Iterator["Schedule"]:
        for rows in part_rows(self.study):
            need_mw = None if self._given_mw is None else self._given_mw[:, rows]
            given = self.study, self.prediction.at(rows), self.prices[..., rows], need_mw, rows
            yield Schedule(*given, provision=self.provision and self.provision.at(rows))

    def alone_at(self, level: float) -> Holding:
        """What each MP would hold alone at another reliability."""
        errors = self.prediction.errors
        if self._mixes:
            need_mw = block_reserve_mw(errors, Terms.at(level, len(self.opens)), self.opens)
        else:
            need_mw = np.array(required_reserve(errors, level))
        return replace(self.alone, reserve_mw=self._bought_mw(need_mw))

    def ledger(self) -> Ledger:
        ledger = Ledger(self.study.rule, self.study.settings.market_zone)
        for part in self.parts():
            ledger.enter(self.study.times[part._rows], part.arrangements)
        return ledger
