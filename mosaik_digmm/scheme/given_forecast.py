"""From given quantiles to the sites' distributions. See docs/guides/quantiles.md."""

from dataclasses import replace

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.common.given_quantiles import in_order, levels_of, warn_of_flaws
from mosaik_digmm.common.kinds import LOAD, Ranges
from mosaik_digmm.errors import InputError, marked_sites, warn
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.owners import WithinOwners
from mosaik_digmm.scheme.context import arcsine, inverse_arcsine, outcomes_and_stops, within_ends
from mosaik_digmm.scheme.models.base import Series
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.replay import forecasts_pu
from mosaik_digmm.scheme.stages.calibration import Calibration, median_weights
from mosaik_digmm.scheme.stages.tails import TAIL_KNOTS, Tails
from mosaik_digmm.scheme.stages.weights import SCORED_KNOTS, Weights

_MEDIAN = len(LEVELS) // 2
_UNIT_FACTOR, _LEAST_STEPS = 5, 100  # no forecast is off by so much for so long
_TAIL_PRIOR_WEIGHT = 2.0  # given tails have often been calibrated once already


class GivenForecast(Stateful):
    """It calibrates the quantiles among the inputs `names`, and may combine them with a model's."""

    def __init__(
        self,
        names: tuple[str, ...],
        sharing: Network | WithinOwners,
        kind: np.ndarray,
        clock: Clock,
        combines: bool,
    ) -> None:
        by_name = levels_of(names)
        self._columns = [names.index(name) for name in by_name]
        levels = np.array(list(by_name.values()))
        self._median_weights = median_weights(levels)
        self.calibration = Calibration(sharing, kind, clock, levels)
        # They may be a day old at any lead, so their tails start as those of a day ahead.
        day_ahead = Clock(clock.step_minutes, lead_hours=24)
        self.tails = Tails(sharing, kind, day_ahead, _TAIL_PRIOR_WEIGHT)
        self.weights = Weights(len(kind), clock) if combines else None

    def check(self, new: Observations, sites: list[str]) -> None:
        """Name quantiles that cross, lack a level, or seem to be in another unit."""
        quantiles_mw, power_mw = new.inputs[..., 0][..., self._columns], new.unflagged_power_mw
        warn_of_flaws(quantiles_mw)
        counts = (power_mw > 0) & np.isfinite(quantiles_mw).all(axis=2)
        sums_mw = quantiles_mw.sum(axis=0, where=counts[..., None])
        measured_mw = power_mw.sum(axis=0, where=counts)
        is_judged = counts.sum(axis=0) >= _LEAST_STEPS
        is_large = is_judged & (sums_mw.min(axis=1) > _UNIT_FACTOR * measured_mw)
        is_small = is_judged & (sums_mw.max(axis=1) < measured_mw / _UNIT_FACTOR)
        remedy = "Give them in MW, or a file's unit in its headers, as in q0.1 [kW]."
        # Within the rating, the cause may also be a stop or a meter, which must not end a run.
        rated_mw = new.rating_mw.sum(axis=0, where=counts)
        is_impossible = is_large & (sums_mw.max(axis=1) > _UNIT_FACTOR * rated_mw) & (rated_mw > 0)
        if is_impossible.any():
            raise InputError(
                f"The given quantiles of {marked_sites(sites, is_impossible)} are far above the "
                f"power and the rating. {remedy}"
            )
        if (is_off := is_large | is_small).any():
            warn(
                f"The given quantiles of {marked_sites(sites, is_off)} are far larger or smaller "
                f"than the power. {remedy}"
            )

    def with_medians(self, new: Observations) -> Observations:
        """Their median serves where there is no forecast."""
        quantiles_mw = np.moveaxis(new.inputs, 2, 3)
        forecast_mw, lacks = new.forecast_mw.copy(), np.isnan(new.forecast_mw)
        forecast_mw[lacks] = in_order(quantiles_mw[lacks][:, self._columns]) @ self._median_weights
        return replace(new, forecast_mw=forecast_mw)

    def quantiles(self, series: Series, own_pu: np.ndarray, ranges: Ranges) -> np.ndarray:
        """In p.u., at LEVELS. Where none are given, they are the model's own."""
        steps = series.steps
        outcomes, stops = outcomes_and_stops(steps)
        given_pu = inverse_arcsine(self._calibrated(series, outcomes, ranges))
        if self.weights is None:
            found_pu = given_pu
        else:
            # The model knows when a site stands still, and the given quantiles may not.
            given_pu[steps.newest(stops)] = np.nan
            X = np.dstack([own_pu[..., SCORED_KNOTS], given_pu[..., SCORED_KNOTS]])
            weights = steps.out_of_sample("weight_features", self.weights, X, steps.power_pu)
            found_pu = weights * within_ends(given_pu) + (1 - weights) * within_ends(own_pu)
        return np.where(np.isnan(found_pu), own_pu, np.sort(found_pu, axis=2))

    def _calibrated(self, series: Series, outcomes: np.ndarray, ranges: Ranges) -> np.ndarray:
        steps = series.steps
        given_mw = steps.inputs[:, :, self._columns, 0]
        given = in_order(arcsine(forecasts_pu(given_mw, steps.rating_mw, steps.kind, ranges)))
        given[series.is_idle] = np.nan
        is_load = steps.kind[..., None] == LOAD
        median = np.where(is_load, given[..., ::-1], given) @ self._median_weights
        X = np.dstack([median, given])
        found = steps.out_of_sample("calibration_features", self.calibration, X, outcomes)

        median = found[..., _MEDIAN, None]
        distances = found - median
        X = np.dstack([median, distances[..., TAIL_KNOTS]])
        factors = steps.out_of_sample("given_tail_features", self.tails, X, outcomes)
        return median + distances * factors
