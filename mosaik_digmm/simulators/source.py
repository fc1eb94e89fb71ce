"""Series as a mosaik source."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_digmm.common.clock import Clock, in_hours, require_zoned_data
from mosaik_digmm.common.series import WindData
from mosaik_digmm.common.steps import decided_windows
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.wind import read_wind
from mosaik_digmm.scheme.settings import SchemeSettings
from mosaik_digmm.simulators.base import CALENDAR_PARAMS, ModelTable, SteppedSimulator, plain
from mosaik_digmm.simulators.feeds import (
    AHEAD,
    CURTAILED,
    FORECAST,
    INPUTS,
    POWER,
    RATING,
    RATING_AHEAD,
)
from mosaik_digmm.simulators.pace import decided_until, first_time

_AHEAD_HOURS = 12
_INPUT = "the input "  # before its name, among a site's series
_AHEAD_OF = {AHEAD: FORECAST, RATING_AHEAD: RATING, "value_ahead": "value"}


class SourceSimulator(SteppedSimulator):
    MODELS: ClassVar = {
        "Site": ModelTable(
            params={
                "site": "Its name",
                "actual_mw": "Values by step, in place of files",
                "forecast_mw": "Forecasts by step, or for each step a list with its look-ahead",
                "rating_mw": "Values by step, in place of files",
                "curtailed": "Values by step, in place of files",
                "inputs": "Further inputs by name, each like forecast_mw",
            },
            outputs={
                POWER: "This step's value",
                FORECAST: "This step's value",
                AHEAD: "List for the next 12 hours, or through the last gate's day",
                RATING: "This step's value",
                RATING_AHEAD: "List for the next 12 hours, or through the last gate's day",
                CURTAILED: "This step's value",
                INPUTS: "By name, the list of this step's value and the coming ones",
            },
        ),
        "Profile": ModelTable(
            params={"values": "One number per step, such as a price or a load factor"},
            outputs={
                "value": "This step's number",
                "value_ahead": "List of the coming numbers, as far as a forecast's",
            },
        ),
    }

    START_PARAMS = (
        "start_hour",
        *inspect.signature(read_wind).parameters,
        "lead_hours",
        *CALENDAR_PARAMS,
    )

    def setup(self, start_hour: int = 0, start_time: Any = None, **files: Any) -> None:
        timing = {key: files.pop(key, None) for key in ("lead_hours", "gate", "market_zone")}
        if start_hour < 0 or (files and "actual" not in files):
            raise InputError(f"{self.sid} needs a start_hour of 0 or more, and actual with files.")
        minutes = self.pace.step_minutes
        settings = SchemeSettings(**timing, step_minutes=minutes, window_hours=_AHEAD_HOURS)
        self._first_row = start_hour * self.pace.per_hour
        self._series: dict[str, dict[str, np.ndarray]] = {}
        self._wind = wind = read_wind(**files, step_minutes=minutes) if files else None
        if wind is None:
            first = first_time(self.sid, start_time, settings.market_zone)
            self._clock = settings.clock(first - self._first_row * settings.clock().step_length)
            return
        self._clock = settings.clock(wind.actual_mw.index[0])
        require_zoned_data(settings.market_zone, wind.actual_mw.index[0])
        if start_time is not None:
            self._first_row = self._row_at(start_time, self._clock)
        has_issues = any(one.index.nlevels > 1 for one in (wind._forecasts, *wind.inputs.values()))
        if has_issues and not (timing["lead_hours"] or timing["gate"]):
            raise InputError(
                f"The forecasts of {self.sid} come in issues, and each decision may use only those "
                "before it. Give it the DWGs' lead_hours, or their gate and market_zone."
            )

    def _row_at(self, start_time: Any, clock: Clock) -> int:
        assert clock.start is not None
        first = first_time(self.sid, start_time, clock.market_zone)
        row, rest = divmod(first.timestamp() - clock.start.timestamp(), 60 * clock.step_minutes)
        if row < 0 or rest or self._first_row not in (0, row):
            raise InputError(
                f"start_time of {self.sid} is {start_time}, and its files start at {clock.start}. "
                "Give the time of one of their steps, and leave start_hour out."
            )
        return int(row)

    def add(
        self,
        model: str,
        site: str | None = None,
        actual_mw: ArrayLike | None = None,
        forecast_mw: ArrayLike | None = None,
        values: ArrayLike = (),
        rating_mw: ArrayLike | None = None,
        curtailed: ArrayLike | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
    ) -> str | None:
        if model == "Profile":
            self._series[f"Profile-{len(self.entities[model])}"] = {"value": self._rows(values)}
            return None
        if site is not None and self._wind and actual_mw is None and forecast_mw is None:
            wind = self._wind.select([site])
            actual_mw, forecast_mw = (
                wind.actual_mw[site],
                by_site(wind, wind._forecasts, self._clock)[site],
            )
            if inputs is None:
                inputs = {
                    name: by_site(wind, one, self._clock)[site] for name, one in wind.inputs.items()
                }
            if rating_mw is None:
                rating_mw = np.full(len(wind.actual_mw), wind.rating_mw[site])
                if wind.rating_series_mw is not None:
                    rating_mw = wind.rating_series_mw[site]
            if curtailed is None and wind.curtailed is not None:
                curtailed = wind.curtailed[site]
        if inputs and forecast_mw is None and actual_mw is not None:
            forecast_mw = np.full(np.shape(actual_mw), np.nan)
        if site is None or actual_mw is None or forecast_mw is None:
            raise InputError(
                f"A Site of {self.sid} needs site, and either actual_mw and forecast_mw, or files "
                "given to world.start as actual and forecast."
            )
        series = {POWER: self._rows(actual_mw), FORECAST: self._rows(forecast_mw)}
        for attr, given in ((RATING, rating_mw), (CURTAILED, curtailed)):
            if given is not None and np.ndim(given) != 1:
                raise InputError(
                    f"{self.sid}.Site-{site}: give rating_mw and curtailed as lists, with one "
                    "value for each step."
                )
            series[attr] = (
                np.full(len(series[POWER]), np.nan) if given is None else self._rows(given)
            )
        series |= {_INPUT + name: self._rows(values) for name, values in (inputs or {}).items()}
        self._series[f"Site-{site}"] = series
        return site

    def _rows(self, values: ArrayLike) -> np.ndarray:
        return np.array(values, dtype=float)[self._first_row :]

    def begin(self, steps: float) -> None:
        for eid, series in self._series.items():
            for attr, values in series.items():
                if len(values) < steps:
                    had, run = (in_hours(n, self.pace.step_minutes) for n in (len(values), steps))
                    raise InputError(
                        f"The data end early: {self.sid}.{eid} has {had:g} hours of '{attr}' at "
                        f"{self.pace.step_minutes} minutes a value, and the run has {run:g}. "
                        "Shorten the run, or give more data."
                    )

    def advance(self, step: int) -> None:
        clock, first = self._clock, self._first_row
        self._end = step + 1 + clock.window_steps
        if clock.gate:
            self._end = decided_until(clock, first + step) - first

    def output(self, eid: str, attr: str) -> Any:
        series = self._series[eid]
        if attr == INPUTS:
            names = (name for name in series if name.startswith(_INPUT))
            lists = {name.removeprefix(_INPUT): self._known(series[name]) for name in names}
            return {"step_minutes": self.pace.step_minutes, "values": lists}
        known = self._known(series[_AHEAD_OF.get(attr, attr)], None if attr in _AHEAD_OF else 1)
        if attr in _AHEAD_OF:
            return known[1:]
        return (known[0] or 0) > 0 if attr == CURTAILED else known[0]

    def _known(self, values: np.ndarray, most: int | None = None) -> list[Any]:
        """This step's value and the coming ones."""
        step = self.pace.step
        known = values[step : self._end] if values.ndim == 1 else values[step]
        return list(map(plain, known[:most].tolist()))


def by_site(wind: WindData, table: pd.DataFrame, clock: Clock) -> dict[str, np.ndarray]:
    """A forecast or input as a Site takes it: with issues and a lead, a list for each step."""
    windows = decided_windows([table], clock, range(len(wind.actual_mw)))[:, :, 0]
    if clock.gate or table.index.nlevels == 1:
        windows = windows[..., 0]
    return {site: windows[:, n] for n, site in enumerate(wind.sites)}
