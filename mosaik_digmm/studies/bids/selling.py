"""What a day sells. The further models that this may need learn as the folder's own does."""

import contextlib
import datetime as dt
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.selling import (
    REMAINING_DAYS,
    around_schedule,
    remaining_knots_pu,
    remaining_pu,
)
from mosaik_digmm.reserve.settlement import point_forecast, settled_infeed_mw
from mosaik_digmm.results.sales import Sales, decided_sales, forecast_sales, update_study
from mosaik_digmm.scenario.study import Study
from mosaik_digmm.scheme.prediction import Prediction
from mosaik_digmm.scheme.state import SavedState
from mosaik_digmm.studies.bids import checks, learning
from mosaik_digmm.studies.bids.basis import by_site, long_table
from mosaik_digmm.studies.bids.folder import MODELS_NAME, STATE_NAME, keep_table, read_table
from mosaik_digmm.studies.bids.learning import Learnt
from mosaik_digmm.studies.bids.record import Record, joined, names_in

UPDATE_MODEL = Path(MODELS_NAME, "update")
_REMAINING_NAME, _REMAINING = "remaining", ["forecast_mw", "error_mw", "rating_mw"]
_MORE_OPEN_DAYS = 2  # an update is decided up to so long after the gate


class DaySales:
    """For the study with its past prices. Nothing is written until `save`."""

    def __init__(
        self, folder: Path, study: Study, learnt: Learnt, date: dt.date, relearn: bool
    ) -> None:
        self._folder, self._study, self._learnt = folder, study, learnt
        self._date, self._relearn = date, relearn
        self._models: dict[Path, Learnt] = {}
        self._remaining: pd.DataFrame | None = None

    def sales(self, prediction: Prediction) -> Sales:
        study = self._study
        forecast = forecast_sales(study, prediction, lambda own: self._pool_of(prediction, own))
        sales = decided_sales(study, forecast)
        if study.intraday_lead_hours is None:
            return sales
        return self._with_update(sales, prediction.errors)

    def save(self) -> None:
        for place, learnt in self._models.items():
            if learnt.is_newest:
                learning.save(learnt, self._folder / place)
        if self._remaining is not None and self._models[UPDATE_MODEL].is_newest:
            keep_table(self._folder / UPDATE_MODEL / f"{_REMAINING_NAME}.csv", self._remaining)

    def _resumed(self, place: Path, study: Study) -> Learnt:
        """A new model also learns the days that only the folder still has."""
        if (self._folder / place / STATE_NAME).exists():
            return learning.resume(study, self._folder / place, self._date, self._relearn)
        record = joined(self._learnt.record, Record.in_files(study), study.clock)
        return learning.afresh(study, record)

    def _place_of(self, sites: list[str]) -> Path:
        """That of the pool which had most of these sites, or else a new one."""
        renamings = self._learnt.record.renamings
        names = {*sites, *(old for old, new, _ in renamings if new in sites)}
        best, most = None, 0
        for number in itertools.count(1):
            place = Path(MODELS_NAME, f"pool-{number}")
            if place in self._models:
                continue
            if not (self._folder / place).exists():
                break
            with contextlib.suppress(InputError):
                state = SavedState.read(self._folder / place / STATE_NAME)
                if (shared := len(names.intersection(names_in(state)))) > most:
                    best, most = place, shared
        return best or place

    def _pool_of(self, prediction: Prediction, own: Study) -> ErrorDistribution:
        """`own` is the study of one set of prices."""
        place = self._place_of(own.wind.sites)
        learnt = self._resumed(place, own)
        try:
            learnt, is_young = checks.with_history_at_hand(own, learnt)
        except InputError:  # too new for a model, so the pool holds the sum of its sites' reserves
            return around_schedule(prediction.pool, np.full(len(own.times), np.nan))
        self._models[place] = learnt = learnt if is_young else learning.moved_on(own, learnt)
        return learning.predict_day(own, learnt)[0].pool

    def _with_update(self, sold: Sales, errors: ErrorDistribution) -> Sales:
        """With the errors that will remain. Their past is kept, as the state moves on."""
        study, clock = self._study, self._study.clock
        second = replace(update_study(study), chosen_rows=study.rows)
        learnt = self._resumed(UPDATE_MODEL, second)
        learnt = learning.moved_on(second, learnt, REMAINING_DAYS + _MORE_OPEN_DAYS + 1)
        known = clock.due(study.steps.start) + 1
        past = clock.times(range(known - REMAINING_DAYS * 24 * clock.per_hour, known))
        past_mw = self._past_mw(second, learnt, past)
        open_days = study.run.revision_days + _MORE_OPEN_DAYS
        self._models[UPDATE_MODEL] = learning.moved_on(second, learnt, open_days)

        coming_mw = np.array([np.abs(errors.forecast_mw), 0 * errors.rating_mw, errors.rating_mw])
        forecast_mw, error_mw, rating_mw = np.concatenate([past_mw, coming_mw], axis=1)
        pools = [one.columns for one in study.price_sets]
        forecast_pu, error_pu = remaining_pu(forecast_mw, error_mw, rating_mw, pools)
        past_pu, coming_pu = np.split(forecast_pu, [len(past)])
        by_holder = zip(past_pu.T, error_pu[: len(past)].T, coming_pu.T, strict=True)
        knots_pu = np.stack([remaining_knots_pu(*one, clock.per_hour) for one in by_holder], axis=1)
        return sold.remaining(knots_pu)

    def _past_mw(self, second: Study, learnt: Learnt, past: pd.DatetimeIndex) -> np.ndarray:
        """(_REMAINING, step, site): as kept, and from the open days' updates made anew."""
        study, folder = self._study, self._folder / UPDATE_MODEL
        names = learnt.members.first_names(study.wind.sites)
        past_mw = np.full((len(_REMAINING), len(past), len(names)), np.nan)
        if (folder / f"{_REMAINING_NAME}.csv").exists() and not learnt.replaces:
            kept = read_table(folder, _REMAINING_NAME)
            past_mw[:] = [by_site(kept, column, past, names) for column in _REMAINING]

        steps, at_gate = learnt.steps_of(past), self._learnt.steps_of(past)
        errors = learning.predict_until(learnt, steps.stop).errors
        # Only as far back as the gate's forecasts are at hand.
        count = min(errors.shape[0], len(past), at_gate.stop - self._learnt.given.first)
        if count > 0:
            errors = errors[-count:]
            power_mw = learnt.record.on(steps[-count:], study.wind.sites).unflagged_power_mw
            final_mw = learning.schedule_mw(second, errors, study.clock.due(study.steps.start) + 1)
            given_mw = self._learnt.record.on(at_gate[-count:], study.wind.sites).forecast_mw
            given = point_forecast(given_mw[..., 0], errors.rating_mw, study.wind.is_load)
            gate_mw = np.where(np.isnan(given.forecast_mw), errors.forecast_mw, given.forecast_mw)
            left_mw = settled_infeed_mw(errors, power_mw) - final_mw
            past_mw[:, -count:] = np.abs(gate_mw) + 0 * final_mw, left_mw, errors.rating_mw

        table = long_table(past_mw[0], _REMAINING[0], past, names)
        table[_REMAINING] = past_mw.reshape(len(_REMAINING), -1).T
        self._remaining = table.dropna(subset="forecast_mw")
        return past_mw
