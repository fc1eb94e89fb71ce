"""A whole system's reserve: the largest of three needs, as in Article 157 of the EU's guideline on
transmission system operation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.common.time_series import on_steps
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.reserve.outages import (
    SAMPLE_LEVELS,
    Units,
    imbalance_quantiles_mw,
    sum_quantiles_mw,
)
from mosaik_digmm.reserve.pool import pool_error
from mosaik_digmm.reserve.settlement import settled_error_mw

NEEDS = ("probabilistic", "incident", "historical")
RECORD_MINUTES = 5  # imbalances are kept at this step, which divides every other
_HISTORY_DAYS = 365
KEPT_DAYS = _HISTORY_DAYS + 7  # that year ends before a day's decision
_HISTORICAL_LEVEL = 0.99
_LEAST_HISTORY_HOURS = 100  # fewer have no such quantile
_LEAST_VALUES = _LEAST_HISTORY_HOURS * 60 // RECORD_MINUTES
_RESTORATION_MINUTES = 15  # the time to restore frequency, which the record has to resolve
_FULL_YEAR_DAYS = 0.98 * _HISTORY_DAYS  # no record is without gaps
_LEAST_SLOPE = 1e-6  # a distribution needs some width


@dataclass(frozen=True)
class System:
    """`imbalance_mw` is measured, and below 0 for a lack. Without it, the pool's errors serve.

    If it was averaged over the run's steps, `fine_imbalance_mw` is the same before that.
    `single_losses` are the sites that can be lost at once, and by default the wind sites.
    """

    units: Units
    imbalance_mw: pd.Series | None = None
    single_losses: Sequence[str] | None = None
    fine_imbalance_mw: pd.Series | None = None

    def imbalance_on(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The measured one, with NaN in its gaps."""
        if self.imbalance_mw is None:
            return np.full(len(times), np.nan)
        return on_steps(self.imbalance_mw, times, "The imbalance", fill=np.nan)

    def is_single_loss(self, kinds: Mapping[str, str]) -> np.ndarray:
        """(site,), for the sites' `kinds`."""
        if self.single_losses is None:
            return np.array([kind == "wind" for kind in kinds.values()])
        if isinstance(self.single_losses, str):
            raise InputError(f"Give single_losses as a list, as in ['{self.single_losses}'].")
        for site in self.single_losses:
            if site not in kinds:
                raise InputError(
                    f"single_losses names the unknown site '{site}'. {suggest(site, list(kinds))}"
                )
        return np.array([site in self.single_losses for site in kinds])


class _Year(NamedTuple):
    """What the imbalances of the year before a decision show.

    They are `slope` times the sites' total error, plus a rest with the quantiles `rest_mw`. Where
    those errors are unknown, the slope is None and the rest is the whole imbalance.
    """

    historical_mw: np.ndarray
    slope: float | None = None
    rest_mw: np.ndarray | None = None

    @classmethod
    def of(cls, imbalance_mw: np.ndarray, error_mw: np.ndarray) -> "_Year":
        is_known = np.isfinite(imbalance_mw)
        imbalance_mw, error_mw = imbalance_mw[is_known], error_mw[is_known]
        if len(imbalance_mw) < _LEAST_VALUES:
            return cls(np.full(2, np.nan))
        called_mw = [-imbalance_mw, imbalance_mw]
        historical_mw = np.quantile(called_mw, _HISTORICAL_LEVEL, axis=1, method="inverted_cdf")
        if np.array_equal(imbalance_mw, error_mw):
            return cls(historical_mw)
        is_paired = np.isfinite(error_mw)
        if is_paired.sum() < _LEAST_VALUES:
            return cls(historical_mw, None, _sample_quantiles(imbalance_mw))
        imbalance_mw, error_mw = imbalance_mw[is_paired], error_mw[is_paired]
        (variance, covariance), _ = np.cov(error_mw, imbalance_mw)
        slope = max(covariance / variance, _LEAST_SLOPE) if variance > 1e-12 else 1.0
        return cls(historical_mw, slope, _sample_quantiles(imbalance_mw - slope * error_mw))


def _sample_quantiles(values: np.ndarray) -> np.ndarray:
    return np.sort(values)[(SAMPLE_LEVELS * len(values)).astype(int)]


class SystemNeeds:
    """Works out the NEEDS, and keeps the year of imbalances that they rest on.

    `history_mw` and `history_error_mw` lead up to step 0, and are as for `enter`.
    """

    def __init__(
        self,
        units: Units,
        clock: Clock,
        history_mw: ArrayLike = (),
        history_error_mw: ArrayLike | None = None,
    ) -> None:
        self._units, self._clock = units, clock
        self._parts = clock.step_minutes // RECORD_MINUTES
        self._record_mw = self._as_record(history_mw, history_error_mw)
        self._first = -len(self._record_mw)  # the step of the oldest that is kept
        self._years: dict[int, _Year] = {}  # the last that was used, by its newest step

    def _as_record(self, imbalance_mw: ArrayLike, error_mw: ArrayLike | None) -> np.ndarray:
        """(step, part, imbalance and error)."""
        imbalance_mw = self._in_parts(imbalance_mw)
        error_mw = imbalance_mw if error_mw is None else self._in_parts(error_mw)
        if len(error_mw) != len(imbalance_mw):
            raise InputError("Give the sites' past errors for the same steps as the imbalances.")
        return np.stack([imbalance_mw, error_mw], axis=-1)

    def _in_parts(self, values: ArrayLike) -> np.ndarray:
        values_mw = np.array(values, float)
        if values_mw.ndim == 1:
            values_mw = values_mw[:, None]
        if values_mw.ndim != 2 or not values_mw.shape[1] or self._parts % values_mw.shape[1]:
            raise InputError(
                f"Past imbalances of shape {values_mw.shape} do not fit the steps. Give each step "
                f"one value, or a list of values for equal multiples of {RECORD_MINUTES} minutes."
            )
        return values_mw.repeat(self._parts // values_mw.shape[1], axis=1)

    def enter(self, step: int, imbalance_mw: ArrayLike, error_mw: ArrayLike | None = None) -> None:
        """Take the imbalances from `step` on, in place of any that were entered for those steps.

        They are (step,), or (step, part) for equal parts of a step. Measured ones come with the
        sites' total `error_mw`, which is NaN where it is unknown. Others are that error itself.
        """
        earlier_mw = self._record_mw[: step - self._first]
        kept_mw = earlier_mw[-KEPT_DAYS * 24 * self._clock.per_hour :]
        self._first = step - len(kept_mw)
        self._record_mw = np.concatenate([kept_mw, self._as_record(imbalance_mw, error_mw)])
        self._years = {due: year for due, year in self._years.items() if due < step}

    def needs_mw(
        self,
        pool: ErrorDistribution,
        nominal: np.ndarray,
        steps: range,
        site_losses_mw: np.ndarray | None = None,
    ) -> np.ndarray:
        """(need, direction, step), at the `nominal` reliabilities (direction, step).

        `site_losses_mw` (step, site) is the forecast infeed of the sites that can be lost at once.
        """
        losses_mw = self._units.losses_mw(self._clock.times(steps))
        levels = np.array([1 - nominal[0], nominal[1]])
        probabilistic_mw, historical_mw = np.empty((2, 2, len(steps)))
        step = steps.start
        while step < steps.stop:
            day = self._clock.steps_of_day(step)
            rows, year = slice(step - steps.start, day.stop - steps.start), self._year(day)
            probabilistic_mw[:, rows] = self._probabilistic_mw(
                pool[rows], losses_mw[rows], levels[:, rows], year
            )
            historical_mw[:, rows] = year.historical_mw[:, None]
            step = day.stop
        if site_losses_mw is not None:
            losses_mw = np.hstack([losses_mw, np.nan_to_num(site_losses_mw)])
        incident_mw = [losses_mw.max(axis=1), -losses_mw.min(axis=1)]
        return np.array([probabilistic_mw, incident_mw, historical_mw]).clip(min=0)

    def _probabilistic_mw(
        self, pool: ErrorDistribution, losses_mw: np.ndarray, levels: np.ndarray, year: _Year
    ) -> np.ndarray:
        """The measured rest holds the trips that happened, so the units' are not added to it.

        They only set a floor, as a record may lack rare trips, or be of other schedules.
        """
        if year.slope is not None:
            pool = _scaled(pool, year.slope)
        signs = np.array([[-1], [1]])
        need_mw = signs * imbalance_quantiles_mw(pool, losses_mw, self._units.probability, levels)
        if year.rest_mw is None:
            return need_mw
        if year.slope is None:
            return np.maximum(need_mw, signs * np.interp(levels, SAMPLE_LEVELS, year.rest_mw))
        return np.maximum(need_mw, signs * sum_quantiles_mw(pool, year.rest_mw, levels))

    def _year(self, day: range) -> _Year:
        due = self._clock.due(day.start)
        if due not in self._years:
            self._years = {due: _Year.of(*self._past_mw(day).T)}
        return self._years[due]

    def _past_mw(self, day: range) -> np.ndarray:
        """The year (part, imbalance and error) that was known for the day's first step."""
        stop = max(self._clock.due(day.start) + 1 - self._first, 0)
        start = max(stop - _HISTORY_DAYS * 24 * self._clock.per_hour, 0)
        return self._record_mw[start:stop].reshape(-1, 2)

    def record_note(self, step: int) -> str | None:
        """How the record behind that step's historical need falls short of Article 157."""
        past_mw = self._past_mw(self._clock.steps_of_day(step))[:, 0]
        past_mw = past_mw[np.isfinite(past_mw)]
        if len(past_mw) < _LEAST_VALUES:
            return (
                f"The record of imbalances for {self._clock.name_of(step)} has fewer than "
                f"{_LEAST_HISTORY_HOURS} hours, so the reserve leaves the historical need out "
                "until it has. Give more history, or the system's past imbalances."
            )
        days, faults = len(past_mw) * RECORD_MINUTES / (24 * 60), []
        if days < _FULL_YEAR_DAYS:
            faults.append(f"has only {days:.0f} days")
        parts_held = np.diff(np.flatnonzero(np.diff(past_mw)))
        minutes = RECORD_MINUTES * np.median(parts_held) if parts_held.size else 0
        if minutes > _RESTORATION_MINUTES:
            faults.append(f"is in steps of {minutes:.0f} minutes, which hide the peaks")
        if not faults:
            return None
        return (
            f"The record of imbalances for {self._clock.name_of(step)} {' and '.join(faults)}. "
            f"For the historical need, Article 157 asks for a year in steps of at most "
            f"{_RESTORATION_MINUTES} minutes. Give such a series as the system's imbalance."
        )


def _scaled(errors: ErrorDistribution, factor: float) -> ErrorDistribution:
    return ErrorDistribution(
        factor * errors.forecast_mw,
        factor * errors.rating_mw,
        factor * errors.knots_mw,
        errors.levels,
        factor * errors.lowest_mw,
        factor * errors.highest_mw,
    )


def imbalance_of_sites_mw(errors: ErrorDistribution, power_mw: np.ndarray) -> np.ndarray:
    """The total (step,) of the sites' settled errors (step, site).

    Stops and stuck values count, as they are settled. Only what cannot be power is left out.
    """
    return pool_error(settled_error_mw(errors, power_mw))


def system_reserve_mw(needs_mw: np.ndarray) -> np.ndarray:
    """(direction, step). It is NaN with no distribution, but does without a history."""
    return np.where(np.isnan(needs_mw[0]), np.nan, np.fmax.reduce(needs_mw))


def binding_need(needs_mw: np.ndarray) -> np.ndarray:
    """Its name (direction, step)."""
    return np.array(NEEDS)[np.nan_to_num(needs_mw, nan=-1).argmax(axis=0)]
