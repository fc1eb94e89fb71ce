"""Hourly series as a mosaik source."""

import inspect
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.wind import read_wind
from mosaik_digmm.simulators.base import HourlySimulator, ModelTable, plain

_AHEAD_HOURS = 12


class SourceSimulator(HourlySimulator):
    MODELS: ClassVar = {
        "Site": ModelTable(
            params={
                "site": "Name of a site in the files, or of the two lists",
                "actual_mw": "Hourly power, in place of files",
                "forecast_mw": "Hourly forecasts, in place of files",
            },
            outputs={
                "P_actual[MW]": "This hour's power, or None",
                "P_forecast[MW]": "This hour's forecast, or None",
                "P_forecast_ahead[MW]": "List of the forecasts for the next 12 hours",
            },
        ),
        "Profile": ModelTable(
            params={"values": "One number per hour, such as a price or a load factor"},
            outputs={"value": "This hour's number"},
        ),
    }

    START_PARAMS = ("start_hour", *inspect.signature(read_wind).parameters)

    def setup(self, start_hour: int = 0, **files: Any) -> None:
        if start_hour < 0 or (files and "actual" not in files):
            raise InputError(f"{self.sid} needs a start_hour of 0 or more, and actual with files.")
        self._start_hour, self._wind = start_hour, None
        self._series: dict[str, dict[str, list[float | None]]] = {}
        if files:
            self._wind = read_wind(**files)

    def add(
        self,
        model: str,
        site: str | None = None,
        actual_mw: Sequence[float] | None = None,
        forecast_mw: Sequence[float] | None = None,
        values: Sequence[float] = (),
    ) -> str | None:
        if model == "Profile":
            self._series[f"Profile-{len(self.entities[model])}"] = {"value": self._listed(values)}
            return None
        if site is not None and self._wind and actual_mw is None and forecast_mw is None:
            wind = self._wind.select([site])
            actual_mw, forecast_mw = wind.actual_mw[site], wind.forecast_mw[site]
        if site is None or actual_mw is None or forecast_mw is None:
            raise InputError(
                f"A Site of {self.sid} needs site, and either actual_mw and forecast_mw, or files "
                "given to world.start as actual and forecast."
            )
        series = {"P_actual[MW]": actual_mw, "P_forecast[MW]": forecast_mw}
        self._series[f"Site-{site}"] = {attr: self._listed(one) for attr, one in series.items()}
        return site

    def _listed(self, values: Sequence[float]) -> list[float | None]:
        return list(map(plain, np.array(values, dtype=float)[self._start_hour :].tolist()))

    def begin(self, hours: int) -> None:
        for eid, series in self._series.items():
            for attr, values in series.items():
                if len(values) < hours:
                    raise InputError(
                        f"The data end early: {self.sid}.{eid} has {len(values)} hours of "
                        f"'{attr}', and the run has {hours}. Shorten the run, or give more data."
                    )

    def advance(self, hour: int) -> None:
        self._hour = hour

    def output(self, eid: str, attr: str) -> Any:
        if attr == "P_forecast_ahead[MW]":
            return self._series[eid]["P_forecast[MW]"][
                self._hour + 1 : self._hour + 1 + _AHEAD_HOURS
            ]
        return self._series[eid][attr][self._hour]
