"""From given quantiles to the sites' distributions. See docs/guides/quantiles.md."""

from dataclasses import replace

import numpy as np

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.common.given_quantiles import in_order, levels_of, warn_of_flaws
from mosaik_digmm.common.kinds import LARGEST_PER_RATING, LOAD, Ranges
from mosaik_digmm.errors import InputError, counted, marked_sites, warn
from mosaik_digmm.network.network import Sharing
from mosaik_digmm.scheme.context import arcsine, inverse_arcsine, outcomes_and_stops, within_ends
from mosaik_digmm.scheme.models.base import Series
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.replay import forecasts_pu
from mosaik_digmm.scheme.stages.calibration import Calibration, median_weights
from mosaik_digmm.scheme.stages.tails import TAIL_KNOTS, Tails
from mosaik_digmm.scheme.stages.weights import SCORED_KNOTS, Weights

_MEDIAN = len(LEVELS) // 2
_UNIT_FACTOR, _LEAST_STEPS = 5, 100  # no forecast is off by so much for so long
_TINY_SHARE, _CLEAR_FORECAST_PU = 0.01, 0.2
_UNIT_REMEDY = "Give them in MW, or a file's unit in its headers, as in q0.1 [kW]."
_TAIL_PRIOR_WEIGHT = 2.0  # given tails have often been calibrated once already


class GivenForecast(Stateful):
    """It calibrates the quantiles among the inputs `names`, and may combine them with a model's."""

    def __init__(
        self,
        names: tuple[str, ...],
        sharing: Sharing,
        kind: np.ndarray,
        clock: Clock,
        combines: bool,
    ) -> None:
        by_name = levels_of(names)
        self._columns = [names.index(name) for name in by_name]
        levels = np.array(list(by_name.values()))
        self._median_weights = median_weights(levels)
        self._largest_per_rating = LARGEST_PER_RATING[kind]
        self.full_rating_mw = np.zeros(len(kind))  # the largest so far, as outages lower it
        self.calibration = Calibration(sharing, kind, clock, levels)
        # They may be a day old at any lead, so their tails start as those of a day ahead.
        day_ahead = Clock(clock.step_minutes, lead_hours=24)
        self.tails = Tails(sharing, kind, day_ahead, _TAIL_PRIOR_WEIGHT)
        self.weights = Weights(len(kind), clock) if combines else None

    def checked(self, new: Observations, sites: list[str]) -> Observations:
        """Refuse quantiles in another unit. Name those that are sorted, or that are left out."""
        quantiles_mw = new.inputs[..., 0][..., self._columns]
        warn_of_flaws(quantiles_mw)
        is_huge, is_tiny = self._implausible(new)
        # A fill value is the same at every level, and says nothing about the unit.
        has_spread = np.ptp(quantiles_mw, axis=2) > 0
        for site in np.flatnonzero((is_huge & has_spread).any(axis=0)):
            rows = np.flatnonzero(has_spread[:, site])
            padded = np.pad(is_huge[rows, site], 1, constant_values=True)
            is_refused = padded[:-2] & padded[1:-1] & padded[2:]  # no plausible step is beside it
            if is_refused.any():
                found_mw = quantiles_mw[rows[is_refused.argmax()], site].max()
                raise InputError(
                    f"The given quantiles of '{sites[site]}' are far above its rating, and reach "
                    f"{found_mw:g}. {_UNIT_REMEDY} If only some rows are wrong, leave them blank."
                )
        self._compare_with_power(new, sites, is_huge)
        if (is_off := is_huge | is_tiny).any():
            warn(
                f"The given quantiles of {marked_sites(sites, is_off.any(axis=0))} are far above "
                f"the rating or far below the forecast in {counted(is_off.sum(), 'site-step')}, "
                f"and count as missing there. {_UNIT_REMEDY}"
            )
            new = replace(new, inputs=new.inputs.copy())
            for column in self._columns:
                new.inputs[is_off, column] = np.nan
        return self._with_medians(new)

    def _implausible(self, new: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Mark the (step, site) that are far above the rating, and those far below the forecast.

        The latter are never refused, since a vendor who knows of a stop gives the same.
        """
        quantiles_mw = in_order(new.inputs[..., 0][..., self._columns])
        rating_mw = np.maximum(self.full_rating_mw, np.maximum.accumulate(new.rating_mw))
        largest_mw = self._largest_per_rating * rating_mw
        is_huge = quantiles_mw @ self._median_weights > _UNIT_FACTOR * largest_mw
        highest_mw, forecast_mw = np.abs(quantiles_mw).max(axis=2), new.forecast_mw[..., 0]
        is_clear = (forecast_mw > _CLEAR_FORECAST_PU * rating_mw) & (forecast_mw <= largest_mw)
        is_tiny = is_clear & (highest_mw > 0) & (highest_mw < _TINY_SHARE * forecast_mw)
        return is_huge & (rating_mw > 0), is_tiny

    def _compare_with_power(self, new: Observations, sites: list[str], is_huge: np.ndarray) -> None:
        """Over many steps, the measured power shows a wrong unit that the rating cannot."""
        if len(new.steps) < _LEAST_STEPS:
            return
        quantiles_mw = in_order(new.inputs[..., 0][..., self._columns])
        power_mw = new.unflagged_power_mw
        is_measured = (power_mw > 0) & (power_mw <= self._largest_per_rating * new.rating_mw)
        counts = is_measured & (quantiles_mw[..., -1] > 0) & ~is_huge
        sums_mw = quantiles_mw.sum(axis=0, where=counts[..., None])
        measured_mw = power_mw.sum(axis=0, where=counts)
        is_judged = counts.sum(axis=0) >= _LEAST_STEPS
        upper_mw = np.maximum(sums_mw[:, -1], sums_mw @ self._median_weights)
        if (is_small := is_judged & (upper_mw < measured_mw / _UNIT_FACTOR)).any():
            raise InputError(
                f"The given quantiles of {marked_sites(sites, is_small)} are far below the power. "
                f"{_UNIT_REMEDY}"
            )
        # The cause may also be a stop or a meter, which must not end a run.
        if (is_large := is_judged & (sums_mw[:, 0] > _UNIT_FACTOR * measured_mw)).any():
            warn(
                f"The given quantiles of {marked_sites(sites, is_large)} are far above the power. "
                f"{_UNIT_REMEDY}"
            )

    def _with_medians(self, new: Observations) -> Observations:
        """Their median serves where there is no forecast."""
        quantiles_mw = np.moveaxis(new.inputs, 2, 3)
        forecast_mw, lacks = new.forecast_mw.copy(), np.isnan(new.forecast_mw)
        forecast_mw[lacks] = in_order(quantiles_mw[lacks][:, self._columns]) @ self._median_weights
        return replace(new, forecast_mw=forecast_mw)

    def quantiles(self, series: Series, own_pu: np.ndarray, ranges: Ranges) -> np.ndarray:
        """In p.u., at LEVELS. Where none are given, they are the model's own."""
        steps = series.steps
        self.full_rating_mw[:] = np.fmax(self.full_rating_mw, np.fmax.reduce(steps.rating_mw, 1))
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
