"""The reserve that a study's rule buys for a model's predictions, and its settlement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mosaik_digmm.reserve import scores
from mosaik_digmm.reserve.pool import pool_error, pool_need, pool_total, split_pool
from mosaik_digmm.reserve.prices import DIRECTIONS, KINDS
from mosaik_digmm.reserve.rule import (
    ReserveRule,
    promised_reliability,
    required_reserve,
    room_mw,
    to_products,
)
from mosaik_digmm.reserve.settlement import volumes
from mosaik_digmm.results.record import measured_mw
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction

_CURVE_LEVELS = (0.8, 0.9, 0.95, 0.975, 0.99, 0.995)


@dataclass(frozen=True)
class Holding:
    """Reserve (direction, step, holder) against what happened (step, holder)."""

    reserve_mw: np.ndarray
    forecast_mw: np.ndarray
    actual_mw: np.ndarray
    error_mw: np.ndarray
    rating_mw: np.ndarray
    room_mw: np.ndarray
    prices: np.ndarray
    step_hours: float

    @cached_property
    def volumes_mwh(self) -> np.ndarray:
        return volumes(self.reserve_mw, self.error_mw, self.step_hours)

    @cached_property
    def step_cost(self) -> np.ndarray:
        return np.einsum("kdt,kdtm->t", self.prices, self.volumes_mwh)

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        return scores.reserve_scores(self.reserve_mw, self.error_mw, self.rating_mw)

    def thumb_need_mw(self, rule: ReserveRule) -> np.ndarray:
        """What the rule of thumb would ask for here, but no more than can be called on."""
        base_mw = self.rating_mw if rule.thumb_of == "rating" else np.abs(self.forecast_mw)
        return np.minimum(rule.thumb_share * base_mw, self.room_mw)

    def totals(self) -> dict[str, float]:
        """The fleet's mean reserve, the share of holder-steps covered, and the cost."""
        hours = self.step_hours * max(int((~np.isnan(self.forecast_mw)).any(axis=1).sum()), 1)
        up, down = self.volumes_mwh[0].sum(axis=(1, 2)) / hours
        names = ("coverage_up", "coverage_down", "coverage_both", "cost_pu")
        figures = {name: self.figures[name].reshape(-1, 1) for name in names}
        covered = scores.tabulate(figures, ["all"])[1].to_dict()
        return {"up_mw": up, "down_mw": down, **covered, "cost": self.step_cost.sum()}


class Schedule:
    """Each MP's reserve held alone, and the fleet's held as a pool.

    `need_mw` (direction, step, site + pool) takes the place of the quantiles: it is what the
    scheduler gave in a mosaik run, or a rule of thumb.
    """

    def __init__(
        self, study: Study, prediction: Prediction, need_mw: np.ndarray | None = None
    ) -> None:
        self.study, self.prediction = study, prediction
        self.prices = study.prices.table(study.times)
        self.promised = promised_reliability(study.rule, self.prices)
        errors, self._actual_mw = prediction.errors, measured_mw(study)
        if need_mw is None:
            self._need_mw = np.array(required_reserve(errors, *self.promised[..., None]))
            pool_mw = np.array(required_reserve(prediction.pool, *self.promised))
            pool_mw = pool_need(pool_mw, self._need_mw, errors)
        else:
            self._need_mw, pool_mw = need_mw[..., :-1], need_mw[..., -1]
        self.alone = self._hold_alone(self._need_mw)

        forecast, actual, rating, room = (
            pool_total(mw, errors)[..., None]
            for mw in (errors.forecast_mw, self._actual_mw, errors.rating_mw, self.alone.room_mw)
        )
        error = pool_error(self.alone.error_mw)[:, None]
        self.pool = self._hold(pool_mw[..., None], forecast, actual, error, rating, room)
        self.arrangements = {"stand_alone": self.alone, "pool": self.pool}

    def _hold(self, need_mw: np.ndarray, *outcome_mw: np.ndarray) -> Holding:
        study, (forecast, actual, error, rating, room) = self.study, outcome_mw
        bought = to_products(need_mw, study.times, study.rule, study.settings.market_zone)
        return Holding(
            bought, forecast, actual, error, rating, room, self.prices, study.hours_of(1)
        )

    def _hold_alone(self, need_mw: np.ndarray) -> Holding:
        errors = self.prediction.errors
        forecast, actual = errors.forecast_mw, self._actual_mw
        return self._hold(
            need_mw, forecast, actual, actual - forecast, errors.rating_mw, room_mw(errors)
        )

    def by_rule_of_thumb(self) -> "Schedule":
        """The same cells, products and prices, with a fixed share in place of the quantiles."""
        needs_mw = [held.thumb_need_mw(self.study.rule) for held in (self.alone, self.pool)]
        return Schedule(self.study, self.prediction, np.concatenate(needs_mw, axis=-1))

    def pool_shares_mw(self) -> np.ndarray:
        return split_pool(self.pool.reserve_mw[..., 0], self._need_mw)

    def costs(self) -> pd.DataFrame:
        """MWh and cost by arrangement, site, direction and kind. Pool costs follow the shares.

        An MP whose power is unknown pays for capacity only, in the pool as it does alone.
        """
        measured = np.where(np.isnan(self.alone.error_mw), np.nan, self._need_mw)
        weights = np.stack([self._need_mw, measured, measured])
        shares = np.nan_to_num(split_pool(np.ones(weights.shape[:-1]), weights))
        mwh = [self.alone.volumes_mwh, self.pool.volumes_mwh * shares]
        index = pd.MultiIndex.from_product(
            [["stand_alone", "pool"], self.prediction.sites, DIRECTIONS, KINDS],
            names=["arrangement", "site", "direction", "kind"],
        )
        columns = {
            "volume_mwh": np.ravel([one.sum(axis=2).T for one in mwh]),
            "cost": np.ravel([np.einsum("kdt,kdtm->mdk", self.prices, one) for one in mwh]),
        }
        return pd.DataFrame(columns, index).reset_index()

    def cost_curve(self, fixed: bool = False) -> list[dict[str, float]]:
        """The stand-alone cost at other reliabilities, and the mean coverage per direction.

        A `fixed` reserve is the same whatever is promised.
        """
        points = []
        for level in _CURVE_LEVELS:
            held = self.alone
            if not fixed:
                held = self._hold_alone(np.array(required_reserve(self.prediction.errors, level)))
            covered = scores.is_covered(held.reserve_mw, held.error_mw, held.rating_mw)
            achieved = np.nansum(covered) / (np.isfinite(covered).sum() or np.nan)
            points.append({"promised": level, "achieved": achieved, "cost": held.step_cost.sum()})
        return points
